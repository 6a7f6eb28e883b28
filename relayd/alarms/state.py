"""The alarms that stand, what a person can do about them, and how an evaluation changes them.

Alarms are kept in marks: one for what the journal itself shows, and one for
what each host sees of itself. An alarm stands for as long as any mark lists it.
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import datetime, timedelta
from typing import Any

from relayd import clock
from relayd.errors import InputError, NotFoundError
from relayd.journal import queries
from relayd.journal.tables import Reader, Writer
from relayd.printable import one_line
from relayd.replies import AlarmReply

MARK = "alarms"
COMMON = "journal"  # the set of alarms that belongs to no host
SOURCE = "alarm"  # of the messages that tell the duty officer
NO_END = "no_end_message"  # a quiet alarm: it is listed, and wakes nobody
# The most urgent first.
KINDS = (
    "unreached",
    "unclaimed",
    "held",
    "unclear",
    "fax",
    "problem",
    "route",
    "unacknowledged",
    "failed",
    NO_END,
)
SILENCE = "silence"
MAX_SILENCE_MINUTES = 24 * 60
MAX_TEXT = 600
_LETTERS = "ACDEFGHJKLMNPQRTUVWX"  # none that looks like a digit


@dataclass(frozen=True)
class Alarm:
    key: str  # its kind, a colon, and what it is about
    text: str
    since: str  # when it was raised, as in JSON
    bulletin: str | None = None
    voice: tuple[str, ...] = ()
    silenced_until: str | None = None
    taken_by: str | None = None
    taken_at: str | None = None
    recipient: str = ""  # whom it is about, if anyone
    gravity: int = 0  # of the alert that it is about
    told: int = 0  # how often it was sent, since it was raised, given back or last silenced
    told_at: str | None = None
    people: int = 0  # how many of the list have had it
    taker_told: str | None = None  # the taker whose name those people have been, or will be, sent

    @property
    def name(self) -> str:
        """Two letters and four digits, which follow from its key and the time it was raised.

        No counter is used, since hosts that are cut off would give one number to two alarms.
        """
        digest = hashlib.sha256(ascii((self.key, self.since)).encode()).digest()
        letters, digits = divmod(int.from_bytes(digest, "big"), 10_000)
        first, second = divmod(letters % len(_LETTERS) ** 2, len(_LETTERS))
        return f"{_LETTERS[first]}{_LETTERS[second]}{digits:04}"

    @property
    def is_quiet(self) -> bool:
        return self.kind == NO_END or self.silenced_until is not None

    @property
    def is_waiting(self) -> bool:
        """Whether it waits for somebody to take it."""
        return not (self.is_quiet or self.taken_by)

    @property
    def kind(self) -> str:
        return self.key.partition(":")[0]

    def on_record(self) -> dict[str, str]:
        """Return what the audit log keeps of it."""
        return {"key": self.key, "name": self.name, "text": self.text}

    def summary(self) -> AlarmReply:
        return AlarmReply(
            key=self.key,
            text=self.text,
            since=self.since,
            bulletin=self.bulletin,
            voice=list(self.voice),
            kind=self.kind,
            quiet=self.is_quiet,
            silenced_until=self.silenced_until,
            name=self.name,
            taken_by=self.taken_by,
            taken_at=self.taken_at,
        )


AlarmSet = Mapping[str, Alarm]  # by key
Recorded = Mapping[str, AlarmSet]  # by the name of the mark


def new_alarm(
    key: str, text: str, now: datetime, bulletin: str | None = None, voice: Sequence[str] = ()
) -> Alarm:
    """The text may quote a peer or a stranger, so it is made one line, of bounded length."""
    text = one_line(text[: 2 * MAX_TEXT], MAX_TEXT)
    if text.partition(" ")[0].isalpha():  # and not the name of a file or a key
        text = text[0].upper() + text[1:]
    text += "" if text.endswith(".") else "."
    if voice:
        text += f" Ring {', '.join(voice)}."
    return Alarm(key, text, str(clock.iso(now)), bulletin, tuple(voice))


def active(tx: Reader) -> list[AlarmReply]:
    """The alarms that stand, as JSON, the most urgent first."""
    return [alarm.summary() for alarm in by_urgency(standing(read_recorded(tx)).values())]


def count_by_kind(tx: Reader) -> dict[str, int]:
    kinds = [alarm.kind for alarm in standing(read_recorded(tx)).values()]
    return {kind: kinds.count(kind) for kind in KINDS}


def read_recorded(tx: Reader) -> Recorded:
    return {
        name: {each["key"]: restored(each) for each in group}
        for name, group in queries.marks_under(tx, MARK).items()
    }


def restored(stored: Mapping[str, Any]) -> Alarm:
    """Return a stored alarm. One of an earlier release was sent once, when it was raised."""
    sent = {"told": int(not stored.get("silenced_until")), "told_at": stored["since"], "people": 1}
    return Alarm(**{**sent, **stored, "voice": tuple(stored["voice"])})


def find(tx: Reader, key_or_name: str) -> Alarm:
    """Return the standing alarm that has this key, or this name in any letter case."""
    alarms = standing(read_recorded(tx))
    if key_or_name in alarms:
        return alarms[key_or_name]
    name = "".join(key_or_name.upper().replace("-", " ").split())
    found = [each for each in alarms.values() if each.name == name]
    if not found:
        raise NotFoundError(
            f"no alarm has the name or key {one_line(key_or_name, 200)!r}; it may have cleared. "
            "`relayd status` lists the present alarms"
        )
    if found[1:]:
        keys = " or ".join(repr(each.key) for each in found)
        raise InputError(f"several alarms have the name {name}; give the key instead: {keys}")
    return found[0]


def silence(tx: Writer, key_or_name: str, minutes: float, actor: str, now: datetime) -> AlarmReply:
    """Keep an alarm quiet for some minutes. For 0 minutes, a silence ends."""
    if not 0 <= minutes <= MAX_SILENCE_MINUTES:
        raise InputError(f"give from 0 to {MAX_SILENCE_MINUTES} minutes")
    alarm, until = find(tx, key_or_name), clock.iso(now + timedelta(minutes=minutes))
    tx.set_mark(SILENCE, {**silences(tx, now), alarm.key: until})
    data = {**alarm.on_record(), "until": until}
    tx.record("silence", actor, bulletin=alarm.bulletin, at=now, data=data)
    if minutes or alarm.silenced_until:
        alarm = replace(alarm, silenced_until=until if minutes else None, told=0)
    _store(tx, [alarm])
    return alarm.summary()


def take(tx: Writer, key_or_name: str, actor: str, now: datetime, undo: bool = False) -> AlarmReply:
    """Record who deals with an alarm, or with `undo` that nobody does. Safe to repeat.

    An alarm that somebody else has taken passes to `actor`.
    """
    alarm = find(tx, key_or_name)
    if alarm.taken_by == _taker(actor, undo):
        return alarm.summary()
    return take_all(tx, [alarm], actor, now, undo)[0]


def take_all(
    tx: Writer, alarms: Sequence[Alarm], actor: str, now: datetime, undo: bool = False
) -> list[AlarmReply]:
    """Take these standing alarms, or give them back. One that is given back is sent as if new."""
    kind, at = ("take_undone", None) if undo else ("take", clock.iso(now))
    for each in alarms:
        data = {**each.on_record(), "was_taken_by": each.taken_by}
        tx.record(kind, actor, bulletin=each.bulletin, at=now, data=data)
    taken = [replace(each, taken_by=_taker(actor, undo), taken_at=at, told=0) for each in alarms]
    _store(tx, taken)
    return [each.summary() for each in taken]


def _taker(actor: str, undo: bool) -> str | None:
    return None if undo else actor or "the operator"


def _store(tx: Writer, alarms: Sequence[Alarm]) -> None:
    """Write alarms to each mark that lists them."""
    for name, group in read_recorded(tx).items():
        if changed := {each.key: each for each in alarms if each.key in group}:
            save(tx, name, {**group, **changed})


def carried_over(alarm: Alarm, known: Alarm | None) -> Alarm:
    """Give a fresh finding the history of the alarm that stands under its key.

    At a higher level it is a new alarm, which nobody has taken.
    """
    if known is None or 0 < known.gravity < alarm.gravity:
        return alarm
    found = ("text", "bulletin", "voice", "recipient", "gravity")
    return replace(known, **{name: getattr(alarm, name) for name in found})


def silences(tx: Reader, now: datetime) -> dict[str, str]:
    """Until when each key is silenced. It holds even if its alarm clears and comes back."""
    return {key: until for key, until in tx.mark(SILENCE, {}).items() if until > clock.iso(now)}


def save(tx: Writer, name: str, alarms: AlarmSet) -> None:
    tx.set_mark(f"{MARK}:{name}", list(map(asdict, alarms.values())))


def standing(recorded: Recorded) -> AlarmSet:
    return {key: alarm for group in recorded.values() for key, alarm in group.items()}


def by_urgency(alarms: Iterable[Alarm]) -> list[Alarm]:
    """Within a kind, one that stands for many comes before those of single recipients."""
    ranks = {kind: rank for rank, kind in enumerate(KINDS)}
    return sorted(
        alarms,
        key=lambda alarm: (
            alarm.is_quiet,
            not alarm.is_waiting,
            ranks.get(alarm.kind, len(ranks)),
            alarm.key.count(":") > 1,
        ),
    )


@dataclass(frozen=True)
class Changes:
    raised: Sequence[Alarm]
    recovered: Sequence[Alarm]
    lapsed: Sequence[Alarm]  # no longer watched, which is no recovery and wakes nobody


def changes(before: Recorded, after: Recorded, lapsed: Iterable[str]) -> Changes:
    old, new = standing(before), standing(after)
    same = {key for key in old.keys() & new.keys() if old[key].since == new[key].since}
    gone, quiet = by_urgency(a for key, a in old.items() if key not in same), {*lapsed, *new}
    return Changes(
        by_urgency(alarm for key, alarm in new.items() if key not in same),
        [alarm for alarm in gone if alarm.key not in quiet],
        [alarm for alarm in gone if alarm.key in quiet],
    )
