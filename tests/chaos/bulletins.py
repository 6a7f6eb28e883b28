"""Real alerts that a receiver can tell apart, in a mail, in a GTS frame and on paper."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from PIL import Image, ImageOps

BITS = 20
FIRST_STALE = 1 << (BITS - 1)  # the serials from here on are of drafts that must not go out
FIRST = datetime(2026, 5, 14, tzinfo=UTC)
_BAR = re.compile(rb"H([H.]{%d})H" % BITS)

Target = tuple[str, str]  # channel and address

_WATCH, _ADVISORY = ("watch", "in_effect"), ("advisory", "in_effect")
_ASSUMED = (None, "in_effect")  # the country stands only in a table of travel times
_ENDS = ("watch", "ended"), ("advisory", "ended")
# Whole events: for each message, the level and the state in Greece and in Italy.
STORIES = (
    ((_WATCH, _ADVISORY), (_WATCH, _WATCH), (("watch", "ended"), ("watch", "ended"))),
    ((_WATCH, _ADVISORY), (_WATCH, ("advisory", "ended")), (_ADVISORY, ("advisory", "ended"))),
    ((_ADVISORY, _WATCH), (("advisory", "cancelled"), ("watch", "cancelled")), (_WATCH, _WATCH)),
    ((_WATCH, _ASSUMED), (_WATCH, _WATCH), (("watch", "ended"), ("watch", "ended"))),
    ((_WATCH, _ADVISORY), (_WATCH, _ADVISORY), _ENDS),
)
PLAIN_STORIES = 3  # the first ones, in which relayd has nothing to guess
ASSUMED_STORY, UNREADABLE_STORY = 3, 4
# Message 2 of that story. It does not say where, so the states of message 1 stand.
_UNREADABLE = "THE TSUNAMI WATCH IS CANCELLED FOR SOME OF THE PLACES ABOVE.\n\n"
_TABLE = (
    "LOCATION     REGION    COORDINATES    ETA(UTC)\n"
    "----------------------------------------------\n"
    "NORTH QUAY   {}     38.1N  15.6E   {:%H%M %m/%d}\n\n"
)
_BANNERS = {
    "in_effect": "TSUNAMI {}",
    "ended": "END OF TSUNAMI {}",
    "cancelled": "TSUNAMI {} CANCELLATION",
}


@dataclass
class Alert:
    serial: int  # unique at its site
    event: int
    number: int
    round: int
    slot: int  # says which fax number it has to itself
    targets: tuple[Target, ...]
    late: bool = False  # submitted after a later message of its event
    id: str = ""  # relayd's, once it is accepted
    hours_late: int = 0  # from the earthquake to its first message
    cancelled: bool = False  # by the officer
    retries: int = 0  # likewise
    settled: bool = False  # relayd finished its work before the event's next message came
    story: int | None = None  # by default the plain ones in turn
    follows: int | None = None  # it names no earthquake, and is sent to the event of this serial

    @property
    def is_unreadable(self) -> bool:
        return (self.story, self.number) == (UNREADABLE_STORY, 2)

    @property
    def printed_number(self) -> int:
        """In doubt, an SMS keeps only the number of a title. So there it tells events apart."""
        return self.number + (3 * (self.event % 333) if self.story == UNREADABLE_STORY else 0)

    def is_guess_for(self, country: str) -> bool:
        """Whether relayd cannot know what this message means for a country."""
        return self.is_unreadable or self.states.get(country.upper()) == _ASSUMED

    @property
    def states(self) -> dict[str, tuple[str | None, str]]:
        story = STORIES[self.event % PLAIN_STORIES if self.story is None else self.story]
        return dict(zip(("GREECE", "ITALY"), story[self.number - 1], strict=True))

    @property
    def text(self) -> str:
        origin = FIRST + timedelta(hours=self.event)
        sections = "".join(
            f"... {_BANNERS[state].format(level)} ...\nTHIS ALERT APPLIES TO {country}\n\n"
            if level
            else _TABLE.format(country, origin + timedelta(minutes=50))
            for country, (level, state) in self.states.items()
        )
        earthquake = (
            f"ORIGIN TIME - {origin:%H%MZ %d %b %Y}\n"
            "COORDINATES - 37.10 NORTH 20.80 EAST\n"
            "MAGNITUDE - 7.3\n\n"
        )
        issued = origin + timedelta(hours=self.hours_late, minutes=5 + self.number)
        bar = f"{self.serial:0{BITS}b}".replace("1", "H").replace("0", ".")
        return (
            f"TSUNAMI MESSAGE NUMBER {self.printed_number:03} REF {self.serial}\n"
            "NEAM EXAMPLE TSUNAMI SERVICE PROVIDER\n"
            f"ISSUED AT {issued:%H%MZ %d %b %Y}\n\n"
            f"{_UNREADABLE if self.is_unreadable else sections}"
            f"{earthquake if self.follows is None else ''}"
            f"H{bar}H\n"
        ).upper()

    def __str__(self) -> str:
        return f"{self.id} (round {self.round}, event {self.event}, number {self.number})"


def serial_in(content: bytes) -> int | None:
    found = _BAR.search(content)
    return int(found[1].replace(b"H", b"1").replace(b".", b"0"), 2) if found else None


def serial_on(page: Image.Image) -> int:
    """The line above the end mark is a bar code: a letter is a one, and a full stop a zero."""
    ink = ImageOps.invert(page.convert("L"))
    rows = bytes(ink.getprojection()[1]).rstrip(b"\0")
    rows = rows[: rows.rindex(0)].rstrip(b"\0")
    line = ink.crop((0, rows.rindex(0), ink.width, len(rows)))
    cells = line.crop(line.getbbox()).resize((BITS + 2, 1), Image.Resampling.BOX).tobytes()
    return int("".join("01"[cell > cells[0] / 2] for cell in cells[1:-1]), 2)
