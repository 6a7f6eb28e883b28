"""The loader: it reads the config and the roster into a setup, for a command or an engine."""

import asyncio
import zlib
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import structlog

from relayd.channels.base import Services
from relayd.config.load import Fault, LoadedConfig, load
from relayd.config.monitoring import AlarmSettings
from relayd.config.settings import Config
from relayd.dispatch.send.dispatcher import Dispatcher
from relayd.dispatch.setup import Setup
from relayd.engine.losses import Loss, Reach, find_loss, reach_of, read_last_good, save_last_good
from relayd.engine.roster_history import RosterHistory
from relayd.engine.setup import Offline, build, build_channels
from relayd.errors import InputError
from relayd.problems import LOSS, Problems
from relayd.roster.review import diff

log = structlog.get_logger()

STORE_SECONDS = 1  # that a reload waits for the history, so that its user finds the version there

ToDryRun = Callable[[Config], Awaitable[Config]]  # turns the real config into that of a dry run


@dataclass(frozen=True)
class Built:
    """A setup, and how it compares with the last good one."""

    setup: Setup
    before: Reach
    loss: Loss | None

    def for_senders(self) -> Setup:
        """Return the setup, with a warning of the loss for whoever submits a message."""
        lost = [self.loss.summary] if self.loss else []
        return replace(self.setup, warnings=(*self.setup.warnings, *lost))


def build_and_compare(
    loaded: LoadedConfig,
    services: Services,
    dry_run: bool = False,
    stubbed: Config | None = None,
    before: Reach | None = None,
) -> Built:
    """Build the setup of every command and engine. Blocks; opens no connection.

    `stubbed` is the config of a dry run. `before` is the last good reach, if it is in memory.
    """
    last_good = read_last_good(loaded.config.state_dir)
    if before is None:  # the addresses of stubs cannot be compared with real ones
        before = Reach() if stubbed else last_good.reach
    setup = build(stubbed or loaded.config, services, dry_run, loaded.faults, last_good)
    setup = replace(setup, warnings=(*loaded.warnings, *setup.warnings))
    return Built(setup, before, find_loss(setup, before))


def offline_setup(loaded: LoadedConfig, dry_run: bool = False) -> Setup:
    """Build the setup for a command that sends nothing. Blocks; opens no connection."""
    return build_and_compare(loaded, Offline(), dry_run).for_senders()


