"""How a number is called: what is dialled, on which lines, and at what speed and coding.

Each call that a fax machine answered, and that failed, makes the next one more careful: first a
lower speed, then a plainer coding, then no error correction. The lines of one host share what
they learn.
"""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from time import monotonic
from typing import Any
from weakref import WeakKeyDictionary, WeakSet, WeakValueDictionary

import phonenumbers
import structlog

from relayd.channels.base import Job, Outcome, Route, Services, Verdict
from relayd.channels.fax import traces
from relayd.channels.fax.document import Document

RATES = (14400, 12000, 9600, 7200, 4800, 2400)
_BELOW_V17 = 9600  # a line or a machine that fails V.17 does so at both its speeds
_SLOWEST_START = 4800  # a call can still step down to 2400 by itself

log = structlog.get_logger()

BAR_SECONDS = 600.0
_DISK_SECONDS = 1.0  # no call waits longer than this for the journal or a trace file

Line = Route[Document]


@dataclass(frozen=True)
class DialPlan:
    prefix: str  # for an outside line
    international_prefix: str
    country_code: int | None  # of the country that the line is in

    def dial(self, number: str) -> str:
        """Return what to dial for `number`, which is "+" and digits."""
        digits = _digits(number)
        # No calling code is the start of another.
        if self.country_code and digits.startswith(str(self.country_code)):
            return self.prefix + _national(digits, self.country_code)
        return self.prefix + self.international_prefix + digits


def _national(digits: str, country_code: int) -> str:
    """Return the national number, with any trunk prefix: 0 in France, none in Greece."""
    rest = digits.removeprefix(str(country_code))
    if country_code == 1:
        return digits  # North America's trunk prefix is 1, though its numbers are written without
    try:
        number = phonenumbers.parse("+" + digits)
    except phonenumbers.NumberParseException:
        return rest
    return _digits(phonenumbers.format_number(number, phonenumbers.PhoneNumberFormat.NATIONAL))


def _digits(text: str) -> str:
    return phonenumbers.normalize_digits_only(text)


class Coding(StrEnum):
    """The codings of a page, the plainest first."""

    MH = "MH"
    MR = "MR"
    MMR = "MMR"
    JBIG = "JBIG"

    @property
    def rank(self) -> int:
        return list(Coding).index(self)


@dataclass(frozen=True)
class Limits:
    """The most that a call may use."""

    rate: int = RATES[0]
    coding: Coding = Coding.JBIG
    ecm: bool = True

    def as_json(self) -> dict[str, Any]:
        return {"rate": self.rate, "coding": self.coding.value, "ecm": self.ecm}

    @classmethod
    def from_json(cls, value: Any) -> "Limits":
        """Read stored limits. A value that cannot be read gives no limits."""
        try:
            rate = RATES[RATES.index(value["rate"])]
            return cls(rate, Coding(value["coding"]), bool(value["ecm"]))
        except (TypeError, KeyError, ValueError):
            return cls()

    def within(self, other: "Limits") -> "Limits":
        coding = min(self.coding, other.coding, key=lambda each: each.rank)
        return Limits(min(self.rate, other.rate), coding, self.ecm and other.ecm)


def next_limits(remembered: Limits, earlier: Sequence[Outcome], *, is_test: bool) -> Limits:
    """Return the next call's limits. A test's first call tries the best terms again."""
    failed = [each.facts for each in earlier if "failed_in" in each.facts]
    if not failed:
        return Limits() if is_test else remembered
    rates = [rate for facts in failed if isinstance(rate := facts.get("rate"), int)]
    slower = max((rate for rate in RATES if rate < min(rates, default=RATES[0])), default=0)
    rate = min(max(slower, _SLOWEST_START), _BELOW_V17)
    if len(failed) > 1 and not rates:
        rate = _SLOWEST_START
    # Where the line itself spoils signals, ECM and a short page are what gets a fax through.
    plain = len(failed) > (2 if any(facts.get("poor_line") for facts in failed) else 1)
    return remembered.within(Limits(rate, Coding.MH if plain else Coding.MMR, ecm=not plain))


def what_worked(limits: Limits, delivered: Outcome) -> Limits:
    """Return the limits that the next call to this number should start with."""
    rate = delivered.facts.get("rate")
    # A step down on a line that loses packets is chance, and says little about the next call.
    if delivered.facts.get("slowed") and not delivered.facts.get("poor_line") and rate in RATES:
        return limits.within(Limits(int(rate)))
    return limits


class Numbers:
    """What is known of each number. It needs `services` to remember, `state_dir` for traces."""

    def __init__(self, services: Services | None = None, state_dir: Path | None = None) -> None:
        self._services = services
        self._state_dir = state_dir
        self._working: WeakSet[Line] = WeakSet()
        self._bars: WeakKeyDictionary[Line, dict[str, float]] = WeakKeyDictionary()

    def serves(self, line: Line, address: str) -> bool:
        """Whether a line may call a number. A barred line may, only if no other line can."""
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
    """Return the dispatcher's one `Numbers`, which old and new lines share after a reload."""
    # A Numbers keeps its services alive, so the id is not reused while the entry lasts.
    return _shared.setdefault(id(services), Numbers(services, state_dir))


def _key(address: str) -> str:
    return f"fax:{address}"
