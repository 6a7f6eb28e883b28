"""What is in effect now, for a copy or a page of a message that is no longer the newest."""

from dataclasses import dataclass, fields, replace
from datetime import datetime

from relayd.bulletin.countries import country_key
from relayd.bulletin.model import Level, Status
from relayd.channels.registry import spec_of
from relayd.dispatch.accept.prepare import with_additions
from relayd.dispatch.events import as_event_message, load_event, other_events
from relayd.dispatch.products import product_of
from relayd.dispatch.setup import Setup
from relayd.dispatch.supersede import are_segments
from relayd.events.changes import MOST_NAMED
from relayd.events.coasts import Coasts
from relayd.events.event import Event, named
from relayd.events.model import Alerts, EventMessage, gravity, point_key
from relayd.events.states import most_urgent
from relayd.journal.records import Delivery, Entry, Share, changed
from relayd.journal.tables import Reader
from relayd.printable import some_of


def alerts_of(tx: Reader, entry: Entry, event: Event, now: datetime) -> Alerts:
    """Return the alert states of an entry's series, and what else stands where it ends any."""
    alerts = event.alerts(as_event_message(entry), entry.level)
    own = event.states.get(entry.series, {})
    if entry.is_cover:  # a cover note has no words of its own on the other coasts
        rest = (s for s in named(own.values()) if s.gravity and s.message != entry.version_id)
        if words := [f"{each.words} for {each.name}" for each in rest if not each.of_marks]:
            stays = some_of(words, MOST_NAMED)
            alerts = replace(alerts, reading=f"{alerts.reading}. Still in effect: {stays}")
    ended = {place[0] for place, state in own.items() if state.status is not Status.IN_EFFECT}
    ended |= _lowered(event, entry.series)
    if not (ended or any(m.retracts for m in event.series.get(entry.series, ())[-1:])):
        return alerts
    others = [states for name, states in event.states.items() if name != entry.series]
    others += [each.places for each in other_events(tx, entry, now)]
    standing = [
        (place[0], state.assumed)
        for states in others
        for place, state in states.items()
        if state.gravity and not state.point
        if place[0] in ended or not (place in own and own[place].gravity)
    ]
    covered = {place[0] for place in own}
    if (product := product_of(entry)) and product.language and covered and "" not in covered:
        # A national product speaks for no other country, so it cannot be taken to clear one.
        standing = [each for each in standing if each[0] in ("", *covered)]
    keys = tuple(dict.fromkeys(key for key, _ in standing))
    known = {key for key, assumed in standing if not assumed}
    return replace(alerts, standing=keys, may_stand=tuple(k for k in keys if k not in known))


def _lowered(event: Event, series: str) -> set[str]:
    """Return the countries in which a place has gone from an alert down to information."""
    facts = [each.facts for each in event.series.get(series, ())[:-1]]
    calm = {place for place, s in event.states.get(series, {}).items() if not gravity(s.level)}
    if not (facts and calm):
        return set()
    areas = (a for f in facts for each in f.statements if gravity(each.level) for a in each.areas)
    points = (each for f in facts for each in f.points if gravity(each.level))
    alerted = {(country_key(each), "") for each in areas}
    alerted |= {(country_key(each.country or each.name), point_key(each.name)) for each in points}
    return {country for country, _ in calm & alerted}


@dataclass
class Outdated:
    """What has become of a message that is withdrawn, followed by another, or assessed anew."""

    entry: Entry  # with the alerts of now, and the note that says so
    event: Event
    newest: EventMessage
    note: str
    has_changed: bool  # whether any level or state differs from what the message left
    _coasts: tuple[Coasts, ...] = ()  # kept, since they are asked for each address

    def delivery(self, each: Delivery, setup: Setup) -> Delivery:
        """Return a delivery with its recipients' levels of now."""
        own, *others = (self._as_of_now(to, setup) for to in each.by_recipient())
        shares = (Share(*(getattr(to, key.name) for key in fields(Share))) for to in others)
        return changed(own, shared=tuple(shares))

    def _as_of_now(self, each: Delivery, setup: Setup) -> Delivery:
        rows = setup.contacts_at(each.channel, each.address)
        rows = [r for r in rows if setup.recipient_of(r) == each.recipient] if each.shared else rows
        both = self.event.places, self.event.states.get(self.entry.series, {})
        self._coasts = self._coasts or tuple(map(setup.coasts, both))
        places = [(row.country, row.points) for row in rows] or [(each.country, ())]
        now, told = (most_urgent(filter(None, (c.of(*p) for p in places))) for c in self._coasts)
        if now is None:
            return changed(each, level=None, status=None, arrival=None).with_caveats(assumed=False)
        each = changed(each, level=now.level, status=now.status, arrival=now.arrival)
        return each.with_caveats(assumed=now.assumed, other_series=not now.is_like(told))


