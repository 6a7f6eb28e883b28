"""Writes a large report in a process of its own, so that it costs the daemon no time or memory.

The process reads the journal's file, and prints the report.
"""

import asyncio
import json
import os
import sys
import threading
from collections.abc import AsyncGenerator
from contextlib import AsyncExitStack, suppress
from pathlib import Path

from relayd.errors import InputError

LARGE = 2000  # deliveries; a smaller report is done before a process could have started
DEADLINE_SECONDS = 600
_CHUNK = 1 << 20
_turn = threading.Semaphore(2)  # reports at once: each may take a gigabyte


async def written_apart(
    state_dir: Path, id: str, scope: str, format: str, centre: str | None, dry_run: bool
) -> AsyncGenerator[bytes, None]:
    """Yield a report in parts. Raises InputError if the process fails."""
    asked = json.dumps([str(state_dir), id, scope, format, centre, dry_run])
    pipe = asyncio.subprocess.PIPE
    if not _turn.acquire(blocking=False):
        raise InputError("two large reports are being written; ask again when they are done")
    async with AsyncExitStack() as stack:
        stack.callback(_turn.release)
        process = await asyncio.create_subprocess_exec(
            sys.executable, "-P", "-m", __name__, asked, stdout=pipe, limit=_CHUNK
        )
        stack.push_async_callback(_end, process)
        assert process.stdout is not None
        with suppress(TimeoutError):
            while part := await asyncio.wait_for(process.stdout.read(_CHUNK), DEADLINE_SECONDS):
                yield part
            if not await process.wait():
                return
    raise InputError(f"the report could not be written; try `relayd report {id}`")


async def _end(process: asyncio.subprocess.Process) -> None:
    with suppress(ProcessLookupError):
        process.kill()
    await process.communicate()  # `wait` would never return while its pipe is full


def _main(state_dir: str, id: str, scope: str, format: str, centre: str, dry_run: bool) -> None:
    os.nice(10)
    with suppress(OSError):  # if memory runs out, the kernel must end this, and not the daemon
        Path("/proc/self/oom_score_adj").write_text("1000")
    from relayd.journal.store import reading
    from relayd.reports.evaluation import evaluate, render
    from relayd.reports.evidence import gather

    with reading(Path(state_dir)) as tx:
        evidence = gather(tx, id, scope)
    text = render(evaluate(evidence, centre, dry_run), format)
    sys.stdout.buffer.write(text.encode(errors="replace"))


if __name__ == "__main__":
    _main(*json.loads(sys.argv[1]))
