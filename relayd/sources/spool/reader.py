"""The spool folder as a source: it accepts each file as a bulletin, unless the file is too old."""

from datetime import timedelta
from pathlib import Path

import structlog

from relayd.bulletin.model import MAX_BYTES
from relayd.clock import iso
from relayd.dispatch.queue import Queue
from relayd.dispatch.submission import Submission
from relayd.errors import InputError
from relayd.journal import drops
from relayd.journal.drops import Drop
from relayd.problems import Problems
from relayd.sources.folder import File, probe_folder, watch

log = structlog.get_logger()


async def run(queue: Queue, problems: Problems, folder: Path) -> None:
    async def take(file: File) -> None:
        now = queue.now()
        try:
            if now - file.arrived > timedelta(seconds=queue.setup.config.expire_after):
                raise InputError(
                    f"it has lain here since {iso(file.arrived)}, longer than expire_after; "
                    "if it should still go out, send it with `relayd send`"
                )
            ts0 = min(file.arrived, now)
            submission = Submission(file.content, f"spool {file.name}", ts0=ts0, key=file.key)
            accepted = await queue.accept(submission)
        except InputError as error:
            problems.report("spool", f"the spool refused {file.name}: {error}")
            raise
        problems.clear("spool")
        log.info("spooled", file=file.name, bulletin=accepted.entry.id, repeat=accepted.repeat)

    async def refused(name: str, reason: str) -> None:
        example, now = f"{name}: {reason}", queue.now()
        await queue.journal.write(lambda tx: drops.count(tx, "spool", Drop.REFUSED, example, now))

    await watch(folder, take, MAX_BYTES, problems, refused, state_dir=queue.journal.state_dir)


async def probe(folder: Path, state_dir: Path) -> str:
    return await probe_folder(folder, state_dir)
