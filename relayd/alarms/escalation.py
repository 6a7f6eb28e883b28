"""Who is told of an alarm, and when: its repeats, and the news that it is over. Pure.

An alarm that nobody has taken is sent again and again, each time to one more person on the list.
Once they all have it, each wait is twice the one before, up to `LONGEST_WAIT`.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from relayd.alarms.state import Alarm, AlarmSet, by_urgency
from relayd.alarms.wording import CLEARED, TAKEN, News
from relayd.channels.pager.settings import person_of
from relayd.clock import STEP, iso
from relayd.config.monitoring import AlarmSettings
from relayd.dispatch.setup import Setup
from relayd.events.model import NEVER
from relayd.roster.model import Contact

LONGEST_WAIT = timedelta(hours=4)
NEWS_WAIT = timedelta(minutes=10)  # at most, for more news of the same kind


@dataclass(frozen=True)
class Person:
    """Somebody who is told of alarms."""

    name: str
    written: tuple[Contact, ...]  # email addresses and pagers
    numbers: tuple[str, ...]


@dataclass(frozen=True)
class Letter:
    """What one person is to be told in writing now."""

    person: Person
    alarms: Sequence[Alarm]
    news: Sequence[News]


@dataclass(frozen=True)
class Round:
    """What is sent now, and how that leaves the alarms and the news."""

    alarms: AlarmSet
    letters: Sequence[Letter]
    news: Sequence[News]  # that still waits
    next_due: datetime


def people_of(settings: AlarmSettings, setup: Setup) -> list[Person]:
    """Return the list, the duty officer first. An address counts only where it first stands."""
    pagers, seen, found = setup.targets(alarms=True), set[str](), []

    def new(addresses: Iterable[str]) -> list[str]:
        fresh = {each.casefold(): each for each in addresses if each.casefold() not in seen}
        seen.update(fresh)
        return list(fresh.values())

    names = ["the duty officer", *(each.name for each in settings.escalation)]
    for place, (name, its) in enumerate(zip(names, settings.people, strict=True)):
        written = [Contact("email", each) for each in new(its.emails)]
        written += [each for each in pagers if person_of(each.address) == place]
        found.append(Person(name or f"person {place + 1}", tuple(written), tuple(new(its.voice))))
    return found


def next_round(
    alarms: AlarmSet,
    recovered: Collection[Alarm],
    news: Sequence[News],
    people: Sequence[Person],
    interval: float,
    now: datetime,
) -> Round:
    """Work out what is due. `news` is that which waits, and `recovered` has cleared just now."""
    news = _with_latest(news, alarms, recovered, len(people), now)
    alarms = {key: _settled(each, now) for key, each in alarms.items()}
    due = [
        replace(each, told=each.told + 1, told_at=iso(now), people=_reach(each, len(people)))
        for each in _due(alarms, len(people), interval, now)
    ]
    alarms = {**alarms, **{each.key: each for each in due}}
    ready = [each for each in news if _is_ready(each, alarms.values(), now)]

    letters, done = [], set()
    for place, person in enumerate(people):
        theirs = [each for each in due if place < each.told]
        if theirs or any(place in each.people for each in ready):
            done.add(place)
            letters.append(Letter(person, theirs, [each for each in news if place in each.people]))
    left = set(range(len(people))) - done
    news = [replace(each, people=tuple(p for p in each.people if p in left)) for each in news]
    news = [each for each in news if each.people]

    times = [_next_time(each, len(people), interval) for each in alarms.values() if each.is_waiting]
    times += [datetime.fromisoformat(each.at) + NEWS_WAIT for each in news]
    return Round(alarms, letters, news, min(times, default=NEVER))


def _reach(alarm: Alarm, people: int) -> int:
    """Return how many people have had an alarm, once it has been sent one more time."""
    return min(max(alarm.people, alarm.told + 1), people)


def _settled(alarm: Alarm, now: datetime) -> Alarm:
    """Return an alarm whose taking has become news, and whose times fit the clock."""
    alarm = replace(alarm, taker_told=alarm.taken_by)
    if alarm.told_at and datetime.fromisoformat(alarm.told_at) > now + STEP:
        return replace(alarm, told_at=iso(now))  # the clock has been set back
    return alarm


def _due(alarms: AlarmSet, people: int, interval: float, now: datetime) -> list[Alarm]:
    """Return the alarms to send. A repeat takes along each alarm whose wait is half over."""
    waiting = by_urgency(each for each in alarms.values() if each.is_waiting)
    repeats = any(each.told and _next_time(each, people, interval) <= now for each in waiting)
    share = 0.5 if repeats else 1
    return [a for a in waiting if not a.told or _next_time(a, people, interval, share) <= now]


def _next_time(alarm: Alarm, people: int, interval: float, share: float = 1) -> datetime:
    """Return when this share of the wait before an alarm's next repeat is over."""
    if not (interval and alarm.told_at):
        return NEVER
    doublings = min(max(alarm.told - people, 0), 30)
    wait = min(interval * 2**doublings, max(LONGEST_WAIT.total_seconds(), interval))
    return datetime.fromisoformat(alarm.told_at) + timedelta(seconds=wait * share)


def _with_latest(
    news: Sequence[News], alarms: AlarmSet, recovered: Collection[Alarm], people: int, now: datetime
) -> list[News]:
    """Add what has just happened to the news, and drop what is no longer true."""
    taken = [each for each in alarms.values() if each.taken_by not in (None, each.taker_told)]
    latest = [(TAKEN, each) for each in taken]
    latest += [(CLEARED, each) for each in recovered if not each.is_quiet]
    found = {each.alarm.key: each for each in news if _is_true(each, alarms.get(each.alarm.key))}
    for word, alarm in latest:
        found[alarm.key] = News(word, alarm, iso(now), tuple(range(min(alarm.people, people))))
    return list(found.values())


def _is_true(news: News, standing: Alarm | None) -> bool:
    if standing is None:
        return True
    return news.word == TAKEN and standing.taken_by == news.alarm.taken_by


def _is_ready(news: News, alarms: Iterable[Alarm], now: datetime) -> bool:
    """Whether news has waited long enough, or no other alarm of its kind is left to follow it."""
    if not timedelta() <= now + STEP - datetime.fromisoformat(news.at) < NEWS_WAIT + STEP:
        return True
    others = (each for each in alarms if each.kind == news.alarm.kind and not each.is_quiet)
    return not any(each.is_waiting or news.word == CLEARED for each in others)