class Loader:
    """Gives one engine its setups. Call `read`, then `install`, then `review`."""

    _built: Built

    def __init__(self, path: Path | None, to_dry_run: ToDryRun | None = None) -> None:
        self._path, self._to_dry_run = path, to_dry_run
        self.dry_run = to_dry_run is not None
        self._installed = False
        self.history: RosterHistory | None = None  # an engine that sends sets it

    async def read(self) -> Config:
        """Read the config that the engine starts with."""
        self._loaded, self._stubbed = await self._read()
        return self._stubbed or self._loaded.config

    async def install(self, dispatcher: Dispatcher, problems: Problems) -> None:
        """Give the dispatcher the setup, and report its faults.

        A second call reads no file again. It gives the setup in force, with new channels.
        """
        self._dispatcher, self._problems = dispatcher, problems
        if self._installed:
            old = self._built.setup
            channels, failed = await asyncio.to_thread(
                build_channels, old.config, dispatcher, old.faults, old.roster
            )
            if self._built.setup is old:  # or else a reload has just brought new channels
                setup = replace(old, channels=channels, faults={**old.faults, **failed})
                self._built = replace(self._built, setup=setup)
        else:
            self._built = await self._build(self._loaded, self._stubbed, None)
            if self.history:
                self.history.note(self._built.setup)
        self._installed = True
        dispatcher.install(self._built.for_senders())
        self._report_faults({}, self._built.setup.faults)

    async def review(self) -> None:
        """Raise the alarm for a loss, or else keep this setup as the last good one."""
        built, problems = self._built, self._problems
        text = str(built.loss or "")
        key = f"{LOSS}{zlib.crc32(text.encode()):08x}"
        for other in [each.key for each in problems if each.key.startswith(LOSS)]:
            problems.clear(other)
        if built.loss:
            problems.report(key, text)
            log.error("addresses_lost", detail=text)
            return
        reach = await asyncio.to_thread(reach_of, built.setup, built.before)
        self._built = replace(self._built, before=reach)
        if not self.dry_run:
            await asyncio.to_thread(save_last_good, self._loaded, built.setup, reach)

    def config_for_services(self) -> Config:
        """Return the config for the daemon's services. A loss goes to the old alarm emails too."""
        setup, before = self._built.setup, self._built.before
        old = [each for each in before.alarms if "@" in each]
        if not (self._built.loss and old and "email" in setup.channels):
            return setup.config
        alarms = setup.config.alarms or AlarmSettings()
        alarms = alarms.model_copy(update={"emails": tuple(dict.fromkeys([*alarms.emails, *old]))})
        return setup.config.model_copy(update={"alarms": alarms})

    async def reload(self, confirm_loss: bool = False, actor: str = "") -> dict[str, list[str]]:
        """Swap the setup. Raises InputError, and changes nothing, if the files have a new fault.

        `confirm_loss` accepts the loss that the alarm names, and no other. A signal has no `actor`.
        """
        old = self._built
        try:
            # All that can fail comes first, and touches nothing that runs.
            loaded, stubbed = await self._read()
            new = await self._build(loaded, stubbed, old.before)
            _refuse_changes(old.setup, new.setup)
            changes = await asyncio.to_thread(diff, old.setup.roster, new.setup.roster)
        except Exception as error:
            log.error(
                "reload_refused", detail=str(error), exc_info=not isinstance(error, InputError)
            )
            self._problems.report("reload", f"the last reload was refused: {error}")
            raise InputError(f"{error}\nthe reload was refused; nothing has changed") from None
        confirmed = []
        if confirm_loss and new.loss and new.loss == old.loss:
            confirmed, new = [new.loss.summary], replace(new, loss=None)
        self._dispatcher.install(new.for_senders())
        self._loaded, self._built = loaded, new
        self._problems.clear("reload")
        self._report_faults(old.setup.faults, new.setup.faults)
        if self.history:
            self.history.note(new.setup, True, actor)
            await self.history.stored(STORE_SECONDS)
        await self.review()
        problems = [*new.setup.faults.values(), *new.setup.roster.errors, new.loss]
        return {
            "added": [str(each) for each in changes.added],
            "changed": [str(each) for each in changes.changed],
            "removed": [str(each) for each in changes.dropped],
            "problems": [str(each) for each in problems if each],
            "confirmed": confirmed,
        }

    async def _read(self) -> tuple[LoadedConfig, Config | None]:
        loaded = await asyncio.to_thread(load, self._path)
        return loaded, await self._to_dry_run(loaded.config) if self._to_dry_run else None

    async def _build(
        self, loaded: LoadedConfig, stubbed: Config | None, before: Reach | None
    ) -> Built:
        return await asyncio.to_thread(
            build_and_compare, loaded, self._dispatcher, self.dry_run, stubbed, before
        )

    def _report_faults(self, old: Mapping[str, Fault], new: Mapping[str, Fault]) -> None:
        for place in {**old, **new}:
            text = str(new.get(place, ""))
            if self._problems.report(f"config:{place}", text) and text:
                log.error("degraded", part=place, detail=text)


def _refuse_changes(old: Setup, new: Setup) -> None:
    """Raise InputError if a reload brings a new fault, or a change that takes a restart."""
    places = new.faults.keys() - old.faults.keys()
    # If the file cannot be read, the other faults are only those of its last good copy.
    if faults := [new.faults[each] for each in places & {"file"} or places]:
        raise InputError("\n".join(sorted(each.cause for each in faults)))
    for key in ("state_dir", "database"):
        if getattr(new.config, key) != getattr(old.config, key):
            raise InputError(f"{key}: a reload cannot change this key; restart relayd")
