"""The relay's routing rules: which contacts get a bulletin, and with which notes. Pure.

Levels are the event model's. What a text does not say never keeps a real message from anyone: a
condition on a level or a place fails only where the event names others.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cache, partial

from relayd.bulletin.heading import Heading
from relayd.bulletin.model import Bulletin, Level, Mode, Status
from relayd.channels.registry import spec_of
from relayd.config.relay import Rule
from relayd.dispatch.accept.audience import in_groups
from relayd.errors import InputError
from relayd.events.coasts import Coasts
from relayd.events.event import Event
from relayd.events.model import UNNAMED, AlertState
from relayd.events.states import States, most_urgent
from relayd.roster.model import Contact


@dataclass(frozen=True)
class _Area:
    """The places of one condition: these points, or else these countries."""

    countries: Sequence[str]
    points: Sequence[str]
    km: float
    only_listed: bool = False  # a point that a bulletin's list lacks is taken to be left out

    def states(self, coasts: Coasts) -> list[AlertState]:
        found = coasts.listed(self.points, self.km)
        countries = self.countries or ([coasts.home] if coasts.home else [])
        for country in countries or {each.country for each in coasts.states.values()}:
            state = coasts.of(country, self.points)
            if state and not (self.only_listed and state.by_points):
                found.append(state)
        return found


class Situation:
    """The alert states of a series, before and after a bulletin, which is the event's last."""

    def __init__(
        self, bulletin: Bulletin, event: Event, coasts: Callable[[States], Coasts] = Coasts
    ) -> None:
        message, earlier = event.messages[-1], replace(event, messages=event.messages[:-1])
        self.bulletin = bulletin
        self.before, self.after = (
            coasts(each.states.get(message.series, {})) for each in (earlier, event)
        )
        self._alerts = event.alerts(message, bulletin.level)
        # An assumed level decides who gets a message just as a stated one does.
        highest = most_urgent(self.after.states.values())
        self._level = highest.level if highest else self._alerts.level
        self._names_places = any(each.country for each in self.after.states.values())
        # A table of points alone need not name every country that is threatened.
        self._points_alone = bool(bulletin.forecast_points) and not any(bulletin.areas.values())

    def levels(self, area: _Area | None, lenient: bool) -> set[Level | None]:
        """Return an area's levels, with those that are lowered or ended. None means unknown."""
        found: set[Level | None] = {None} if lenient and self.bulletin.unsure else set()
        if area is None:
            was = most_urgent(self.before.states.values())
            found |= {was.level} if was and was.gravity else set()
            return found | {self._level, self.bulletin.level or self._level}
        found |= {each.level for each in area.states(self.after)}
        unsaid = self._points_alone and not (found or area.points)
        if lenient and (unsaid or not self._names_places):
            found.add(self._level)
        if lenient and (unnamed := self.after.states.get(UNNAMED)):
            found.add(unnamed.level)
        return found | {each.level for each in area.states(self.before) if each.gravity}

    def in_effect(self, area: _Area | None) -> Level | None:
        """Return the highest level that is known to be in effect."""
        state = most_urgent(area.states(self.after)) if area else self._alerts
        if isinstance(state, AlertState) and state.assumed:
            return None
        is_known = state and state.status is Status.IN_EFFECT and not self.bulletin.unsure
        return state.level if state and is_known else None


def heading_in(heading: Heading | None, patterns: Iterable[str]) -> bool:
    if heading is None:
        return False
    return any(fnmatchcase(f"{heading.ttaaii} {heading.cccc}", each) for each in patterns)


def recipients(
    rules: Iterable[Rule], source: str | None, situation: Situation, everyone: Sequence[Contact]
) -> dict[Contact, list[str]]:
    """Return whom the rules name, each with its covering notes. A pasted text has no `source`."""
    chosen: dict[Contact, list[str]] = {}
    for rule in rules:
        if _applies(rule, source, situation.bulletin):
            judge = cache(partial(_judge, rule, situation))
            for contact in addressees(rule.groups, rule.channels, everyone):
                if (notes := judge(contact.country, contact.points)) is not None:
                    chosen.setdefault(contact, []).extend(notes)
    return {contact: chosen[contact] for contact in everyone if contact in chosen}


def addressees(
    groups: Sequence[str], channels: Sequence[str], everyone: Sequence[Contact]
) -> list[Contact]:
    """Return the contacts in these groups and channels.

    A channel that publishes is used only if it is named. A lost group stops no other.
    """
    roster = tuple(contact for contact in everyone if not spec_of(contact.channel).targets)
    members = [] if groups else list(everyone)
    for group in groups:
        with suppress(InputError):  # `review` reports it
            members += in_groups(roster, (group,))
    if not channels:
        return [contact for contact in members if not spec_of(contact.channel).publishes]
    members += [contact for contact in everyone if groups and spec_of(contact.channel).targets]
    return [contact for contact in members if contact.channel in channels]


def _applies(rule: Rule, source: str | None, bulletin: Bulletin) -> bool:
    any_heading = not rule.headings or (source is None and bulletin.heading is None)
    return (
        (not rule.sources or source in (*rule.sources, None))
        and (any_heading or heading_in(bulletin.heading, rule.headings))
        and (not rule.modes or bulletin.mode in rule.modes)
    )


def _judge(
    rule: Rule, situation: Situation, country: str, points: Sequence[str]
) -> list[str] | None:
    """Return the covering notes for a recipient on this coast; None if the rule leaves it out."""
    mode, km = situation.bulletin.mode, rule.neighbours_km
    # A drill that says nothing of levels and places goes only where its mode is asked for.
    lenient = mode is Mode.REAL or bool(rule.modes)
    areas: list[_Area | None] = []
    if rule.countries or rule.forecast_points:
        only_listed = bool(rule.forecast_points and not situation.after.table.points)
        areas.append(_Area(rule.countries, rule.forecast_points, km, only_listed))
    if rule.own_coast and (points or country):
        areas.append(_Area((country,) if country else rule.countries, points, km))
    wanted: set[Level | None] = {*rule.levels} or {*Level, None}
    wanted |= {None} if lenient else set()
    if not all(situation.levels(area, lenient) & wanted for area in areas or [None]):
        return None
    # A note that was written for a watch must not stand above its end, nor above a guess.
    is_true = not rule.levels or situation.in_effect(areas[-1] if areas else None) in rule.levels
    if not (rule.note and is_true):
        return []
    return [rule.note if mode is Mode.REAL else f"{mode.upper()}: {rule.note}"]
