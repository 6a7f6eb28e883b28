"""Runs blocking calls that may never return, such as those to a mount that hangs."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextvars import ContextVar
from typing import TypeVar

Result = TypeVar("Result")

# The fence can stop a task, but not a thread. So a task that sends in a thread gives it this check.
holds_lock: ContextVar[Callable[[], bool]] = ContextVar("holds_lock", default=lambda: True)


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
