"""What a draft says, as data that travels beside its text. So that text need not be read back."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cache, lru_cache
from typing import Self
from zoneinfo import ZoneInfo

from pydantic import ConfigDict, TypeAdapter

from relayd.bulletin.model import Bulletin, Earthquake, ForecastPoint, Gauge, Phase, Statement
from relayd.bulletin.text import fingerprint
from relayd.dispatch.products import Product

MAX_CHARACTERS = 1024 * 1024
# After this long, another text under a draft's name is taken for a new text, and not for an edit.
EDITED_WITHIN = timedelta(hours=1)

_EDITED = "the text was changed after it was drafted"


@dataclass(frozen=True)
class Drafted:
    """The facts of one product's text, as the draft has worked them out."""

    __pydantic_config__ = ConfigDict(extra="forbid", allow_inf_nan=False, str_max_length=1000)

    product: Product
    words: str  # the fingerprint of the text that these facts are true of
    provider: str | None
    number: int | None
    phase: Phase | None
    issued_at: datetime
    earthquake: Earthquake | None
    statements: tuple[Statement, ...]
    points: tuple[ForecastPoint, ...] = ()
    gauges: tuple[Gauge, ...] = ()

    def packed(self) -> str:
        """Return it as one line of text, for a file, a request or the journal."""
        return _adapter().dump_json(self).decode()

    def is_of(self, bulletin: Bulletin) -> bool:
        """Whether a text has the words that were drafted, however it was saved."""
        return fingerprint(bulletin.text) == self.words

    def applied_to(self, bulletin: Bulletin) -> Bulletin:
        """Return a text's reading with these facts.

        If the text was edited, the levels of both are only assumed. They then decide who gets the
        message and how soon, but nobody is told them, and they end nothing.
        """
        is_edited = not self.is_of(bulletin)
        own = bulletin if is_edited else Bulletin("", "", "")
        statements = (*self.statements, *own.statements)
        areas = {
            level: tuple(dict.fromkeys(a for s in statements if s.level is level for a in s.areas))
            for level in dict.fromkeys(each.level for each in statements)
            if level
        }
        return replace(
            bulletin,
            provider=self.provider,
            number=own.number or self.number,
            phase=None if is_edited else self.phase,
            issued_at=own.issued_at or self.issued_at,
            earthquake=self.earthquake,
            level=None if is_edited else next(iter(areas), None),
            areas=areas,
            statements=statements,
            forecast_points=(*self.points, *own.forecast_points),
            gauges=self.gauges,
            lists_all_places=False,
            lacks_points=False,
            unsure=is_edited,
            doubt=_EDITED if is_edited else "",
            # The others are about a reading that no longer counts.
            warnings=tuple(each for each in bulletin.warnings if " file" in each),
        )

    def checked(self) -> Self:
        """Raise ValueError for a value that relayd would never have drafted."""
        times = [self.issued_at, self.earthquake and self.earthquake.origin_time]
        times += [*(each.arrival for each in self.points), *(each.time for each in self.gauges)]
        if any(not (each.tzinfo and 1900 < each.year < 3000) for each in times if each):
            raise ValueError("a time is out of range")
        if not 0 <= (self.number or 0) < 10_000:
            raise ValueError("the number is out of range")
        if (code := self.product.language) and not (code.isascii() and code.isalpha()):
            raise ValueError("the language is not a language code")
        ZoneInfo(self.product.time_zone)
        return self


@cache
def _adapter() -> TypeAdapter[Drafted]:
    return TypeAdapter(Drafted)


@lru_cache(16)  # each channel renders from it again
def unpacked(packed: str) -> Drafted | None:
    """Read what `Drafted.packed` gave; None if it is damaged."""
    try:
        return _adapter().validate_json(packed).checked()
    except (ValueError, KeyError, OSError):
        return None


def weigh(
    packed: str | None, bulletin: Bulletin, product: Product | None, now: datetime
) -> tuple[Drafted | None, str]:
    """Return the facts that count for a text, if any do, and a warning if they do not fully."""
    is_national = bool(product and product.language)
    as_read = "so relayd reads its levels from its words"
    if packed is None:
        return None, f"this text comes without its draft, {as_read}" if is_national else ""
    if (drafted := unpacked(packed)) is None:
        return None, f"what was kept of this text's draft is damaged, {as_read}"
    if drafted.is_of(bulletin):
        if product and product.name != (its := drafted.product.name):
            return drafted, f"this text was drafted as the product {its}, not as {product.name}"
        return drafted, ""
    if is_national and drafted.product.language and now - drafted.issued_at < EDITED_WITHIN:
        return drafted, (
            f"{_EDITED}, so its levels are only assumed. Until an officer says what it means, it "
            "ends no alert, and a short message or a call names no level"
        )
    doubt = f"{_EDITED}, {as_read}. The draft's other products do not have this change"
    if product is None and (its := drafted.product.name):
        doubt += f". It no longer counts as the product {its}; if it is, give --product {its}"
    return None, doubt
