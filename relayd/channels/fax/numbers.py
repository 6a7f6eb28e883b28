"""What the fax lines of one host know about the numbers that they call."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from time import monotonic
from weakref import WeakKeyDictionary, WeakSet, WeakValueDictionary

import structlog

from relayd.channels.base import Job, Outcome, Route, Services, Verdict
from relayd.channels.fax import traces
from relayd.channels.fax.document import Document
from relayd.channels.fax.redial import Limits, next_limits, what_worked

log = structlog.get_logger()

BAR_SECONDS = 600.0
_DISK_SECONDS = 1.0  # no call waits longer than this for the journal or a trace file

Line = Route[Document]


class Numbers:
    """Without `services` nothing is remembered, and without `state_dir` no trace is kept."""

    def __init__(self, services: Services | None = None, state_dir: Path | None = None) -> None:
        self._services = services
        self._state_dir = state_dir
        self._working: WeakSet[Line] = WeakSet()
        self._bars: WeakKeyDictionary[Line, dict[str, float]] = WeakKeyDictionary()

    def serves(self, line: Line, address: str) -> bool:
        """A barred line leaves the number to the others. If none can take it, it tries again."""
        return not self._barred(line, address) or not self._has_other(line, address)

    def note_health(self, line: Line, outcome: Outcome) -> Outcome:
        if outcome.verdict is Verdict.ROUTE_DOWN:
            self._working.discard(line)
        else:
            self._working.add(line)
        return outcome

    def retire(self, line: Line) -> None:
        self._working.discard(line)

    async def limits(self, job: Job, document: Document) -> Limits:
        remembered = await self._recall(job.address)
        return next_limits(remembered, job.earlier, is_test=document.is_test)

    async def conclude(
        self, line: Line, job: Job, limits: Limits, outcome: Outcome, trace: Sequence[str]
    ) -> Outcome:
        """Learn from a call that has ended. Returns the outcome for the record."""
        self.note_health(line, outcome)
        bars = self._bars.setdefault(line, {})
        bars.pop(job.address, None)
        if outcome.facts.get("barred"):
            bars[job.address] = monotonic() + BAR_SECONDS
            log.warning("fax_number_barred", route=line.name, address=job.address)
            if self._has_other(line, job.address):
                return replace(outcome, verdict=Verdict.NO_ROOM)  # which uses up no attempt
        elif outcome.verdict is Verdict.ACCEPTED:
            if self._services is not None:
                self._services.remember(_key(job.address), what_worked(limits, outcome).as_json())
        elif trace and await self._keep(job.attempt, trace):
            return replace(outcome, facts={**outcome.facts, "trace": job.attempt})
        return outcome

    def _barred(self, line: Line, address: str) -> bool:
        return self._bars.get(line, {}).get(address, 0) > monotonic()

    def _has_other(self, line: Line, address: str) -> bool:
        return any(each is not line and not self._barred(each, address) for each in self._working)

    async def _recall(self, address: str) -> Limits:
        if self._services is None:
            return Limits()
        try:
            async with asyncio.timeout(_DISK_SECONDS):
                return Limits.from_json(await self._services.recall(_key(address)))
        except TimeoutError:  # a busy host; the call can do without
            log.warning("fax_memory_unread", address=address)
        except Exception:
            log.exception("fax_memory_unread", address=address)
        return Limits()

    async def _keep(self, attempt: str, trace: Sequence[str]) -> bool:
        if self._state_dir is None:
            return False
        try:
            async with asyncio.timeout(_DISK_SECONDS):
                await asyncio.to_thread(traces.write, self._state_dir, attempt, trace)
        except TimeoutError:
            pass  # it is still being written
        except OSError as error:
            log.warning("fax_trace_not_kept", why=str(error))
            return False
        return True


_shared: WeakValueDictionary[int, Numbers] = WeakValueDictionary()


def shared_numbers(services: Services, state_dir: Path | None) -> Numbers:
    """One for each dispatcher, since after a reload old lines work beside new ones."""
    # A Numbers keeps its services alive, so the id is not reused while the entry lasts.
    return _shared.setdefault(id(services), Numbers(services, state_dir))


def _key(address: str) -> str:
    return f"fax:{address}"
