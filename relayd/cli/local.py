"""The engine that a command runs itself: while no daemon answers, or for a dry run."""

import asyncio
import logging
import sys
import tempfile
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import AsyncExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from relayd.cli.client import ReplacedError
from relayd.cli.common import tell
from relayd.config.settings import Config
from relayd.daemon import logs
from relayd.engine import lock
from relayd.engine.loader import Loader
from relayd.engine.running import RunningEngine, engine_for
from relayd.errors import InputError
from relayd.journal.fence import FencedError
from relayd.threads import start_thread
from relayd.web import control

if TYPE_CHECKING:
    from relayd.stubs.phones import Phones

T = TypeVar("T")
MakeLoader = Callable[[AsyncExitStack], Loader]

REPLACED_SECONDS = 3  # for the daemon to bind its socket, after a hand-over
UNSEEN_CHANGE = (
    "the daemon may have frozen while it wrote a change, and this command cannot see that change. "
    "When the daemon is back, check the result with `relayd status` and `relayd calls`"
)


class OwnEngine:
    """An engine on a thread of this process. Other commands can use it, as they would a daemon."""

    def __init__(
        self, make_loader: MakeLoader, replaces: lock.Sockets | None = None, held: bool = False
    ) -> None:
        """Start it. Raises ReplacedError if another engine has come first.

        If it is `held`, it sends nothing until `release`.
        """
        self._held = held
        started: Future[None] = Future()
        self._ended = start_thread(lambda: asyncio.run(self._run(make_loader, replaces, started)))
        wait([started, self._ended], return_when=FIRST_COMPLETED)
        if not started.done():
            with suppress(FencedError):
                self._ended.result()
            raise ReplacedError
        self.state_dir = self._engine.lock.state_dir

    def is_engine(self) -> bool:
        return not self._ended.done() and self._engine.lock.is_held()

    def is_stopping(self) -> bool:
        return self._engine.fence.fenced.is_set()

    def release(self) -> None:
        async def go_on(engine: RunningEngine) -> None:
            engine.dispatcher.held = False
            engine.dispatcher.wake()

        self.call(go_on)

    def call(self, work: Callable[[RunningEngine], Coroutine[Any, Any, T]]) -> T | None:
        """Run `work` in the engine's loop. Returns None if the engine ends first."""
        with suppress(FencedError, CancelledError):
            if self.is_engine():
                future: Future[Any] = Future()
                with suppress(RuntimeError):  # its loop has closed
                    future = asyncio.run_coroutine_threadsafe(work(self._engine), self._loop)
                wait([future, self._ended], return_when=FIRST_COMPLETED)
                result: T | None = future.result() if future.done() else None
                return result
        return None

    @contextmanager
    def running(self) -> Iterator["OwnEngine"]:
        """On leaving, finish what can be sent, and stop."""
        try:
            try:
                yield self
            except (Exception, SystemExit):
                self.call(_finish)  # a closed pipe, say, must not strand a warning
                raise
            self.call(_finish)
        except KeyboardInterrupt:
            if self.is_engine():
                click.echo(
                    "\nLetting the calls in progress finish. The rest stays queued, and goes out "
                    "when relayd next runs; `relayd cancel ID` stops it.",
                    err=True,
                )
            raise
        finally:
            with suppress(RuntimeError):
                self._loop.call_soon_threadsafe(self._engine.dispatcher.stop)
            self._ended.result()
            _tell_of_the_record(self._engine)

    async def _run(
        self, make_loader: MakeLoader, replaces: lock.Sockets | None, started: Future[None]
    ) -> None:
        self._loop = asyncio.get_running_loop()
        async with AsyncExitStack() as stack:
            loader = make_loader(stack)
            engine = await stack.enter_async_context(engine_for(await loader.read(), loader))
            engine.dispatcher.held = self._held
            await engine.start(await stack.enter_async_context(control.serving(engine)), replaces)
            self._engine = engine
            started.set_result(None)
            await engine.ended()
            if engine.dispatcher.paused:  # without a socket, a command would take the lock again
                with suppress(TimeoutError):
                    async with asyncio.timeout(REPLACED_SECONDS):
                        while engine.lock.is_held():
                            await asyncio.sleep(0.02)
            elif engine.lock.is_held():
                await loader.review()  # only now, so that it delays no warning


@contextmanager
def live(config_path: Path | None, replaces: lock.Sockets, held: bool) -> Iterator[OwnEngine]:
    """Become the engine, in place of the one whose sockets were found dead or hung."""
    # A person gets the progress display; a script gets the daemon's log.
    logs.configure(logging.CRITICAL if sys.stderr.isatty() else logging.INFO)
    with OwnEngine(lambda stack: Loader(config_path), replaces, held).running() as own:
        if lock.daemon_exists(own.state_dir):
            tell("this command sends by itself, until the daemon is back and takes over")
        yield own


@contextmanager
def on_stubs(
    config_path: Path | None, out: Path | None, phones: "Phones | None" = None
) -> Iterator[OwnEngine]:
    """Run an engine on the stubs of a dry run. What they receive is kept in `out`."""
    from relayd.engine.dry_run import DryRunStubs

    logs.configure(logging.ERROR)
    click.secho(
        "DRY RUN: nothing leaves this machine. Call times are simulated.", err=True, bold=True
    )
    kept = (out or Path(tempfile.mkdtemp(prefix="relayd-dry-run-"))).absolute()
    with tempfile.TemporaryDirectory(prefix="relayd-") as state_dir:

        def make_loader(stack: AsyncExitStack) -> Loader:
            return Loader(config_path, DryRunStubs(stack, Path(state_dir), kept, phones).replace)

        with OwnEngine(make_loader).running() as own:
            try:
                yield own
            finally:
                if any(path.is_file() for path in kept.rglob("*")):
                    click.echo(f"What the stubs received is in {kept}", err=True)


def record(
    config: Config, replaces: lock.Sockets, work: Callable[[RunningEngine], Awaitable[T]]
) -> T:
    """Be the engine for one change, and send nothing. Raises ReplacedError."""

    async def run() -> tuple[T, RunningEngine]:
        async with engine_for(config, None) as engine:
            await engine.start(replaces=replaces)
            await engine.recovered()
            if engine.journal.fault and lock.daemon_exists(config.state_dir):
                tell(UNSEEN_CHANGE)
            done = await work(engine)
            if not engine.lock.is_held():  # the next engine may have started without this change
                raise FencedError
        return done, engine

    logs.configure(logging.CRITICAL)
    try:
        done, engine = asyncio.run(run())
    except FencedError:
        raise ReplacedError from None
    if engine.journal.fault and not engine.unsaved_in:
        raise InputError(f"{engine.journal.fault}, so nothing was changed; mend that first")
    _tell_of_the_record(engine)
    if lock.daemon_exists(config.state_dir):
        tell("this is recorded. The daemon learns of it when it is back, before it sends more")
    return done


async def _finish(engine: RunningEngine) -> None:
    """Wait for the rest of the work: what a crash left, or another command has handed in."""
    if left := await engine.sendable():
        with suppress(OSError):
            click.echo(f"Still sending {', '.join(left)}.", err=True)
    while left:
        await asyncio.sleep(0.25)
        left = await engine.sendable()


def _tell_of_the_record(engine: RunningEngine) -> None:
    if fault := engine.journal.fault:
        tell(
            f"{fault}. The record is in {engine.unsaved_in}, and relayd takes it in from there"
            if engine.unsaved_in
            else f"{fault}. What this command did is not on the record"
        )
