"""The alarms that stand, how a new evaluation changes them, and the message that tells of it.

Alarms are kept in marks: one for what the journal itself shows, and one for
what each host sees of itself. An alarm stands for as long as any mark lists it.
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import datetime, timedelta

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
MOST_TOLD = 60  # in one message
MAX_TEXT = 600
MAX_SUBJECT = 140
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
        name: {each["key"]: Alarm(**{**each, "voice": tuple(each["voice"])}) for each in group}
        for name, group in queries.marks_under(tx, MARK).items()
    }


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
            "`relayd status` lists the alarms that stand"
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
    return _store(tx, replace(alarm, silenced_until=until if minutes else None))


def take(tx: Writer, key_or_name: str, actor: str, now: datetime, undo: bool = False) -> AlarmReply:
    """Record who deals with an alarm, or with `undo` that nobody does. Safe to repeat.

    An alarm that somebody else has taken passes to `actor`.
    """
    alarm, taker = find(tx, key_or_name), None if undo else actor or "the operator"
    if alarm.taken_by == taker:
        return alarm.summary()
    data = {**alarm.on_record(), "was_taken_by": alarm.taken_by}
    tx.record("take_undone" if undo else "take", actor, bulletin=alarm.bulletin, at=now, data=data)
    return _store(tx, replace(alarm, taken_by=taker, taken_at=None if undo else clock.iso(now)))


def _store(tx: Writer, alarm: Alarm) -> AlarmReply:
    """Write an alarm to each mark that lists it."""
    for name, alarms in read_recorded(tx).items():
        if alarm.key in alarms:
            save(tx, name, {**alarms, alarm.key: alarm})
    return alarm.summary()


def carried_over(alarm: Alarm, known: Alarm | None) -> Alarm:
    """Give a fresh finding the name and the taker of the alarm that stands under its key."""
    if known is None:
        return alarm
    return replace(known, text=alarm.text, bulletin=alarm.bulletin, voice=alarm.voice)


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
            ranks.get(alarm.kind, len(ranks)),
            alarm.key.count(":") > 1,
        ),
    )


@dataclass(frozen=True)
class Changes:
    raised: Sequence[Alarm]
    recovered: Sequence[Alarm]
    lapsed: Sequence[Alarm]  # no longer watched, which is no recovery and wakes nobody
    resumed: Sequence[Alarm]  # their silence has run out

    @property
    def loud(self) -> list[Alarm]:
        """The alarms that the duty officer has to be told of now."""
        return by_urgency(each for each in (*self.raised, *self.resumed) if not each.is_quiet)

    @property
    def cleared(self) -> list[Alarm]:
        return [each for each in self.recovered if not each.is_quiet]


def changes(before: Recorded, after: Recorded, lapsed: Iterable[str]) -> Changes:
    old, new, quiet = standing(before), standing(after), set(lapsed)
    gone = by_urgency(alarm for key, alarm in old.items() if key not in new)
    return Changes(
        by_urgency(alarm for key, alarm in new.items() if key not in old),
        [alarm for alarm in gone if alarm.key not in quiet],
        [alarm for alarm in gone if alarm.key in quiet],
        [a for key, a in new.items() if key in old and old[key].is_quiet and not a.is_quiet],
    )


def message(news: Changes, sender: str, now: datetime) -> tuple[str, str]:
    """Subject and text. What to do comes first, since a pager may show no more."""
    told = [*news.loud, *news.cleared]
    more = f" (and {len(told) - 1} more)" if len(told) > 1 else ""
    subject = f"{'ALARM' if news.loud else 'CLEARED'}: {told[0].text.partition('. ')[0]}"
    lines = [f"ALARM {alarm.name}: {alarm.text}" for alarm in news.loud]
    lines += [f"CLEARED, no longer so: {_without_numbers(alarm)}" for alarm in news.cleared]
    if len(lines) > MOST_TOLD:
        lines[MOST_TOLD:] = [f"And {len(lines) - MOST_TOLD} more; the console lists all alarms."]
    if names := " ".join(each.name for each in news.loud[:MOST_TOLD]):
        lines.append(f"If you deal with this, press Take in the console, or: relayd take {names}")
    lines.append(f"From {sender} at {now:%H:%M:%S UTC, %d %b %Y}. This is not a tsunami bulletin.")
    return one_line(subject.rstrip("."), MAX_SUBJECT) + more, "\n\n".join(lines) + "\n"


def _without_numbers(alarm: Alarm) -> str:
    return alarm.text.rpartition(" Ring ")[0] if alarm.voice else alarm.text
