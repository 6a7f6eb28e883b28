"""What `relayd check` warns of in a config that is valid, but not ready for service."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from importlib.resources import files
from pathlib import Path
from typing import Any

from cryptography import x509

from relayd import clock
from relayd.channels.registry import SPECS
from relayd.config.load import Location, place_of
from relayd.config.locate import read_toml, resolve, state_dir_change
from relayd.config.settings import Config
from relayd.daemon import unit
from relayd.daemon.degraded import last_good_addresses
from relayd.daemon.losses import find_loss
from relayd.dispatch.submission import Setup
from relayd.errors import InputError
from relayd.files import check_not_lost, read_file

NEAR_EXPIRY = timedelta(days=30)
_PLACEHOLDER = re.compile(
    r"^change-me$|^[A-Z]{4}\d\d XXXX$|\bEXAMPLE (NATIONAL )?TSUNAMI\b"
    r"|^\+120255501\d\d$|\w\.example(?![\w.-])|^192\.0\.2\.\d+$"  # reserved for examples
)
_NUMBERED_PORT = re.compile(r"/dev/tty(USB|ACM)\d+")


def review(path: Path, setup: Setup) -> tuple[list[str], list[str]]:
    """The warnings of what will not work, and the lesser ones."""
    values = dict(_texts(read_toml(path), ()))
    named = {
        place_of(location): resolve(value, path.parent)
        for location, value in values.items()
        if str(location[-1]).endswith("_file") or location[-1] in ("recipients", "known_hosts")
    }
    unready = unit.review(path, written_folders(setup.config), named)
    unready += [*_folders(setup.config), *_roster(setup), *_certificates(named)]
    unready += filter(None, [state_dir_change(path, setup.config.state_dir)])
    if loss := find_loss(setup, last_good_addresses(setup.config.state_dir).contacts):
        unready.append(f"compared with the last good config and roster, {loss[0]}")
    lesser = [
        f"{place_of(location)}: {value} may get another number when the modem is plugged in "
        "again; use its name in /dev/serial/by-id"
        for location, value in values.items()
        if _NUMBERED_PORT.fullmatch(value)
    ]
    if setup.config.database:
        lesser += [
            f"{place_of(each[:-1])}: give it a name, or it counts as one with any endpoint that "
            "another host has on the same server"
            for each in values
            if each[:2] == ("webhook", "endpoints")
            and each[-1] in ("url", "url_file")
            and (*each[:-1], "name") not in values
        ]
    if keys := [key for key, value in values.items() if _PLACEHOLDER.search(value)]:
        places = ", ".join(map(place_of, keys))
        stops = any(key[-1] in ("host", "url", "password") for key in keys)
        (unready if stops else lesser).append(
            f"these still hold the sample's placeholders; put in your own: {places}"
        )
    return unready, lesser


def written_folders(config: Config) -> dict[str, Path]:
    folders = {"state_dir": config.state_dir}
    if config.spool_dir:
        folders["spool_dir"] = config.spool_dir
    for number, source in enumerate(config.relay.folders if config.relay else (), 1):
        folders[f"relay.folders[{number}].path"] = source.path
    for name, settings in config.channels.items():
        folders |= {f"{name}.{key}": path for key, path in SPECS[name].folders(settings).items()}
    return folders


def _folders(config: Config) -> Iterator[str]:
    for key, folder in written_folders(config).items():
        try:
            check_not_lost(folder, config.state_dir)
            if folder.is_dir() and not os.access(folder, os.W_OK | os.X_OK):
                yield f"{key}: this user cannot write to {folder}; check its owner and its mode"
        except OSError as error:
            yield f"{key}: {error}"


def _texts(value: Any, location: Location) -> Iterator[tuple[Location, str]]:
    if isinstance(value, str):
        yield location, value.strip()
    elif isinstance(value, dict | list):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _texts(each, (*location, key))


def _roster(setup: Setup) -> Iterator[str]:
    samples = (files("relayd") / "samples" / f"{kind}recipients.csv" for kind in ("", "national-"))
    emails = set(re.findall(r"[\w.-]+@[\w.-]+", "".join(s.read_text("utf-8") for s in samples)))
    if left := [each.address for each in setup.roster.contacts if each.address in emails]:
        yield f"the roster still has the sample's placeholders, such as {left[0]}; remove them"
    listed = {each.channel for each in setup.roster.contacts if not each.problem}
    usable = listed if setup.config.database else listed & setup.channels.keys()  # by any host
    if setup.config.recipients and not usable:
        yield "the roster is empty, or has no address for a channel that is on; add your recipients"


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
