"""The checks of `relayd check`: the faults of the setup, and what is not ready for service.

With `--probe` it also logs in everywhere and asks each modem. It never sends.
"""

import asyncio
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from importlib import import_module
from importlib.resources import files
from pathlib import Path
from typing import Any

from cryptography import x509

from relayd import clock
from relayd.alarms.unclaimed import review_points
from relayd.channels.base import Channel, Route, Verdict
from relayd.channels.registry import SPECS
from relayd.compose import drafting
from relayd.config.load import load, place_of, values_in
from relayd.config.locate import read_toml, resolve
from relayd.config.section import Location
from relayd.config.settings import Config
from relayd.dispatch.accept.prepare import message_of, prepare
from relayd.dispatch.send.routes import probe
from relayd.dispatch.setup import Setup
from relayd.dispatch.submission import Submission
from relayd.drills import schedule
from relayd.engine import products, suspending
from relayd.engine.loader import build_and_compare
from relayd.engine.setup import Offline
from relayd.errors import InputError
from relayd.files import check_not_lost, read_file
from relayd.journal import store
from relayd.relay import faults as relay_faults
from relayd.replies import RouteRow
from relayd.roster.review import misspelt_countries, over_limits
from relayd.sources import SourceSpec, mail
from relayd.sources.registry import configured, watched_folders

NEAR_EXPIRY = timedelta(days=30)
_PLACEHOLDER = re.compile(
    r"^change-me$|^[A-Z]{4}\d\d XXXX$|\bEXAMPLE (NATIONAL )?TSUNAMI\b"
    r"|^\+120255501\d\d$|\w\.example(?![\w.-])|^192\.0\.2\.\d+$"  # reserved for examples
)
_NUMBERED_PORT = re.compile(r"/dev/tty(USB|ACM)\d+")

UNIT = Path("/etc/systemd/system/relayd.service")
# By PrivateTmp= and ProtectHome=.
HIDDEN = tuple(map(Path, ("/tmp", "/var/tmp", "/home", "/root", "/run/user")))
WRITABLE = (Path("/var/lib/relayd"), Path("/run/relayd"))

SOURCE_SECONDS = 90  # longer than the clients' own deadlines; a mount that hangs has none


@dataclass
class Findings:
    """What `check` found."""

    path: Path
    setup: Setup
    summary: list[str] = field(default_factory=list)  # a line for each channel and scheduled test
    warnings: list[str] = field(default_factory=list)
    unready: list[str] = field(default_factory=list)  # the warnings of what will not work
    errors: list[str] = field(default_factory=list)


def check(named: Path | None) -> Findings:
    """Build the setup as `run` does, and examine it. Raises InputError if it has faults."""
    loaded = load(named)
    built = build_and_compare(loaded, Offline())
    setup, config = built.setup, loaded.config
    others = [fault for place, fault in setup.faults.items() if place not in loaded.faults]
    if errors := [*loaded.errors(), *(each.cause for each in others if each.fails_check)]:
        raise InputError("\n".join(errors))

    found = Findings(loaded.path, setup, warnings=list(loaded.warnings))
    found.unready += [each.cause for each in setup.faults.values()]
    if built.loss:
        found.unready.append(f"compared with the last good config and roster, {built.loss.summary}")
    _check_roster(found)
    _check_suspensions(found)
    _check_values(found)
    _check_folders(found)
    found.warnings += review_points(setup)
    found.warnings += [each for channel in setup.channels.values() for each in channel.review()]
    if clock.state()["synchronised"] is False:
        found.warnings.append(
            "the clock is not synchronised, so TS0 and TS1 prove little; enable NTP"
        )
    found.errors += [*setup.points.errors, *drafting.trial(config.drafting)]
    of_products = products.review(setup)
    found.summary += of_products.summary
    found.warnings += of_products.warnings
    found.errors += of_products.errors
    found.errors += relay_faults.review(setup) if config.relay else []
    for trial in (_render_sample, _read_database_url, _describe_tests):
        try:
            trial(found)
        except InputError as error:
            found.errors.append(str(error))
    return found


def _render_sample(found: Findings) -> None:
    sample = files("relayd").joinpath("samples/watch.txt").read_bytes()
    prepared = prepare(Submission(sample), found.setup, clock.now())
    for channel in found.setup.channels.values():
        channel.render(message_of(prepared.entry, prepared.bulletin))


def _read_database_url(found: Findings) -> None:
    if url := found.setup.config.database:
        from relayd.journal.replica.postgresql import Connector

        Connector(url.get_secret_value(), "")  # connects nowhere


def _describe_tests(found: Findings) -> None:
    found.summary += schedule.describe(found.setup.config, clock.now(), found.setup)


def _about_recipients(setup: Setup) -> list[str]:
    """Warn where a country of many institutions counts as reached as soon as one of them is."""
    if setup.config.centre.recipients or not setup.config.relay:
        return []  # a provider is warned of the manual's limits instead
    sizes = {name: len({c.institution for c in rows}) for name, rows in setup.members.items()}
    return [
        f"{name} has {size} institutions, and counts as reached as soon as one of them is "
        'reached; set centre.recipients to "institutions", or to "countries" if that is meant'
        for name, size in sizes.items()
        if size > 2
    ]


