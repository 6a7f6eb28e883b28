"""Real alerts that a receiver can tell apart, in a mail, in a GTS frame and on paper."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from PIL import Image, ImageOps

BITS = 20
FIRST = datetime(2026, 5, 14, tzinfo=UTC)
_BAR = re.compile(rb"H([H.]{%d})H" % BITS)

Target = tuple[str, str]  # channel and address

_WATCH, _ADVISORY = ("watch", "in_effect"), ("advisory", "in_effect")
# Whole events: for each message, the level and the state in Greece and in Italy.
STORIES = (
    ((_WATCH, _ADVISORY), (_WATCH, _WATCH), (("watch", "ended"), ("watch", "ended"))),
    ((_WATCH, _ADVISORY), (_WATCH, ("advisory", "ended")), (_ADVISORY, ("advisory", "ended"))),
    ((_ADVISORY, _WATCH), (("advisory", "cancelled"), ("watch", "cancelled")), (_WATCH, _WATCH)),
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

    @property
    def states(self) -> dict[str, tuple[str, str]]:
        story = STORIES[self.event % len(STORIES)]
        return dict(zip(("GREECE", "ITALY"), story[self.number - 1], strict=True))

    @property
    def text(self) -> str:
        sections = "".join(
            f"... {_BANNERS[state].format(level)} ...\nTHIS ALERT APPLIES TO {country}\n\n"
            for country, (level, state) in self.states.items()
        )
        origin = FIRST + timedelta(hours=self.event)
        issued = origin + timedelta(hours=self.hours_late, minutes=5 + self.number)
        bar = f"{self.serial:0{BITS}b}".replace("1", "H").replace("0", ".")
        return (
            f"TSUNAMI MESSAGE NUMBER {self.number:03} REF {self.serial}\n"
            "NEAM EXAMPLE TSUNAMI SERVICE PROVIDER\n"
            f"ISSUED AT {issued:%H%MZ %d %b %Y}\n\n"
            f"{sections}"
            f"ORIGIN TIME - {origin:%H%MZ %d %b %Y}\n"
            "COORDINATES - 37.10 NORTH 20.80 EAST\n"
            "MAGNITUDE - 7.3\n\n"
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
