"""The spool service: files put in the spool folder are sent to everyone."""

from datetime import timedelta
from pathlib import Path

import structlog

from relayd.alarms.problems import Problems
from relayd.bulletin.model import MAX_BYTES
from relayd.clock import iso
from relayd.dispatch.queue import Queue
from relayd.dispatch.submission import Submission
from relayd.errors import InputError
from relayd.intake.folder import File, watch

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

    await watch(folder, take, MAX_BYTES, problems, state_dir=queue.journal.state_dir)
