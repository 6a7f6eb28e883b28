"""Builds a dry run's config afresh, from stubs and harmless keys, so that it reaches nobody."""

import secrets
import socket
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import SecretStr

from relayd.channels.email import RECEIPTS
from relayd.channels.registry import SPECS
from relayd.channels.spec import DryRun
from relayd.config.mailbox import ReceiptsSettings
from relayd.config.monitoring import MonitoringSettings
from relayd.config.relay import SOURCE_SPECS
from relayd.config.settings import Config
from relayd.config.web import LOOPBACK, LinkSettings, WebSettings
from relayd.errors import InputError
from relayd.sources import StandIns, mail
from relayd.sources.registry import configured
from relayd.stubs.phones import Phones

# A key that is neither in this list nor has a stand-in is off in a dry run.
ROSTER = ("recipients", "recipients_encoding")
HARMLESS = (*ROSTER, "expire_after", "host_name", "centre", "drafting", "products", "tests")
_LINK_SECRET = SecretStr(secrets.token_hex(32))


class DryRunStubs:
    """The stubs of one dry run. They run until `stack` closes, and write under `out`."""

    def __init__(
        self, stack: AsyncExitStack, state_dir: Path, out: Path, phones: Phones | None = None
    ) -> None:
        self._state_dir, self._run = state_dir, DryRun(stack, out, phones or Phones())
        self._sources = StandIns(stack, out, state_dir)
        self._made: dict[str, tuple[Any, Any]] = {}

    async def replace(self, real: Config) -> Config:
        """Return the config with stubs in place of everything real."""
        try:
            self._run.out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot make {self._run.out} ({error.strerror}); choose another"
            ) from None
        values = {key: getattr(real, key) for key in HARMLESS}
        values.update(
            state_dir=self._state_dir,
            monitoring=without_heartbeat(real.monitoring),
            web=real.web and on_loopback(real.web),
        )
        stand_ins = {spec.key: spec.stand_in for spec in SPECS.values()} | {"receipts": _receipts}
        for key, stand_in in stand_ins.items():
            if (section := getattr(real, key, None)) is not None:
                values[key] = await self._stub(key, section, stand_in, self._run)
        relayed = []
        for each in configured(real):
            key = f"{each.spec.key}:{each.name}"
            stub = await self._stub(key, each.settings, each.spec.stand_in, self._sources)
            if each.spec.table:
                relayed.append(stub)
            else:
                values[each.spec.key] = stub
        if real.relay:
            tables = {
                spec.table: tuple(each for each in relayed if isinstance(each, spec.settings))
                for spec in SOURCE_SPECS
            }
            values["relay"] = real.relay.model_copy(update=tables)
        return type(real).model_construct(**values)

    async def _stub(
        self, key: str, real: Any, stand_in: Callable[..., Awaitable[Any]], run: object
    ) -> Any:
        """Return the stand-in's settings. A reload keeps the stub unless `real` has changed."""
        if key not in self._made or self._made[key][0] != real:
            self._made[key] = real, await stand_in(real, run)
        return self._made[key][1]


async def _receipts(real: ReceiptsSettings, run: DryRun) -> ReceiptsSettings:
    """Start mailboxes whose mail is the .eml files in receipts/, receipts-2/ and so on."""
    stubs = []
    for number, mailbox in enumerate(real.mailboxes, 1):
        folder = run.out / (f"{RECEIPTS}-{number}" if number > 1 else RECEIPTS)
        stubs.append(await mail.stub_mailbox(mailbox.name, run.stack, folder))
    return ReceiptsSettings(mailboxes=tuple(stubs))


def without_heartbeat(settings: MonitoringSettings) -> MonitoringSettings:
    """Drop the heartbeat: a dry run must not tell a watcher that the live daemon is well."""
    return MonitoringSettings(probe_interval=settings.probe_interval)


def on_loopback(settings: WebSettings) -> WebSettings:
    """Move the console to a loopback port of its own, without the live TLS key."""
    kept = ("second_person", "session_hours", "operators", "tokens")
    port = _spare_port(settings.port)
    links = settings.links and LinkSettings(url=f"http://{LOOPBACK}:{port}", secret=_LINK_SECRET)
    return WebSettings(port=port, links=links, **{key: getattr(settings, key) for key in kept})


@cache  # so that a reload keeps the address
def _spare_port(live: int) -> int:
    while True:
        with socket.create_server((str(LOOPBACK), 0)) as server:
            port: int = server.getsockname()[1]
        if port != live:
            return port
