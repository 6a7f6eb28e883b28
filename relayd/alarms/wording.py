"""The words of the messages and the calls that tell a person of alarms. Pure."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from relayd.alarms.state import Alarm
from relayd.printable import one_line

MOST_TOLD = 60  # alarms and other news in one message
MAX_SUBJECT = 140
MAX_SPOKEN = 140  # characters; the voice channel must say them all, or a key takes the unheard
CLEARED, TAKEN = "CLEARED", "TAKEN"
# A call tells of the recipients' alarms as one list for each kind.
_LISTS = {
    "unreached": "Not reached",
    "unacknowledged": "No acknowledgement from",
    "failed": "A delivery failed for",
}


@dataclass(frozen=True)
class News:
    """That an alarm has cleared or has been taken, and who has yet to learn it."""

    word: str  # CLEARED or TAKEN
    alarm: Alarm
    at: str
    people: tuple[int, ...]  # their places on the list


def message(
    alarms: Sequence[Alarm], news: Sequence[News], sender: str, now: datetime
) -> tuple[str, str]:
    """Return a subject and a text. What to do comes first, since a pager may show no more."""
    alarms = _held_first(alarms)
    told = [*alarms, *(each.alarm for each in news)]
    word = "ALARM" if alarms else news[0].word
    word += f" by {told[0].taken_by}" if word == TAKEN else ""
    more = f" (and {len(told) - 1} more)" if len(told) > 1 else ""
    lines = [*map(_alarm_line, alarms), *map(_news_line, news)]
    if len(lines) > MOST_TOLD:
        lines[MOST_TOLD:] = [
            f"There are {len(lines) - MOST_TOLD} more. The console lists all alarms."
        ]
    last = f"From {sender} at {now:%H:%M:%S UTC, %d %b %Y}. This is not a tsunami bulletin."
    if names := " ".join(each.name for each in alarms[:MOST_TOLD]):
        last = (
            f"If you will deal with this, press Take in the console or run `relayd take {names}`. "
            f"{last}"
        )
    subject = one_line(f"{word}: {_headline(told[0])}", MAX_SUBJECT) + more
    return subject, "\n\n".join([*lines, last]) + "\n"


def speech(alarms: Sequence[Alarm]) -> tuple[str, Sequence[Alarm]]:
    """Return the words of a call, and the alarms that they name: as many of the first as fit."""

    alarms = _held_first(alarms)

    def words(count: int) -> str:
        start = f"There are {len(alarms)} alarms" if alarms[1:] else "There is an alarm"
        more = f". And {len(alarms) - count} more, not in this call" if alarms[count:] else ""
        return f"{start}. {_sentences(alarms[:count])}{more}"

    count = 1
    while count < len(alarms) and len(words(count + 1)) <= MAX_SPOKEN:
        count += 1
    return one_line(words(count), MAX_SPOKEN), alarms[:count]


def _held_first(alarms: Sequence[Alarm]) -> Sequence[Alarm]:
    """A held warning has reached nobody at all, so it must not be one of "3 more"."""
    return sorted(alarms, key=lambda each: each.kind != "held")


def _sentences(alarms: Sequence[Alarm]) -> str:
    lists: dict[str, list[str]] = {}
    for each in alarms:
        if each.recipient and each.kind in _LISTS and alarms[1:]:
            lists.setdefault(_LISTS[each.kind], []).append(each.recipient)
        else:
            lists.setdefault(_headline(each), [])
    said = (f"{start}: {', '.join(names)}" if names else start for start, names in lists.items())
    return ". ".join(re.sub(r"\s*\(([^()]*)\)", r", \1,", it).strip(",") for it in said)


def _headline(alarm: Alarm) -> str:
    """Return an alarm's first sentence. A full stop in its recipient's name does not end that."""
    start = alarm.text.find(alarm.recipient) + len(alarm.recipient)
    end = alarm.text.find(". ", max(start, 0))
    return one_line(alarm.text[: end if end > 0 else None].rstrip(".").replace("`", ""), 200)


def _alarm_line(alarm: Alarm) -> str:
    again = f" Raised at {_time(alarm.since)}, and nobody has taken it." if alarm.told > 1 else ""
    return f"{alarm.name} ALARM: {alarm.text}{again}"


def _news_line(news: News) -> str:
    alarm = news.alarm
    text = alarm.text.rpartition(" Ring ")[0] if alarm.voice else alarm.text
    if news.word == TAKEN:
        return f"{alarm.name} TAKEN by {alarm.taken_by} at {_time(news.at)}: {text}"
    return f"{alarm.name} CLEARED. This is no longer true: {text}"


def _time(iso: str) -> str:
    return f"{datetime.fromisoformat(iso):%H:%M UTC, %d %b}"
