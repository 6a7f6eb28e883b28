"""The engine that a command runs itself when no daemon runs. It has the same control socket."""

import asyncio
import logging
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import AsyncExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from relayd.cli.client import Client
from relayd.cli.common import announce_dry_run
from relayd.config.settings import Config
from relayd.daemon import logs
from relayd.daemon.daemon import Engine, engine
from relayd.daemon.lock import TakenError

if TYPE_CHECKING:
    from relayd.stubs.phones import Phones

TAKEN_SECONDS = 30  # how long another relayd may take to start listening, or to leave


class Local(Client):
    """An engine on a thread of this process. A second command may use it meanwhile."""

    lasting = False

    def __init__(self, config: Config, out: Path | None, phones: "Phones | None") -> None:
        super().__init__(config.state_dir)
        started: Future[None] = Future()
        life = self._live(config, out, phones, started)
        self._thread = threading.Thread(target=asyncio.run, args=(life,), daemon=True)
        self._thread.start()
        started.result()

    def give_up(self, id: str) -> None:
        """No daemon will be there when the routes come back, so what waits for them fails."""

        async def fail_blocked() -> None:
            queue, routes = self._engine.queue, self._engine.health.routes
            outline = await queue.journal.read(lambda tx: tx.outline(id))
            targets = [(row["channel"], row["address"]) for row in outline]
            reasons = {each: routes.obstacle(*each) or "" for each in targets}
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
                    engine(config, bool(out), lasting=False)
                )
                started.set_result(None)
                await asyncio.wait([self._engine.task])
        except Exception as error:
            if started.done():
                raise
            started.set_exception(error)


@contextmanager
def live(config: Config) -> Iterator[Client]:
    # A person gets the progress display; a script gets the daemon's log.
    logs.configure(logging.CRITICAL if sys.stderr.isatty() else logging.INFO)
    deadline = time.monotonic() + TAKEN_SECONDS
    while not (other := Client(config.state_dir)).is_running():
        try:
            local = Local(config, None, None)
        except TakenError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)
            continue
        with _running(local):
            yield local
        return
    yield other


@contextmanager
def dry_run_engine(
    config: Config, out: Path | None, phones: "Phones | None" = None
) -> Iterator[Client]:
    logs.configure(logging.ERROR)
    out = announce_dry_run(out)
    with tempfile.TemporaryDirectory(prefix="relayd-") as state_dir:
        apart = config.model_copy(update={"state_dir": Path(state_dir)})
        with _running(local := Local(apart, out, phones)):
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
