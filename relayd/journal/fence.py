"""The fence: once another engine has taken over, this one neither writes nor sends."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Generator, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from weakref import WeakSet

from relayd import threads

CHECK_SECONDS = 0.05  # between two looks at the lock. A new engine needs longer for its first byte

_guarding: ContextVar["Fence"] = ContextVar("guarding")
_is_wanted: ContextVar[Callable[[], bool]] = ContextVar("is_wanted", default=lambda: True)


class FencedError(Exception):
    """Another engine has taken over, so this one did not do the work."""


class Fence:
    """Knows whether this engine has been replaced. The default never is."""

    def __init__(self, holds_lock: Callable[[], bool] = lambda: True) -> None:
        self.holds_lock = holds_lock  # any thread may ask
        self.epoch = 0  # rises each time that this engine is fenced off
        self.listeners: list[Callable[[], None]] = []  # called at that moment
        self.fenced = asyncio.Event()
        self._decided = asyncio.Event()  # whether it has taken the lock back, or given up
        self._decided.set()
        self._checked = time.monotonic()
        self._tasks: WeakSet[asyncio.Task[Any]] = WeakSet()

    def is_engine(self) -> bool:
        """Look at the lock, and fence this engine off if it is lost."""
        self._checked = time.monotonic()
        if not self.fenced.is_set() and not self.holds_lock():
            self.close()
        return not self.fenced.is_set()

    def close(self) -> None:
        """Fence this engine off: cancel the guarded tasks, and make writes wait."""
        if not self.fenced.is_set():
            self.epoch += 1
            self.fenced.set()
            self._decided.clear()
            for listener in self.listeners:
                listener()
            for task in list(self._tasks):
                task.cancel()

    def open(self) -> None:
        """Let the writes go on, after this engine has taken the lock."""
        self.fenced.clear()
        self._decided.set()

    def give_up(self) -> None:
        """Make the writes fail, since this engine will not take the lock back."""
        self.close()
        self._decided.set()

    async def wait_until_open(self) -> None:
        """Wait while this engine is fenced off.

        Raises FencedError if it has given up, or if the caller's work is no longer wanted.
        """
        while not self._decided.is_set():
            await self._decided.wait()
        if self.fenced.is_set() or not _is_wanted.get()():
            raise FencedError

    def guard_new_tasks(self) -> None:
        """Guard each task that the calling task makes from now on, and those that they make.

        A process that wakes from a freeze resumes its sends before any timer or signal could stop
        them, and a newer message may have gone out meanwhile. So each step of such a task asks.
        """
        _guarding.set(self)
        threads.holds_lock.set(self.holds_lock)
        asyncio.get_running_loop().set_task_factory(_make_task)

    def _lost_just_now(self) -> bool:
        is_due = time.monotonic() - self._checked > CHECK_SECONDS and not self.fenced.is_set()
        return is_due and not self.is_engine()


@contextmanager
def writing_while(is_wanted: Callable[[], bool]) -> Iterator[None]:
    """Make each write of this block fail once `is_wanted` is false, though the lock is taken back.

    A task that the block starts is bound by that only until the block ends.
    """
    has_ended = False
    token = _is_wanted.set(lambda: has_ended or is_wanted())
    try:
        yield
    finally:
        has_ended = True
        _is_wanted.reset(token)


class _Guarded(Coroutine[Any, Any, Any]):
    """A coroutine that looks at the fence before each step."""

    def __init__(self, inner: Any, fence: Fence) -> None:
        self._inner, self._fence = inner, fence

    def send(self, value: Any, /) -> Any:
        if self._fence._lost_just_now():
            return self._inner.throw(asyncio.CancelledError())
        return self._inner.send(value)

    def throw(self, *error: Any) -> Any:
        return self._inner.throw(*error)

    def close(self) -> None:
        self._inner.close()

    def __await__(self) -> Generator[Any, Any, Any]:
        raise TypeError("only its task runs it")


def _make_task(loop: asyncio.AbstractEventLoop, work: Any, /, **options: Any) -> asyncio.Task[Any]:
    if (fence := _guarding.get(None)) is None:
        return asyncio.Task(work, loop=loop, **options)
    fence._tasks.add(task := asyncio.Task(_Guarded(work, fence), loop=loop, **options))
    return task