def _check_roster(found: Findings) -> None:
    """Count the addresses of each channel, and compare the roster with the config."""
    config, roster, channels = found.setup.config, found.setup.roster, found.setup.channels
    usable = {(c.channel, c.address.casefold()) for c in roster.contacts if not c.problem}
    addresses = Counter(channel for channel, _ in usable)
    for name, channel in channels.items():
        listed = f", addresses: {addresses[name]}" if SPECS[name].column else ""
        found.summary.append(f"{name}: routes: {len(channel.routes)}{listed}")

    found.errors += roster.errors
    found.warnings += [*roster.warnings, *misspelt_countries(roster)]
    found.warnings += [] if config.relay else over_limits(roster)
    found.warnings += _about_recipients(found.setup)
    here = " from this host" if config.database else ""
    found.warnings += [
        f"the roster has {count} {name} addresses, but without [{name}] nothing goes to them{here}"
        for name, count in addresses.items()
        if name not in channels and not SPECS[name].rings
    ]
    if not config.recipients and any(SPECS[name].column for name in channels):
        found.warnings.append("recipients: no roster is named, so no bulletin is sent to people")

    samples = (files("relayd") / "samples" / f"{kind}recipients.csv" for kind in ("", "national-"))
    emails = set(re.findall(r"[\w.-]+@[\w.-]+", "".join(s.read_text("utf-8") for s in samples)))
    if left := [each.address for each in roster.contacts if each.address in emails]:
        found.unready.append(
            f"the roster still has the sample's placeholders, such as {left[0]}; remove them"
        )
    served = addresses.keys() if config.database else addresses.keys() & channels  # by any host
    if config.recipients and (not served or "roster" in found.setup.faults):
        found.unready.append(
            "the roster is empty, or has no address for a channel that is on; add your recipients"
        )


def _check_suspensions(found: Findings) -> None:
    try:
        with store.reading(found.setup.config.state_dir) as tx:
            suspended, cut_off = suspending.review(tx, found.setup)
    except InputError as error:
        suspended, cut_off = [f"{error}. So it is not known whether an address is suspended"], []
    found.warnings += suspended
    found.unready += cut_off


def _check_values(found: Findings) -> None:
    """Examine the config's values as they are written, and the files that they name."""
    path, config = found.path, found.setup.config
    values: dict[Location, str] = {
        key: value.strip() for key, value in values_in(read_toml(path)) if isinstance(value, str)
    }
    named = {
        place_of(location): resolve(value, path.parent)
        for location, value in values.items()
        if str(location[-1]).endswith("_file") or location[-1] in ("recipients", "known_hosts")
    }
    found.unready += [*_unit_warnings(path, _written_folders(config), named), *_certificates(named)]
    found.warnings += [
        f"{place_of(location)}: {value} may get another number when the modem is plugged in "
        "again; use its name in /dev/serial/by-id"
        for location, value in values.items()
        if _NUMBERED_PORT.fullmatch(value)
    ]
    if config.database:
        found.warnings += [
            f"{place_of(each[:-1])}: give this endpoint a name. Without one, relayd cannot tell "
            "it from an endpoint that another host has on the same server"
            for each in values
            if each[:2] == ("webhook", "endpoints")
            and each[-1] in ("url", "url_file")
            and (*each[:-1], "name") not in values
        ]
    if keys := [key for key, value in values.items() if _PLACEHOLDER.search(value)]:
        places = ", ".join(map(place_of, keys))
        stops = any(key[-1] in ("host", "url", "password") for key in keys)
        (found.unready if stops else found.warnings).append(
            f"these keys still have the sample's placeholders; put in your own values: {places}"
        )


def _written_folders(config: Config) -> dict[str, Path]:
    """List the folders that relayd writes to, by their keys."""
    folders = {"state_dir": config.state_dir, **watched_folders(config)}
    for name, settings in config.channels.items():
        folders |= {f"{name}.{key}": path for key, path in SPECS[name].folders(settings).items()}
    return folders


def _check_folders(found: Findings) -> None:
    config = found.setup.config
    for key, folder in _written_folders(config).items():
        try:
            check_not_lost(folder, config.state_dir)
            if folder.is_dir() and not os.access(folder, os.W_OK | os.X_OK):
                found.unready.append(
                    f"{key}: this user cannot write to {folder}; check its owner and its mode"
                )
        except OSError as error:
            found.unready.append(f"{key}: {error}")
        if os.path.isdir(folder):  # noqa: PTH112 - never raises
            continue
        if file := next(filter(os.path.isfile, (folder, *folder.parents)), None):
            found.errors.append(f"{key}: {file} is a file; name a folder")
        elif "$" in str(folder):
            found.errors.append(
                f"{key}: {folder} names a variable that is not set; write the path out"
            )


