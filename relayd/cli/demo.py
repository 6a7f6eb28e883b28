"""`relayd demo`: a whole dry run on built-in samples."""

import asyncio
import base64
import logging
import secrets
import tempfile
from contextlib import AsyncExitStack, suppress
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

import click
from pydantic import SecretStr

from relayd.cli.common import config_option, json_option
from relayd.config.load import load_config
from relayd.config.settings import Config
from relayd.config.web import OperatorSettings, WebSettings
from relayd.daemon import logs
from relayd.daemon.daemon import Daemon
from relayd.dryrun.config import DryRunStubs, on_loopback
from relayd.roster.read import read_roster
from relayd.stubs.phones import Phones, Ring
from relayd.web.credentials import hash_password

if TYPE_CHECKING:
    from relayd.config.settings import Config

SAMPLES = Path(str(files("relayd").joinpath("samples")))


@click.command("demo")
@config_option
@click.option("--out", type=Path, metavar="DIR", help="Keep what the stubs received here.")
@json_option
@click.option("--web", is_flag=True, help="Open the console on the stubs instead.")
def command(config_path: Path | None, out: Path | None, as_json: bool, web: bool) -> None:
    """Dry-run a sample watch to 31 countries. Needs no config, and reaches nobody."""
    from relayd.cli import local
    from relayd.cli.send import conclude

    config = load_config(SAMPLES / "demo.toml")
    out = out or Path(tempfile.mkdtemp(prefix="relayd-demo-"))
    if web:
        serve(config, out, _phones(config))
        return
    body = {"base64": base64.b64encode((SAMPLES / "watch.txt").read_bytes()).decode()}
    with local.dry_run_engine(config, out, _phones(config)) as client:
        click.echo("Some fax numbers are busy or dead on purpose.", err=True)
        conclude(client, client.post("bulletins", body=body), as_json, no_wait=False)


def _phones(config: "Config") -> Phones:
    assert config.recipients is not None
    faxes = [c for c in read_roster(config.recipients).contacts if c.channel == "fax"]
    scripts = {contact.address: [Ring.BUSY, Ring.ANSWER] for contact in faxes[2::7]}
    scripts |= {c.address: [Ring.NO_ANSWER] for c in [c for c in faxes if c.alternate][3::7]}
    return Phones(scripts)


NAME = "demo"


def serve(config: Config, out: Path, phones: Phones) -> None:
    password = "-".join(secrets.token_hex(2) for _ in range(4))
    login = OperatorSettings(
        name=NAME, role="sender", password_hash=SecretStr(hash_password(password))
    )
    config = config.model_copy(update={"web": WebSettings(operators=(login,))})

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
        click.echo(
            "Log in, go to Send and take the sample watch. Some fax numbers are busy or dead on "
            f"purpose.\nWhat the stubs receive is in {out}. Ctrl-C ends the demo.",
            err=True,
        )

    async def run(state_dir: Path) -> None:
        async with AsyncExitStack() as stack:
            stubs = DryRunStubs(stack, state_dir, out.absolute(), phones)
            assert config.web is not None
            stack.callback(asyncio.create_task(announce(on_loopback(config.web))).cancel)
            await Daemon(SAMPLES / "demo.toml", lambda _: stubs.replace(config)).run()

    logs.configure(logging.ERROR)
    with tempfile.TemporaryDirectory(prefix="relayd-") as state_dir:
        asyncio.run(run(Path(state_dir)))
