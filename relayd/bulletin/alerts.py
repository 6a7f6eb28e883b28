"""Weighs the evidence of a text into what it states: which level, where, and in which phase.

To say that an alert is over, or that a message is for information, takes positive evidence and
no sign of the contrary. `prose` is as the readers of banners and sentences take it.
"""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

from relayd.bulletin import signs
from relayd.bulletin.banners import (
    phase_named,
    read_banners,
    read_codes,
    read_forecasts,
    read_layouts,
    read_title,
)
from relayd.bulletin.countries import country_key, is_place
from relayd.bulletin.evidence import CLOSING, OPEN_END, Alert, Evidence, sentence_with
from relayd.bulletin.masthead import Masthead
from relayd.bulletin.model import ForecastPoint, Level, Phase, Statement, Status
from relayd.bulletin.providers import Product
from relayd.bulletin.scope import limit_after, names_another_issuer, own_prose, places_spoken_of
from relayd.bulletin.sentences import no_threat, read_sentences

_MOST_CHECKED = 20  # sentences, since each costs a search of the whole text
_STATUS = {Phase.END: Status.ENDED, Phase.CANCELLATION: Status.CANCELLED}
_ITALIAN = re.compile(r"MESSAGGIO (?:DI )?(INIZIALE|AGGIORNAMENTO|CONFERMA|REVOCA|FINE EVENTO)\b")
_FOR_INFORMATION = re.compile(
    r"FOR INFORMATION ONLY|NO ACTION (?:IS )?(?:REQUIRED|NEEDED)|NO (?:DANGER|THREAT|RISK)\b"
)
_ALL_LISTED = re.compile(r"FORECAST TO BE LESS THAN|FOR ALL OTHER AREAS")


@dataclass(frozen=True)
class Reading:
    """What a message states. Its fields are those of `Bulletin`."""

    statements: tuple[Statement, ...]
    level: Level | None
    phase: Phase | None
    lists_all_places: bool
    doubt: str | None  # the words that make the reading unsure


def gather(top: Masthead, product: Product, lines: str, prose: str) -> Evidence:
    """Read the structure first, and then the sentences that are about the message's own area."""
    title = top.name
    evidence = Evidence(prose, top.provider, product, top.issued_at)
    read_banners(prose, evidence)
    layouts = read_layouts(lines, prose)
    named = Evidence(prose, top.provider, product, top.issued_at)
    read_title(title, named)
    structure = [*evidence.alerts, *layouts, *named.alerts, *read_codes(prose)]
    denials = list(no_threat(prose))
    prose = evidence.prose = own_prose(prose, top.provider, product, structure, denials)

    read_forecasts(prose, evidence)
    evidence.alerts += layouts
    before = len(evidence.alerts)
    # A title has no full stop, so without a break it would run into the line under it.
    head, found, tail = prose.partition(title) if title else (prose, "", "")
    is_apart = found and _is_headline(title, tail)
    apart = f"{head}\n{title}\n{tail.lstrip()}" if is_apart else prose
    read_sentences(apart, evidence, top.number == 1)
    said = [each for each in evidence.alerts[before:] if each.threatens]
    is_information = structure and all(each.level is Level.INFORMATION for each in structure)
    if is_information and (denials or _FOR_INFORMATION.search(prose)):
        # Beside a list, a sentence may well give other places their level.
        has_list = any(each.areas for each in structure)
        evidence.doubts += [each.quote for each in said if not (has_list and each.areas)]
    # Another centre's level may be meant for our area, but is not this message's own.
    levels = {each.level for each in structure}
    others = [each for each in said if (levels or denials) and each.level not in levels]
    for each in others[:_MOST_CHECKED]:
        if names_another_issuer(sentence_with(prose, each.quote), top.provider):
            evidence.doubts.append(each.quote)
    read_title(title, evidence)
    return evidence


def areas_of(alerts: Iterable[Alert], product: Product) -> dict[Level, tuple[str, ...]]:
    """Return the areas by the level that they stand under, in effect or not."""
    names: dict[Level | None, dict[str, None]] = {level: {} for level in (*Level, None)}
    for alert in () if product.places else alerts:
        names[alert.level] |= dict.fromkeys(alert.areas)
    return {level: tuple(names[level]) for level in Level if names[level]}


