"""Restarts a long-running task when it fails."""

import asyncio
from collections.abc import Awaitable, Callable

RESTART_SECONDS = 2


async def keep_running(
    run: Callable[[], Awaitable[None]],
    failed: Callable[[Exception], object],
    recovered: Callable[[], object],
) -> None:
    """Until `run` returns. It has recovered once it has run for a while without failing."""
    loop = asyncio.get_running_loop()
    while True:
        timer = loop.call_later(RESTART_SECONDS, recovered)
        try:
            return await run()
        except Exception as error:  # noqa: BLE001 - `failed` reports it
            failed(_first_cause(error))
        finally:
            timer.cancel()
        await asyncio.sleep(RESTART_SECONDS)


def _first_cause(error: Exception) -> Exception:
    """A task group's own words say nothing of what went wrong."""
    return _first_cause(error.exceptions[0]) if isinstance(error, ExceptionGroup) else error