def outdated(
    tx: Reader, entry: Entry, now: datetime, event: Event | None = None
) -> Outdated | None:
    """Return what holds in place of an entry; None if it is a notice, or its series' newest.

    `event` is needed only for an entry that is not in the journal yet.
    """
    if entry.notice:
        return None
    event = event or load_event(tx, entry.id)
    standing = event.series.get(entry.series)
    if not standing or (newest := standing[-1]).id == entry.version_id:
        return None
    its = next(iter(tx.entries(id=newest.id)), entry)
    if are_segments(entry, its) and entry.id not in event.withdrawn:
        return None
    then = Alerts.restored(entry.additions["alerts"]) if "alerts" in entry.additions else None
    present = alerts_of(tx, its, event, now)
    alerts = _with_states(then or Alerts(event.id), present, event.reading(entry.version_id))
    note = _note(entry, event, newest, alerts)
    late = {"note": note, "unsure": alerts.unclear}
    has_changed = then is None or alerts.unclear or then.says != alerts.says
    late_entry = with_additions(_with_alerts(entry, event, alerts), late=late)
    return Outdated(late_entry, event, newest, note, has_changed)


def as_of_now(tx: Reader, entry: Entry, now: datetime) -> Outdated | Entry:
    """Return an entry as it would be sent now; as `Outdated` if its recipients' levels differ."""
    if late := outdated(tx, entry, now):
        return late
    if "alerts" not in entry.additions:
        return entry
    event, then = load_event(tx, entry.id), Alerts.restored(entry.additions["alerts"])
    present = alerts_of(tx, entry, event, now)
    alerts = _with_states(then, present, present.reading)
    if alerts == then:
        return entry
    entry = _with_alerts(entry, event, alerts)
    is_same = then.says == alerts.says
    return entry if is_same else Outdated(entry, event, as_event_message(entry), "", True)


def _with_states(then: Alerts, now: Alerts, reading: str) -> Alerts:
    """Return the alerts of now, with what a message said of its place among the others."""
    own = {name: getattr(then, name) for name in ("earlier", "corrects", "retracts")}
    return replace(now, reading=reading, **own)


def _with_alerts(entry: Entry, event: Event, alerts: Alerts) -> Entry:
    """Give an entry other alerts, and a key under which the sender keeps that rendering."""
    as_of = " ".join((event.revision, *alerts.standing, "", *alerts.may_stand))
    return with_additions(entry, alerts=alerts.stored(), as_of=as_of)


def without_note(channels: set[str]) -> list[str]:
    """Warn of those among these channels on which a late copy would pass for the newest."""
    return [
        f"this is not the newest message, and the {spec_of(name).label} has no room for a note "
        "that says so: there it may be taken for what is in effect now"
        for name in sorted(channels)
        if not spec_of(name).notes
    ]


def _note(entry: Entry, event: Event, newest: EventMessage, alerts: Alerts) -> str:
    """Say first what is in effect, and then what this message is."""
    which = f"message {newest.number}" if newest.number is not None else "the message"
    which += f" of {newest.issued_at or newest.accepted_at:%H:%M UTC, %d %b %Y}"
    fate = f"This is not the newest message. The newest is {which}."
    if entry.id in event.withdrawn:
        fate = f"This message is withdrawn. The newest is {which}."
    elif event.first_version.get(entry.id) == event.first_version[newest.id]:
        fate = "This message has been corrected since. Go by the correction."
    if alerts.unclear or not alerts.level or alerts.level is Level.INFORMATION:
        return f"{fate} Read that one to know what is in effect now."
    countries: dict[str, list[str]] = {}
    for state in alerts.places:
        if not state.point and state.level is not Level.INFORMATION:
            countries.setdefault(state.words.upper(), []).append(state.country)
    highest = f"{alerts.level} {alerts.status}".removesuffix(f" {Status.IN_EFFECT}").upper()
    parts = [] if highest in countries else [highest]
    parts += [f"{words} for {some_of(names, MOST_NAMED)}" for words, names in countries.items()]
    if unknown := [s.country for s in alerts.assumed if not s.point]:
        fate += f" Read that one for {some_of(unknown, MOST_NAMED)}."
    return f"NOW: {'; '.join(parts)}. {fate}"
