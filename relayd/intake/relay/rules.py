"""The relay's routing rules: which contacts get a bulletin. Pure.

What a text does not say never keeps a real message from anyone: a condition on a level or a place
fails only where the text names others.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from relayd.bulletin.countries import country_key
from relayd.bulletin.heading import Heading
from relayd.bulletin.model import Bulletin, ForecastPoint, Level, Mode
from relayd.bulletin.text import to_ascii
from relayd.bulletin.threat import threats
from relayd.channels.registry import spec_of
from relayd.config.relay import Rule
from relayd.dispatch.audience import in_groups
from relayd.errors import InputError
from relayd.roster.model import Contact

Levels = set[Level | None]  # None where the text gives no level; empty if it is not concerned

_GRAVITY = {Level.WATCH: 2, Level.ADVISORY: 1, Level.INFORMATION: 0, None: 2}


def heading_in(heading: Heading | None, patterns: Iterable[str]) -> bool:
    if heading is None:
        return False
    return any(fnmatchcase(f"{heading.ttaaii} {heading.cccc}", each) for each in patterns)


def recipients(
    rules: Iterable[Rule], source: str, bulletin: Bulletin, everyone: Sequence[Contact]
) -> list[Contact]:
    """In the order of `everyone`, which holds the roster's contacts and the gateways."""
    coasts = _Coasts.of(bulletin)
    chosen: set[Contact] = set()
    for rule in rules:
        if _applies(rule, source, bulletin):
            chosen.update(
                contact
                for contact in addressees(rule.groups, rule.channels, everyone)
                if _concerns(rule, coasts, contact)
            )
    return [contact for contact in everyone if contact in chosen]


def addressees(
    groups: Sequence[str], channels: Sequence[str], everyone: Sequence[Contact]
) -> list[Contact]:
    """A channel that publishes is used only if it is named. A lost group stops no other."""
    roster = tuple(contact for contact in everyone if not spec_of(contact.channel).targets)
    members = [] if groups else list(everyone)
    for group in groups:
        with suppress(InputError):  # `review` reports it
            members += in_groups(roster, (group,))
    if not channels:
        return [contact for contact in members if not spec_of(contact.channel).publishes]
    members += [contact for contact in everyone if groups and spec_of(contact.channel).targets]
    return [contact for contact in members if contact.channel in channels]


def with_places_of(earlier: Bulletin, bulletin: Bulletin) -> Bulletin:
    """A message without forecast points is about the last ones, unless it widens the alert."""
    if bulletin.forecast_points or _GRAVITY[bulletin.level] > _GRAVITY[earlier.level]:
        return bulletin
    before = threats(earlier)
    for key, (level, _) in threats(bulletin).items():
        if _GRAVITY[level] > (_GRAVITY[before[key][0]] if key in before else 0):
            return bulletin
    areas = bulletin.areas if any(bulletin.areas.values()) else earlier.areas
    return replace(bulletin, areas=areas, forecast_points=earlier.forecast_points)


def _applies(rule: Rule, source: str, bulletin: Bulletin) -> bool:
    return (
        (not rule.sources or source in rule.sources)
        and (not rule.headings or heading_in(bulletin.heading, rule.headings))
        and (not rule.modes or bulletin.mode in rule.modes)
    )


def _concerns(rule: Rule, coasts: "_Coasts", contact: Contact) -> bool:
    # A drill that says nothing of levels and places goes only where its mode is asked for.
    lenient = coasts.bulletin.mode is Mode.REAL or bool(rule.modes)
    places = []
    if rule.countries or rule.forecast_points:
        places.append(coasts.levels(rule.countries, rule.forecast_points, lenient))
    if rule.own_coast and (contact.points or contact.country):
        countries = (contact.country,) if contact.country else rule.countries
        places.append(coasts.levels(countries, contact.points, lenient))
    wanted: Levels = {*rule.levels} or {*Level, None}
    if lenient:
        wanted.add(None)
    return all(levels & wanted for levels in places or [{coasts.bulletin.level}])


@dataclass(frozen=True)
class _Coasts:
    """What a bulletin says of each place."""

    bulletin: Bulletin
    countries: dict[str, Level | None]
    points: dict[str, Levels]
    with_points: set[str]  # the countries that have one listed

    @classmethod
    def of(cls, bulletin: Bulletin) -> "_Coasts":
        countries = {key: level or bulletin.level for key, (level, _) in threats(bulletin).items()}
        points: dict[str, Levels] = {}
        for point in bulletin.forecast_points:
            for name in (point.name, point.country + point.name):
                level = point.level or countries[_country_of(point)]
                points.setdefault(_letters(name), set()).add(level)
        return cls(bulletin, countries, points, set(map(_country_of, bulletin.forecast_points)))

    def levels(self, countries: Sequence[str], points: Sequence[str], lenient: bool) -> Levels:
        """At these points; failing any word on them, in these countries."""
        if not self.countries:
            return {self.bulletin.level} if lenient else set()
        if listed := {level for name in points for level in self.points.get(_letters(name), ())}:
            return listed
        if not countries:
            return set() if self.points else {self.bulletin.level}
        keys = set(map(country_key, countries)) - (self.with_points if points else set())
        found = {self.countries[key] for key in keys & self.countries.keys()}
        # A table of points alone need not name every country that is threatened.
        unsaid = lenient and not points and not any(self.bulletin.areas.values())
        return found or ({self.bulletin.level} if unsaid else set())


def _country_of(point: ForecastPoint) -> str:
    return country_key(point.country or point.name)


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, to_ascii(name).upper()))