def _certificates(named: dict[str, Path]) -> Iterator[str]:
    for key, path in named.items():
        ends = []
        if key.endswith(("cert_file", "ca_file")):
            with suppress(InputError, ValueError):
                chain = x509.load_pem_x509_certificates(read_file(path, 8 << 20))
                ends = [each.not_valid_after_utc for each in chain]
        if not ends:
            continue
        # A chain needs all its certificates. Of trusted authorities, any one may be enough.
        end = min(ends) if key.endswith("cert_file") else max(ends)
        if end < clock.now() + NEAR_EXPIRY:
            verb = "expired" if end < clock.now() else "expires"
            yield f"{key}: the certificate {verb} on {end:%Y-%m-%d}; renew it, and reload"


def hidden_by_unit(path: Path) -> Path | None:
    """Return the folder above a path that the systemd unit hides from relayd, if any."""
    return next((folder for folder in HIDDEN if path.is_relative_to(folder)), None)


def _unit_warnings(config: Path, folders: dict[str, Path], named: dict[str, Path]) -> list[str]:
    """Warn of folders and files that the systemd unit hides, or does not let relayd write to."""
    text = _unit_text()
    is_installed = str(config) in text
    bound = _unit_paths(text, "BindPaths") + _unit_paths(text, "BindReadOnlyPaths")
    writable = (*WRITABLE, *_unit_paths(text, "BindPaths"), *_unit_paths(text, "ReadWritePaths"))
    # A config that the unit could not even read is not run by it. Only what leads away is told.
    own = None if is_installed else hidden_by_unit(config)
    found = []
    for key, path in (folders | named).items():
        real = Path(os.path.realpath(path))
        hidden = None if any(map(real.is_relative_to, bound)) else hidden_by_unit(real)
        if hidden and hidden != own:
            found.append(
                f"{key}: the systemd unit hides {hidden} from relayd (PrivateTmp, ProtectHome), "
                f"so it would not see {path}; move it, say under /srv or /var/lib/relayd"
            )
        elif is_installed and key in folders and not any(map(real.is_relative_to, writable)):
            found.append(
                f"{key}: the systemd unit does not let relayd write to {path}; "
                f"add ReadWritePaths=-{path} with `systemctl edit relayd`"
            )
    return found


def _unit_text() -> str:
    """Read the installed unit with its drop-ins."""
    parts = []
    with suppress(OSError):
        for file in (UNIT, *sorted(Path(f"{UNIT}.d").glob("*.conf"))):
            parts.append(file.read_text(errors="replace"))
    return "\n".join(parts)


def _unit_paths(text: str, setting: str) -> list[Path]:
    lines = " ".join(re.findall(rf"^\s*{setting}\s*=(.*)", text, re.MULTILINE))
    words = (quoted or plain for quoted, plain in re.findall(r'"([^"]*)"|(\S+)', lines))
    return [Path(os.path.realpath(word.lstrip("-+").partition(":")[0])) for word in words]


async def probe_all(setup: Setup, probed: Iterable[RouteRow] = ()) -> list[RouteRow]:
    """Probe every route, source and database. `probed` is what a running daemon has found."""
    config = setup.config
    daemons = {(row["channel"], row["name"]): row for row in probed}
    probes = [
        _probe_route(channel.name, route, daemons.get((channel.name, route.name)))
        for channel in setup.channels.values()
        for route in channel.routes
    ]
    for mailbox in config.receipts.mailboxes if config.receipts else ():
        probes.append(_probe_source(mail.SPEC, mailbox.name, mailbox, config.state_dir))
    for each in configured(config):
        probes.append(_probe_source(each.spec, each.name, each.settings, config.state_dir))
    if config.database:
        probes.append(asyncio.to_thread(_probe_database, config.database.get_secret_value()))
    rows, parts = await asyncio.gather(
        asyncio.gather(*probes), asyncio.gather(*map(_probe_parts, setup.channels.values()))
    )
    return [*rows, *(row for each in parts for row in each)]


async def _probe_parts(channel: Channel[Any]) -> list[RouteRow]:
    return [
        _row(channel.name, name, outcome.verdict is Verdict.ACCEPTED, outcome.detail)
        for name, outcome in (await channel.probe()).items()
    ]


async def _probe_route(channel: str, route: Route[Any], daemons: RouteRow | None) -> RouteRow:
    # A running daemon has the modems and the GTS links open.
    if daemons and route.exclusive:
        return daemons
    outcome = await probe(route)
    await route.close()
    return _row(channel, route.name, outcome.verdict is Verdict.ACCEPTED, outcome.detail)


async def _probe_source(
    spec: SourceSpec[Any], name: str, settings: object, state_dir: Path
) -> RouteRow:
    try:
        async with asyncio.timeout(SOURCE_SECONDS):
            found = await import_module(spec.module).probe(settings, state_dir)
    except (InputError, OSError, ImportError) as error:
        return _row(spec.label, name, False, str(error) or f"no answer in {SOURCE_SECONDS} s")
    return _row(spec.label, name, True, found)


def _probe_database(url: str) -> RouteRow:
    from relayd.journal.replica.postgresql import Connector

    fault = Connector(url, "").probe()
    return _row("journal", "database", not fault, fault or "ready")


def _row(channel: str, name: str, up: bool, detail: str) -> RouteRow:
    return {"channel": channel, "name": name, "up": up, "detail": detail}
