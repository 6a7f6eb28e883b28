"""The engine that a command runs itself when no daemon runs. It has the same control socket."""

import asyncio
import logging
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import AsyncExitStack, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from relayd.cli.client import NOTICE_SECONDS, Client, HungDaemonError, NoDaemonError, tell
from relayd.cli.common import announce_dry_run
from relayd.config.settings import Config
from relayd.config.usable import Usable
from relayd.daemon import degraded, logs
from relayd.daemon.daemon import Engine, engine
from relayd.daemon.lock import TakenError
from relayd.daemon.standby import config_for
from relayd.dispatch.remote import hosts_for

if TYPE_CHECKING:
    from relayd.stubs.phones import Phones

TAKEN_SECONDS = 20  # how long another relayd may take to start listening, or to leave


class Local(Client):
    """An engine on a thread of this process. A second command may use it meanwhile."""

    lasting = False

    def __init__(
        self,
        config: Config,
        usable: Usable | None,
        out: Path | None = None,
        phones: "Phones | None" = None,
    ) -> None:
        super().__init__(config.state_dir)
        self._usable, self._is_dry = usable, out is not None
        started: Future[None] = Future()
        life = self._live(config, out, phones, started)
        self._thread = threading.Thread(target=asyncio.run, args=(life,), daemon=True)
        self._thread.start()
        started.result()

    def keep_as_last_good(self, usable: Usable) -> None:
        if not self._engine.setup.loss:
            degraded.save(usable, self._engine.setup)

    def give_up(self, id: str) -> None:
        """No daemon will be there when the routes come back, so what waits for them fails."""

        async def fail_blocked() -> None:
            queue, routes = self._engine.queue, self._engine.health.routes
            outline = await queue.journal.read(lambda tx: tx.outline(id))
            targets = [(row["channel"], row["address"]) for row in outline]
            # The daemon, or another host, may be able to use a channel that this user cannot.
            waiting = {
                name
                for name, channel in queue.setup.channels.items()
                if isinstance(channel, degraded.UnusableChannel)
            }
            others = self._engine.dispatcher.other_hosts()
            reasons = {
                target: routes.obstacle(*target) or ""
                for target in targets
                if target[0] not in waiting and not hosts_for(*target, others)
            }
            if (
                self._usable
                and not self._is_dry
                and self.state_dir != self._usable.config.state_dir
            ):
                return  # a standby engine: the daemon that hangs has the modems, and will be back
            await queue.transact(lambda txn: txn.give_up(id, reasons))

        asyncio.run_coroutine_threadsafe(fail_blocked(), self._loop).result()

    def finish_other_work(self) -> None:
        """What a crash left behind, or another command has handed in."""
        told = False
        while left := [
            id
            for id in self.get("status")["open"]
            if not self.get("bulletins", id, "progress")["blocked"]
        ]:
            if not told:
                with suppress(OSError):
                    click.echo(f"Still sending {', '.join(left)}.", err=True)
                told = True
            time.sleep(0.25)

    def stop(self) -> None:
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._engine.dispatcher.stop)
            self._thread.join()

    async def _live(
        self, config: Config, out: Path | None, phones: "Phones | None", started: Future[None]
    ) -> None:
        self._loop = asyncio.get_running_loop()
        try:
            async with AsyncExitStack() as stack:
                if out is not None:
                    from relayd.dryrun.config import DryRunStubs

                    config = await DryRunStubs(stack, self.state_dir, out, phones).replace(config)
                self._engine: Engine = await stack.enter_async_context(
                    engine(config, bool(out), self._usable)
                )
                started.set_result(None)
                await asyncio.wait([self._engine.task])
        except Exception as error:
            if started.done():
                raise
            started.set_exception(error)


@contextmanager
def live(usable: Usable) -> Iterator[Client]:
    with ExitStack() as stack:
        try:
            client = stack.enter_context(_engine_in(usable.config, usable))
        except (TakenError, HungDaemonError):
            client = stack.enter_context(standby(usable))
        yield client


@contextmanager
def standby(usable: Usable) -> Iterator[Client]:
    """An engine beside a daemon that hangs. The daemon takes in its record later."""
    tell(
        "this command sends by itself. The daemon takes in the record when it is back, "
        "and some recipients may then get a second copy"
    )
    with _engine_in(config_for(usable.config), usable) as client:
        yield client


@contextmanager
def _engine_in(config: Config, usable: Usable) -> Iterator[Client]:
    """Our own, or that of another relayd which has the folder."""
    # A person gets the progress display; a script gets the daemon's log.
    logs.configure(logging.CRITICAL if sys.stderr.isatty() else logging.INFO)
    began, told = time.monotonic(), False
    while not (other := Client(config.state_dir)).is_running():
        try:
            local = Local(config, usable)
        except TakenError:
            if (waited := time.monotonic() - began) > TAKEN_SECONDS:
                raise
            if waited > NOTICE_SECONDS and not told:
                tell("another relayd is starting or stopping; waiting for it")
                told = True
            time.sleep(0.1)
            continue
        with _running(local):
            try:
                yield local
            finally:
                if config is usable.config:
                    local.keep_as_last_good(usable)
        return
    with suppress(NoDaemonError):  # the caller will find out, and start again
        other.check_alive()
    yield other


@contextmanager
def dry_run_engine(
    config: Config, out: Path | None, phones: "Phones | None" = None, usable: Usable | None = None
) -> Iterator[Client]:
    logs.configure(logging.ERROR)
    out = announce_dry_run(out)
    with tempfile.TemporaryDirectory(prefix="relayd-") as state_dir:
        apart = config.model_copy(update={"state_dir": Path(state_dir)})
        with _running(local := Local(apart, usable, out, phones)):
            try:
                yield local
            finally:
                if any(path.is_file() for path in out.rglob("*")):
                    click.echo(f"What the stubs received is in {out}", err=True)


@contextmanager
def _running(local: Local) -> Iterator[None]:
    try:
        try:
            yield
        except (Exception, SystemExit):
            local.finish_other_work()  # a closed pipe, say, must not strand a warning
            raise
        local.finish_other_work()
    except KeyboardInterrupt:
        click.echo(
            "\nLetting the calls in progress finish. The rest stays queued, and goes out when "
            "relayd next runs; `relayd cancel ID` stops it.",
            err=True,
        )
        raise
    finally:
        local.stop()
