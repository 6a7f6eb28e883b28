"""What a call may try, given how the earlier calls to its number went. Pure.

Each call that a fax machine answered, and that failed, makes the next one more careful: first a
lower speed, then a plainer coding, then no error correction.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from relayd.channels.base import Outcome

RATES = (14400, 12000, 9600, 7200, 4800, 2400)
_BELOW_V17 = 9600  # a line or a machine that fails V.17 does so at both its speeds
_SLOWEST_START = 4800  # a call can still step down to 2400 by itself


class Coding(StrEnum):
    """Plainest first."""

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
        """No limits, where the value is none of ours."""
        try:
            rate = RATES[RATES.index(value["rate"])]
            return cls(rate, Coding(value["coding"]), bool(value["ecm"]))
        except (TypeError, KeyError, ValueError):
            return cls()

    def within(self, other: "Limits") -> "Limits":
        coding = min(self.coding, other.coding, key=lambda each: each.rank)
        return Limits(min(self.rate, other.rate), coding, self.ecm and other.ecm)


def next_limits(remembered: Limits, earlier: Sequence[Outcome], *, is_test: bool) -> Limits:
    """A test's first call tries the best terms again. Its later calls start from what worked."""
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
    """Where the next call to this number should start."""
    rate = delivered.facts.get("rate")
    # A step down on a line that loses packets is chance, and says little about the next call.
    if delivered.facts.get("slowed") and not delivered.facts.get("poor_line") and rate in RATES:
        return limits.within(Limits(int(rate)))
    return limits
