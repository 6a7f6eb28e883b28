"""Runs blocking calls that may never return, such as those to a mount that hangs."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Result = TypeVar("Result")


async def in_own_thread(
    work: Callable[[], Result], limit: threading.Semaphore | None = None
) -> Result:
    """Not the loop's own pool: hung calls would fill it, and Python waits for it at exit.

    Raises OSError if hung calls have used up the `limit`.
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
    return await asyncio.wrap_future(future)
