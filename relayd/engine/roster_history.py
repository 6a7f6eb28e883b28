"""Keeps each version of the roster that an engine has used, and what it changed.

It works beside the sending: it waits while an alert goes out, writes in small transactions, and
only logs a fault.
"""

import asyncio
import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import datetime
from functools import partial
from typing import Any

import structlog

from relayd.dispatch.active import Change
from relayd.dispatch.queue import Queue
from relayd.dispatch.setup import Setup
from relayd.errors import InputError
from relayd.journal import rosters
from relayd.journal.fence import FencedError
from relayd.journal.records import AuditRecord
from relayd.journal.tables import Reader, Writer
from relayd.roster.review import diff

log = structlog.get_logger()

MOST_CHANGES = 200  # of each kind, in one version's record
GIVE_WAY_SECONDS = 10  # to an alert; a busy fax number can keep one open for hours
LOOK_SECONDS = 0.1
RETRY_SECONDS = 5
CLOSE_SECONDS = 30

CHANGES = ("dropped", "changed", "added")


@dataclass(frozen=True)
class _Loaded:
    setup: Setup
    at: datetime
    how: str  # start, reload or command
    actor: str | None  # None for the user of this process

    @property
    def host(self) -> str:
        return self.setup.config.host_name if self.setup.config.database else ""

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.setup.roster_file.content).hexdigest()


class RosterHistory:
    """The versions that one engine has put into use, until they are in the journal."""

    def __init__(self, queue: Queue, is_daemon: bool) -> None:
        self._queue, self._is_daemon = queue, is_daemon
        self._pending: list[_Loaded] = []
        self._task: asyncio.Task[None] | None = None
        self._is_closing = False
        if not is_daemon:
            queue.listeners.append(self._on_changes)

    def note(self, setup: Setup, is_reload: bool = False, actor: str | None = None) -> None:
        """Note that a setup has gone into use. That of a command counts once it has sent."""
        if setup.roster_file.content:
            how = "reload" if is_reload else "start" if self._is_daemon else "command"
            self._pending.append(_Loaded(setup, self._queue.now(), how, actor))
            if self._is_daemon:
                self._start()

    async def stored(self, seconds: float) -> None:
        """Wait until the journal has what was noted, or for `seconds`."""
        if self._task:
            await asyncio.wait([self._task], timeout=seconds)

    async def close(self) -> None:
        """Store the rest without giving way, if the journal can still take it."""
        self._is_closing, journal = True, self._queue.journal
        try:
            if self._task and not journal.fault and journal.fence.is_engine():
                await self.stored(CLOSE_SECONDS)
        finally:
            if self._task:
                self._task.cancel()

    def _on_changes(self, changes: Sequence[Change]) -> None:
        if self._task is None and any(before is None for _, before, _ in changes):
            self._start()

    def _start(self) -> None:
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._run(), name="roster history")

    async def _run(self) -> None:
        queue = self._queue
        while self._pending:
            await asyncio.sleep(LOOK_SECONDS)
            stop = queue.uptime() + GIVE_WAY_SECONDS
            while queue.open_alerts and queue.uptime() < stop and not self._is_closing:
                await asyncio.sleep(LOOK_SECONDS)
            if queue.journal.fault:  # in memory it lacks the earlier versions
                await asyncio.sleep(RETRY_SECONDS)
                continue
            try:
                await self._store(self._pending[0])
            except FencedError:
                return
            except Exception:  # the history must never stop the sending
                log.exception("roster_version_not_stored")
            del self._pending[0]

    async def _store(self, loaded: _Loaded) -> None:
        journal, content = self._queue.journal, loaded.setup.roster_file.content
        digest = await asyncio.to_thread(lambda: loaded.digest)
        while not await journal.write(partial(_use_known, loaded.host, digest)):
            before, old = await journal.read(_newest)
            parts = await asyncio.to_thread(rosters.pack, content)
            version = await asyncio.to_thread(_version, loaded, len(parts), before, old)
            for number, part in enumerate(parts):
                await journal.write(partial(_save_part, digest, number, part))
            await journal.write(partial(_add, version, before))
        self._queue.announce()


def _use_known(host: str, digest: str, tx: Writer) -> bool:
    """Return whether a file is the newest version, or the one that this host had already."""
    own = rosters.in_use(tx.sql).get(host)
    for known in (*rosters.versions(tx, 1), *(tx.audit(id=own) if own else ())):
        if known.data["sha256"] == digest:
            if known.id != own:
                rosters.set_in_use(tx, host, known.id)
            return True
    return False


def _newest(tx: Reader) -> tuple[AuditRecord | None, bytes | None]:
    newest = next(iter(rosters.versions(tx, 1)), None)
    return newest, rosters.content_of(tx, newest) if newest else None


def _save_part(digest: str, number: int, part: str, tx: Writer) -> None:
    rosters.save_part(tx, digest, number, part)


def _add(version: AuditRecord, before: AuditRecord | None, tx: Writer) -> None:
    """Add a version, unless another host has added one since it was compared."""
    if [each.id for each in rosters.versions(tx, 1)] == ([before.id] if before else []):
        rosters.save_version(tx, version)


def _version(
    loaded: _Loaded, parts: int, before: AuditRecord | None, old: bytes | None
) -> AuditRecord:
    """Describe a new version. Blocks."""
    from relayd.engine.operations.base import user_name  # which imports the loader

    setup, digest = loaded.setup, loaded.digest
    config, number = setup.config, before.data["version"] + 1 if before else 1
    data: dict[str, Any] = {
        "version": number,
        "sha256": digest,
        "parts": parts,
        "file": config.recipients.name if config.recipients else "",
        "region": config.centre.region,
        "encoding": config.recipients_encoding,
        "host": loaded.host,
        "how": loaded.how,
        "addresses": len(setup.roster.contacts),
        **_changes(setup, before, old),
    }
    data["detail"] = f"version {number} of the roster, {data['file']}: {data['summary']}"
    # Two hosts that cannot see each other then write the same record, and not two.
    id = hashlib.sha256(f"{before.id if before else ''} {digest}".encode()).hexdigest()[:24]
    actor = user_name() if loaded.actor is None else loaded.actor
    return AuditRecord(id, loaded.at, rosters.VERSION, actor, data=data)


def _changes(setup: Setup, before: AuditRecord | None, old: bytes | None) -> dict[str, Any]:
    from relayd.roster.read import roster_from

    found: dict[str, Any] = {kind: [] for kind in CHANGES} | {"left_out": 0}
    if before is None:
        return found | {"summary": "the first version on record"}
    with suppress(InputError):
        how = (before.data[key] for key in ("file", "region", "encoding"))
        changes = diff(roster_from(old or b"", *how), setup.roster)
        counts = []
        for kind in CHANGES:
            entries = getattr(changes, kind)
            found[kind] = [asdict(each) for each in entries[:MOST_CHANGES]]
            found["left_out"] += len(entries[MOST_CHANGES:])
            counts += [f"{len(entries)} {kind}"] if entries else []
        return found | {"summary": ", ".join(counts) or "nothing that relayd reads has changed"}
    return found | {"summary": "it cannot be compared with the version before"}