def weigh(evidence: Evidence, number: int | None, points: Collection[ForecastPoint]) -> Reading:
    prose, product = evidence.prose, evidence.product
    codes = read_codes(prose)
    alerts, doubts = _with_codes(evidence, codes)
    alerts = _with_points(alerts, points, prose)
    if region := product.places:
        alerts = [_in_region(alert, region) for alert in alerts]
    alerts = _without_repeats(alerts)
    alerts, conflicts = _without_conflicts(alerts)
    doubts += conflicts
    if any(alert.closes for alert in alerts):
        doubts += evidence.denials
        read = [alert.quote for alert in alerts if alert.quote] + ["NO TSUNAMI", "NO THREAT"]
        ends = [alert for alert in alerts if alert.closes and not codes][:_MOST_CHECKED]
        doubts += filter(None, (limit_after(each, prose, read, product) for each in ends))
    phase = _phase(alerts, number, prose)
    if not any(alert.threatens for alert in alerts):
        if any(alert.closes for alert in alerts):
            doubts += [] if codes else _against_end(alerts, prose)
        elif not doubts:
            alerts, doubts = _as_information(alerts, prose, region, evidence.denials)
    elif all(alert.is_label for alert in alerts) and not signs.of_danger_ahead(prose):
        # Only a name gives the level, and the text under it may say that all is over.
        doubts += [evidence.headline] if evidence.headline else signs.of_an_end(prose)
    doubt = doubts[0] if doubts else None

    phase = phase or _phase(alerts, number, prose)
    if evidence.withdraws and not alerts:
        phase = Phase.CANCELLATION
    return Reading(
        _statements(alerts),
        _level(alerts),
        None if doubt and phase in CLOSING else phase,
        not doubt and _lists_all_places(alerts, prose, product),
        doubt,
    )


def _is_headline(title: str, tail: str) -> bool:
    """Return whether the first line is complete, rather than the start of a wrapped sentence."""
    carries_on = r" ?(?:[.,?]|(?:FOR|IN|IF|WHEN|ONLY|EXCEPT|UNTIL|AND|IS|ARE|HAS|TO|BY|NOT)\b)"
    return len(title) < 50 and not re.match(carries_on, tail) and not OPEN_END.search(title)


def _with_codes(evidence: Evidence, codes: list[Alert]) -> tuple[list[Alert], list[str]]:
    """Let VTEC codes settle what prose about a stretch of coast leaves in doubt."""
    if not codes:
        return evidence.alerts, list(evidence.doubts)
    standing = {code.level for code in codes if code.threatens}
    # A centre replaces an alert by cancelling it and issuing another.
    kept = [
        replace(code, phase=Phase.END) if code.closes and standing else code
        for code in codes
        if not (code.closes and code.level in standing)
    ]
    said = [a for a in evidence.alerts if not (a.closes and a.level in standing and not a.areas)]
    return said + kept, []


def _with_points(alerts: list[Alert], points: Collection[ForecastPoint], prose: str) -> list[Alert]:
    """Add the levels of the forecast points, if the message gives its levels only there."""
    stated = {alert.level for alert in alerts if alert.areas or alert.closes}
    italian = _italian_phase(prose)
    added = []
    for level in Level:
        names = (point.country or point.name for point in points if point.level is level)
        if level not in stated and (areas := tuple(dict.fromkeys(names))):
            added.append(Alert(level, italian, areas, level.upper()))
    if italian in CLOSING and not alerts and not added:
        added.append(Alert(None, italian, (), "MESSAGGIO", all_levels=True))
    # An end may repeat the table of the alert that it ends.
    is_end = any(alert.closes for alert in alerts) and not any(a.threatens for a in alerts)
    return alerts if is_end else alerts + added


def _in_region(alert: Alert, region: tuple[str, ...]) -> Alert:
    # Only a denial of the threat gives information its areas.
    is_about_all = not alert.areas and alert.level is not Level.INFORMATION
    return replace(alert, areas=region) if is_about_all else alert


def _without_repeats(alerts: list[Alert]) -> list[Alert]:
    """Drop alerts without areas that only repeat one with areas: they must not widen it."""
    listed = {(alert.level, alert.closes) for alert in alerts if alert.areas}
    ends = [alert for alert in alerts if alert.closes]
    has_listed_end = any(alert.areas for alert in ends)
    has_level = any(alert.threatens and alert.level for alert in alerts)
    is_final = any(alert.all_levels and alert.is_label for alert in ends)

    def is_repeat(alert: Alert) -> bool:
        if alert.areas or alert.everywhere:
            return False
        if alert.closes:
            if alert.all_levels or alert.level is None:
                return has_listed_end and not is_final
            return (alert.level, True) in listed
        if alert.level is None:  # "the alert stands until it is ended"
            return has_level
        if "THREAT MESSAGE" in alert.quote:  # the PTWC's last one would be called final
            return False
        # A product keeps its name when it ends the alert that it is named after.
        if alert.is_label and alert.phase is not Phase.ONGOING:
            return any(
                not end.is_label and (end.all_levels or end.level is alert.level) for end in ends
            )
        return False

    return [alert for alert in alerts if not is_repeat(alert)]


def _without_conflicts(alerts: list[Alert]) -> tuple[list[Alert], list[str]]:
    """Settle conflicts: where a level is said both to stand and to be over, it stands."""
    standing: dict[Level | None, set[str]] = {}
    for alert in alerts:
        if alert.threatens:
            standing.setdefault(alert.level, set()).update(alert.areas)
    anywhere = {name for names in standing.values() for name in names}
    kept, conflicts = [], []
    for alert in alerts:
        is_all = alert.all_levels or alert.level is None
        if alert.closes and (alert.level in standing or None in standing or (is_all and standing)):
            names = anywhere if is_all else standing.get(alert.level, set())
            areas = tuple(name for name in alert.areas if name not in names)
            if areas != alert.areas or not areas:
                conflicts.append(alert.quote)
            if not areas:
                continue
            alert = replace(alert, areas=areas)
        kept.append(alert)
    return kept, conflicts


