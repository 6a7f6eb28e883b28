"""`relayd demo`: a whole dry run on built-in samples."""

import asyncio
import base64
import logging
import secrets
import tempfile
from contextlib import AsyncExitStack, suppress
from importlib.resources import files
from pathlib import Path

import click
from pydantic import SecretStr

from relayd import clock
from relayd.cli.common import config_option, json_option, out_option
from relayd.config.load import load
from relayd.config.relay import RelaySettings
from relayd.config.settings import Config
from relayd.config.web import OperatorSettings, WebSettings
from relayd.daemon import logs
from relayd.daemon.daemon import Daemon
from relayd.drills.rehearsal import other_provider
from relayd.engine.dry_run import DryRunStubs, on_loopback
from relayd.journal.store import reading
from relayd.roster.read import read_roster
from relayd.stubs.phones import Phones, Ring
from relayd.web.credentials import hash_password

SAMPLES = Path(str(files("relayd").joinpath("samples")))


@click.command("demo")
@config_option
@out_option
@json_option
@click.option("--web", is_flag=True, help="Rehearse a night in the console instead.")
def command(config_path: Path | None, out: Path | None, as_json: bool, web: bool) -> None:
    """Dry-run a sample watch to 31 countries. Needs no config, and reaches nobody."""
    from relayd.cli.connect import connect
    from relayd.cli.send import conclude

    config = load(SAMPLES / "demo.toml").config
    out = out or Path(tempfile.mkdtemp(prefix="relayd-demo-"))
    if web:
        serve(config, out)
        return
    body = {"base64": base64.b64encode((SAMPLES / "watch.txt").read_bytes()).decode()}
    with connect(SAMPLES / "demo.toml", dry_run=True) as link:
        link.use_stubs(out, _phones(config))
        click.echo("Some fax numbers are busy or dead on purpose.", err=True)
        conclude(link, link.post("bulletins", body=body), as_json, no_wait=False)


def _phones(config: Config) -> Phones:
    assert config.recipients is not None
    contacts = read_roster(config.recipients).contacts
    faxes, people = ([c for c in contacts if c.channel == name] for name in ("fax", "voice"))
    scripts = {contact.address: [Ring.BUSY, Ring.ANSWER] for contact in faxes[2::7]}
    scripts |= {c.address: [Ring.NO_ANSWER] for c in [c for c in faxes if c.alternate][3::7]}
    scripts |= {each.address: [Ring.NO_ANSWER, Ring.ANSWER] for each in people[1::3]}
    return Phones(scripts)


NAME = "demo"
CUT_OFF = "Malta"  # in the rehearsal it has no email, and none of its numbers answers
SOURCE = "gts"
HELD_AFTER = 15  # seconds after the first message
STEPS = f"""Log in, and rehearse a night. It takes about five minutes.
  1. Test the sound. Start with the sample watch, tick "Ring the telephones", and send it.
  2. The others confirm with a key, but not {CUT_OFF}. Pretend to ring it, and press Acknowledge.
  3. Another provider's bulletin is held, with an alarm. Release or discard it.
  4. Update: add a gauge reading, and raise a country to watch.
  5. End the alert, and read the report."""


def serve(config: Config, out: Path) -> None:
    password = "-".join(secrets.token_hex(2) for _ in range(4))
    login = OperatorSettings(
        name=NAME, role="sender", password_hash=SecretStr(hash_password(password))
    )
    folder = {"name": SOURCE, "path": str(out.absolute()), "headings": "WEME40 YYYY"}
    relay = RelaySettings.model_validate({"folders": [folder], "rules": [{"channels": "email"}]})
    config = config.model_copy(update={"web": WebSettings(operators=(login,)), "relay": relay})

    async def announce(web: WebSettings) -> None:
        while True:  # the address is printed only once it answers
            with suppress(OSError):
                _, writer = await asyncio.open_connection(str(web.host), web.port)
                writer.close()
                break
            await asyncio.sleep(0.05)
        click.secho("DRY RUN: nothing leaves this machine.", err=True, bold=True)
        click.echo(f"Console:  {web.url}")
        click.echo(f"Name:     {NAME}\nPassword: {password}")
        click.echo(f"{STEPS}\nWhat the stubs receive is in {out}. Ctrl-C ends the demo.", err=True)

    async def play(web: WebSettings, state_dir: Path) -> None:
        await announce(web)
        while not await asyncio.to_thread(_has_sent, state_dir):
            await asyncio.sleep(1)
        await asyncio.sleep(HELD_AFTER)
        # Its heading is not the announced one, so it is held.
        (out / "relay" / SOURCE / "other.txt").write_text(other_provider(clock.now()))

    async def run(state_dir: Path) -> None:
        played, phones = _with_a_country_cut_off(config, state_dir)
        async with AsyncExitStack() as stack:
            stubs = DryRunStubs(stack, state_dir, out.absolute(), phones)
            assert config.web is not None
            stack.callback(asyncio.create_task(play(on_loopback(config.web), state_dir)).cancel)
            await Daemon(SAMPLES / "demo.toml", lambda _: stubs.replace(played)).run()

    logs.configure(logging.ERROR)
    with tempfile.TemporaryDirectory(prefix="relayd-") as state_dir:
        asyncio.run(run(Path(state_dir)))


def _has_sent(state_dir: Path) -> bool:
    with reading(state_dir) as tx:
        return bool(tx.last_serial())


def _with_a_country_cut_off(config: Config, folder: Path) -> tuple[Config, Phones]:
    assert config.recipients is not None
    text, phones = config.recipients.read_text("utf-8"), _phones(config)
    for each in read_roster(config.recipients).contacts:
        if each.country == CUT_OFF and each.channel in ("fax", "voice"):
            phones.scripts[each.address] = [Ring.NO_ANSWER]
        elif each.country == CUT_OFF:
            text = text.replace(each.address, "")
    roster = folder / "recipients.csv"
    roster.write_text(text, "utf-8")
    return config.model_copy(update={"recipients": roster}), phones
