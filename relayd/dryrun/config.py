"""Builds a dry run's config afresh, from stubs and harmless keys, so that it reaches nobody."""

import secrets
import socket
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import SecretStr

from relayd.channels.registry import SPECS
from relayd.channels.spec import DryRun
from relayd.config.monitoring import MonitoringSettings
from relayd.config.settings import Config
from relayd.config.web import LOOPBACK, LinkSettings, WebSettings
from relayd.dryrun import mailbox, relay
from relayd.errors import InputError
from relayd.stubs.phones import Phones

# A key that is neither in this list nor has a stand-in is off in a dry run.
HARMLESS = ("recipients", "expire_after", "host_name", "centre", "drafting", "tests")
_LINK_SECRET = SecretStr(secrets.token_hex(32))


class DryRunStubs:
    """The stubs run until `stack` closes, and write what they receive under `out`."""

    def __init__(
        self, stack: AsyncExitStack, state_dir: Path, out: Path, phones: Phones | None = None
    ) -> None:
        self._state_dir, self._run = state_dir, DryRun(stack, out, phones or Phones())
        self._made: dict[str, tuple[Any, Any]] = {}

    async def replace(self, real: Config) -> Config:
        """The config with stubs in place of everything real."""
        try:
            self._run.out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot make {self._run.out} ({error.strerror}); choose another"
            ) from None
        values = {key: getattr(real, key) for key in HARMLESS}
        values.update(
            state_dir=self._state_dir,
            spool_dir=real.spool_dir and self._state_dir / "spool",
            monitoring=without_heartbeat(real.monitoring),
            web=real.web and on_loopback(real.web),
        )
        for key, stand_in in _stand_ins().items():
            if (section := getattr(real, key, None)) is not None:
                # A reload keeps the stubs of the sections that it leaves as they were.
                if key not in self._made or self._made[key][0] != section:
                    self._made[key] = section, await stand_in(section, self._run)
                values[key] = self._made[key][1]
        return type(real).model_construct(**values)


def _stand_ins() -> dict[str, Callable[[Any, DryRun], Awaitable[Any]]]:
    return {
        **{spec.key: spec.stand_in for spec in SPECS.values()},
        "receipts": lambda settings, run: mailbox.receipts_stand_in(settings, run.stack, run.out),
        "relay": lambda settings, run: relay.stand_in(settings, run.stack, run.out),
    }


def without_heartbeat(settings: MonitoringSettings) -> MonitoringSettings:
    """A dry run never tells a watcher that the live daemon is well."""
    return MonitoringSettings(probe_interval=settings.probe_interval)


def on_loopback(settings: WebSettings) -> WebSettings:
    """A dry run's console has a loopback port of its own, and leaves the live TLS key alone."""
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