def _against_end(alerts: list[Alert], prose: str) -> list[str]:
    """Return the words that speak against a message that only ends alerts."""
    if any(alert.all_levels or alert.level is None for alert in alerts):
        return signs.of_danger_ahead(prose)
    ended = " ".join(alert.quote for alert in alerts if alert.closes)
    return signs.of_danger_ahead(prose) or signs.of_another_alert(prose, ended)


def _as_information(
    alerts: list[Alert], prose: str, region: tuple[str, ...], denials: list[str]
) -> tuple[list[Alert], list[str]]:
    """Return the statements of a message that neither raises nor ends an alert, and the doubts."""
    scopes = list(no_threat(prose))
    is_labelled = any(
        alert.areas or alert.phase or re.search("STATEMENT|BULLETIN|MESSAGE", alert.quote)
        for alert in alerts
    )
    is_labelled = is_labelled or bool(alerts and (scopes or _FOR_INFORMATION.search(prose)))
    if not (alerts or scopes):
        return [], []
    if contrary := denials + signs.of_any_danger(prose):
        return [], contrary
    # "No threat to Malta" says nothing of Sicily, about which the rest may be.
    places = tuple(name for scope in scopes for name in scope or ())
    if not is_labelled and () not in scopes:
        others = places_spoken_of(prose) - set(map(country_key, places))
        if not scopes or signs.of_the_sea(prose) or len(others) > scopes.count(None):
            return [], []
    if region and () in scopes:
        places = region
    return [*alerts, Alert(Level.INFORMATION, alerts[0].phase if alerts else None, places)], []


def _statements(alerts: list[Alert]) -> tuple[Statement, ...]:
    """Group the alerts into one statement for each level and status."""
    is_end = any(alert.phase is Phase.END for alert in alerts)
    has_all_clear = any(alert.all_levels and not alert.areas for alert in alerts)
    merged: dict[tuple[Level | None, Status], dict[str, None]] = {}
    everywhere: dict[tuple[Level | None, Status], None] = {}
    for alert in alerts:
        status = _STATUS.get(alert.phase or Phase.INITIAL, Status.IN_EFFECT)
        # The US centres cancel in their codes what their words end.
        if alert.closes and is_end and (alert.quote.startswith("/") or "CANCELLING" in alert.quote):
            status = Status.ENDED
        level = None if alert.all_levels or (alert.closes and has_all_clear) else alert.level
        merged.setdefault((level, status), {}).update(dict.fromkeys(alert.areas))
        if alert.everywhere and not alert.areas:
            everywhere[level, status] = None
    for (level, status), areas in list(merged.items()):
        ended = merged.get((level, Status.ENDED))
        if status is Status.CANCELLED and ended is not None and ended == areas:
            del merged[level, status]
    beyond = (Statement(*key) for key in everywhere if merged.get(key))
    return (*(Statement(*key, tuple(areas)) for key, areas in merged.items()), *beyond)


def _level(alerts: list[Alert]) -> Level | None:
    threats = [alert for alert in alerts if alert.threatens]
    ends = [alert for alert in alerts if alert.closes]
    levels = {alert.level for alert in threats or ends or alerts}
    return next((level for level in Level if level in levels), None)


def _phase(alerts: list[Alert], number: int | None, prose: str) -> Phase | None:
    """Return the phase. A message ends an event only if it leaves no watch or advisory."""
    italian = _italian_phase(prose)
    if italian and not (italian in CLOSING and any(alert.threatens for alert in alerts)):
        return italian
    phases = {a.phase for a in alerts if a.level is not Level.INFORMATION}
    phases = phases or {alert.phase for alert in alerts}
    if not phases:
        return None
    if phases <= {*CLOSING}:
        return Phase.END if Phase.END in phases else Phase.CANCELLATION
    if phases == {Phase.INITIAL} or (phases <= {Phase.INITIAL, None} and (number or 1) == 1):
        return Phase.INITIAL
    return Phase.ONGOING


def _italian_phase(prose: str) -> Phase | None:
    found = _ITALIAN.search(prose, 0, 300)
    return phase_named(found[1]) if found else None


def _lists_all_places(alerts: list[Alert], prose: str, product: Product) -> bool:
    """Return whether every place is listed. Only the PTWC's closing `$$` shows that."""
    threats = [alert for alert in alerts if alert.threatens]
    if not threats or "$$" not in prose[-40:] or "?" in prose:
        return False
    if product.places:
        return True
    # Its first forecasts cover only the coasts nearby, and say so.
    if not product.sea or "NOT YET BEEN COMPUTED" in prose:
        return False
    lists = [alert.areas for alert in alerts if alert.quote.startswith("TSUNAMI WAVES")]
    is_read = len(lists) == prose.count(" COASTS OF") and all(lists)
    is_known = all(is_place(name) for names in lists for name in names)
    return (
        is_read and is_known and any(a.areas for a in threats) and bool(_ALL_LISTED.search(prose))
    )
