"""Runs blocking calls that may never return, such as those to a mount that hangs."""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextvars import ContextVar
from typing import TypeVar

Result = TypeVar("Result")

CHECK_SECONDS = 0.25  # between two looks at the lock, which must not upset the timing of a call

holds_lock: ContextVar[Callable[[], bool]] = ContextVar("holds_lock", default=lambda: True)


class Cancelled(threading.Event):
    """Tells a thread to stop sending. It sets itself once another engine has taken over.

    The fence can stop a task, but not a thread. So make this in the task that starts the thread.
    """

    def __init__(self) -> None:
        super().__init__()
        self._holds_lock, self._checked = holds_lock.get(), time.monotonic()

    def is_set(self) -> bool:
        if (now := time.monotonic()) - self._checked > CHECK_SECONDS:
            self._checked = now
            if not self._holds_lock():
                self.set()
        return super().is_set()


async def in_own_thread(
    work: Callable[[], Result], limit: threading.Semaphore | None = None
) -> Result:
    """Run `work` as `start_thread` does, and wait for its result."""
    return await asyncio.wrap_future(start_thread(work, limit))


def start_thread(
    work: Callable[[], Result], limit: threading.Semaphore | None = None
) -> Future[Result]:
    """Start `work` in a new thread. Raises OSError if hung calls have used up the `limit`.

    A pool would not do: hung calls would fill it, and Python waits for it at exit.
    """
    if limit and not limit.acquire(blocking=False):
        raise OSError("the file system does not answer; check the mount")
    future: Future[Result] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:  # noqa: BLE001 - the caller gets it
            future.set_exception(error)
        finally:
            if limit:
                limit.release()

    threading.Thread(target=run, name="blocking-call", daemon=True).start()
    return future
