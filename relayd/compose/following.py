"""Drafts an event's next message from the journal: an update, end, correction or retraction."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Literal

from relayd.bulletin.model import Bulletin, Gauge, Mode, Phase, Status
from relayd.bulletin.parse import parse
from relayd.bulletin.text import mark_as_exercise
from relayd.compose.content import (
    MAX_NUMBER,
    OtherAlert,
    Request,
    Words,
    merged_gauges,
    states_after,
)
from relayd.compose.drafting import Draft, draft
from relayd.compose.levels import CLOSING, Area, Levels, plain
from relayd.compose.products import ProductText, national_retraction, provider_as_read
from relayd.compose.writing import load_words, misread, render, with_sections
from relayd.config.drafting import DraftingSettings
from relayd.config.products import ProductSettings
from relayd.dispatch.accept.prepare import bulletin_of
from relayd.dispatch.events import entries_of_event, event_from, named_message, other_events
from relayd.dispatch.products import is_national, product_name
from relayd.errors import InputError
from relayd.events.event import Event
from relayd.events.model import THREATS, EventMessage, Facts
from relayd.events.states import States
from relayd.journal.records import Entry
from relayd.journal.tables import Reader
from relayd.printable import some_of

Action = Literal["update", "end", "cancel", "correct", "retract"]
MAX_REASON = 500

_PHASES = {"update": Phase.ONGOING, "end": Phase.END, "cancel": Phase.CANCELLATION}


@dataclass(frozen=True)
class History:
    entry: Entry  # the message that was named; if the event was, its newest
    entries: dict[str, Entry]  # of each version of the event's messages, the newest first
    event: Event
    other_events: tuple[Event, ...]  # the recent ones of the same mode

    def bulletin(self, id: str) -> Bulletin:
        """Read a message's text, in the mode that it was sent in. The officer may have set that."""
        entry = self.entries[id]
        return replace(bulletin_of(entry), mode=entry.mode)

    def last_number(self, series: str) -> int | None:
        """Return the highest number of a series and the other products. A withdrawn one counts."""
        both = series, *self._other_products(series)
        numbers = (each.number for each in self.event.messages if each.series in both)
        return max(filter(None, numbers), default=None)

    def basis(
        self, messages: Sequence[EventMessage], up_to: int | None = None
    ) -> tuple[list[EventMessage], States]:
        """Return the messages and the states that a draft goes on from, given those of its series.

        A product may have been sent alone, or edited. So the other products count too, `up_to` a
        number, and each place starts at the gravest level that any of them has given it.
        """
        series, numbers = messages[0].series, {each.number for each in messages}
        others = [
            each
            for name in self._other_products(series)
            for each in self.event.series.get(name, ())
            if up_to is None or (each.number or 0) <= up_to
        ]
        of_each = replace(self.event, messages=(*messages, *others)).states
        states = dict(of_each[series])
        for place, state in (pair for its in of_each.values() for pair in its.items()):
            if state.gravity > (states[place].gravity if place in states else 0):
                states[place] = state
        alone = [each for each in others if each.number not in numbers and up_to is None]
        both = sorted((*messages, *alone), key=lambda each: each.number or 0)
        return both if alone else list(messages), states

    def _other_products(self, series: str) -> set[str]:
        ours = {each.series for each in self.entries.values() if product_name(each)}
        return ours - {series} if series in ours else set()

    def other_alerts(self, series: tuple[str, ...], keys: set[str]) -> tuple[OtherAlert, ...]:
        """Return the alerts for these countries in other events, and in other series than these."""
        found = []
        for event in (self.event, *self.other_events):
            for name, states in event.states.items():
                if event is self.event and name in series:
                    continue
                facts = event.series[name][-1].facts
                origin = facts.earthquake.origin_time if facts.earthquake else None
                for level in THREATS:
                    names = [
                        state.country
                        for (key, point), state in states.items()
                        if state.gravity and state.level is level and not (point or state.assumed)
                        if key in keys or "" in keys or not key
                    ]
                    if names and keys:
                        listed = tuple(sorted(filter(None, names)))
                        found.append(OtherAlert(level, listed, origin, facts.provider))
        return tuple(dict.fromkeys(found))


def closed_in(levels: Levels) -> set[str]:
    """The keys of the countries whose alert a draft ends or cancels."""
    return {key for key, area in levels.areas.items() if area.level in THREATS and not area.gravity}


def read_history(tx: Reader, id: str, now: datetime) -> History:
    """Read an event's history. `id` is that of a message or of an event, or `last`."""
    event = event_from(sent := entries_of_event(tx, id))
    versions = {each.id for each in event.messages}
    entries = {each.id: each for each in sent if each.id in versions}
    entry = next(iter(entries.values()))
    if id not in (event.id, "last"):
        entry = named_message(tx, id)
    elif id == "last" and (newest := tx.entry(id)).notice:
        raise InputError(f"`last` is the forwarded fax {newest.id}; give the id of a bulletin")
    return History(entry, entries, event, tuple(other_events(tx, entry, now)))


def next_message(
    settings: DraftingSettings,
    centre: str,
    history: History,
    action: Action,
    request: Request,
    now: datetime,
    products: Sequence[ProductSettings] = (),
) -> Draft:
    """Draft the event's next message. `request` holds what is new; `centre` is our own name."""
    event, entry = history.event, history.entry
    if action == "retract":
        return retraction(settings, centre, history, now, products=products)
    if action == "correct":
        _check_stands(history, "correct")
        if entry.relayed or entry.retracts:
            what = "another centre's message" if entry.relayed else "a retraction"
            raise InputError(f"{entry.id} is {what}, so no correction is drafted; send an update")
        if is_national(entry.series):
            entry = _twin(history, entry) or entry
        series, messages = entry.series, event.series[entry.series]
        # A message stands as its last correction left it.
        versions = event.versions(entry.id)
        last = max(n for n, each in enumerate(messages) if each in versions)
        messages = messages[: last + 1]
    else:
        series = _own_series(history) or entry.series
        messages = event.series.get(series, [])
    if not messages:
        raise InputError(f"every message of {event.id} is withdrawn; draft a new event")

    is_ours = not all(history.entries[each.id].relayed or each.retracts for each in messages)
    said, states = history.basis(messages, (entry.number or 0) if action == "correct" else None)
    bulletins = [history.bulletin(each.id) for each in said]
    previous = _summary(said, bulletins)
    number = history.last_number(series)
    notes = []
    if action == "correct":
        # Only a level can reopen what the message closed. A new magnitude does not.
        keeps = previous.phase is Phase.INITIAL or (
            previous.phase in CLOSING and not request.levels
        )
        request = replace(
            request,
            phase=request.phase or (previous.phase if keeps else Phase.ONGOING),
            number=request.number or previous.number,
            corrects=messages[-1].id,
        )
        if messages[-1] is not event.series[series][-1]:
            notes.append("later messages have followed this one, and their levels stay")
    elif is_ours:
        request = replace(request, phase=_PHASES[action])
        previous = replace(previous, number=number or len(messages))
    elif action == "update" and any(history.entries[each.id].relayed for each in messages):
        request = replace(request, phase=Phase.INITIAL)
        previous = replace(previous, provider=None, number=None)
        notes.append(
            "the event's messages are another centre's, so this draft is our own first message"
        )
    else:
        raise InputError(
            f"{event.id} has no message of our own that is still valid, so there is none to "
            f"{action}"
        )
    notes += _about_assumed(states)
    if action in ("end", "cancel") and not any(state.gravity for state in states.values()):
        notes.append("relayd knows of no watch or advisory that is in effect in this event")
    provider = request.provider or previous.provider or centre
    provider = centre if plain(centre) == provider else provider  # with its accents
    if products and not request.provider and provider == provider_as_read(centre, now):
        provider = centre  # and not the short name under which relayd knows it
    earlier = tuple(bulletins) if is_ours else ()
    request = replace(request, previous=previous, states=states, provider=provider, earlier=earlier)
    both = _with_twins(history, series)
    drafted = draft(
        settings,
        request,
        now,
        lambda levels: history.other_alerts(both, closed_in(levels)),
        products,
    )
    drafted = replace(drafted, revision=event.revision)
    send = send_national = {"event": event.id}
    if drafted.products:
        twins = _by_product(history, entry, products) if action == "correct" else {}
        sends = {name: {"correct": twin.id} for name, twin in twins.items()}
        texts = [each | sends.get(each["product"], send) for each in drafted.products]
        drafted = replace(drafted, products=texts)
        send = sends.get(texts[0]["product"], send)
        twin = _twin(history, entry) if action == "correct" else None
        send_national = {"correct": twin.id} if twin else send_national
    elif action == "correct":
        send = {"correct": entry.id}
        if is_national(series):  # the centre sends no other
            return replace(drafted, text=drafted.national or drafted.text, national=None, send=send)
        send_national = {"correct": twin.id} if (twin := _twin(history, entry)) else send_national
    return replace(drafted, notes=(*notes, *drafted.notes), send=send, send_national=send_national)


def retraction(
    settings: DraftingSettings,
    centre: str,
    history: History,
    now: datetime,
    reason: str | None = None,
    products: Sequence[ProductSettings] = (),
    only: str | None = None,
) -> Draft:
    """Draft the withdrawal of `history.entry`, and of the same message in the other `products`.

    Each says what holds without that message. `only` names the one product to withdraw it in.
    """
    _check_stands(history, "withdraw")
    if len(plain(reason or "")) > MAX_REASON:
        raise InputError(f"the reason is over {MAX_REASON} characters; shorten it")
    own = product_name(history.entry)
    twins = _by_product(history, history.entry, products)
    if only:
        if only not in twins:
            raise InputError(f"the product {only} has not had this message; name another")
        twins = {only: twins[only]}
    elif own not in twins:
        return _withdrawal(settings, centre, history, now, reason)
    series = tuple(each.series for each in twins.values())
    drafts = [
        _withdrawal(settings, centre, replace(history, entry=twin), now, reason, product, series)
        for product in sorted(products, key=lambda each: each.name != own)
        if (twin := twins.get(product.name))
    ]
    notes = tuple(dict.fromkeys(note for each in drafts for note in each.notes))
    return replace(drafts[0], notes=notes, products=[each.products[0] for each in drafts])


def _withdrawal(
    settings: DraftingSettings,
    centre: str,
    history: History,
    now: datetime,
    reason: str | None,
    product: ProductSettings | None = None,
    together: tuple[str, ...] = (),
) -> Draft:
    """Draft one series' retraction. `together` are all the series that withdraw this message."""
    event, entry = history.event, history.entry
    mistake, series = history.bulletin(entry.id), entry.series
    blank = EventMessage("", 0, now, series, Facts(), retracts=entry.id)
    without = event.with_message(blank)
    restored = without.states[series]
    # It must neither state nor cancel a level that relayd has only assumed.
    unknown = [s for (_, point), s in restored.items() if s.assumed and s.gravity and not point]
    silent = {each.place[0] for each in unknown} | ({""} if unknown else set())
    current, known = (
        {p: s for p, s in states.items() if not s.assumed and p[0] not in silent}
        for states in (event.states[series], restored)
    )
    levels, withdrawn = _restoring(current, known, entry.relayed)
    sections = levels.sections(Phase.ONGOING)

    notes = []
    standing = event.series[series]
    position = [each.id for each in standing].index(entry.id)
    if later := [each for each in standing[position:] if each.id not in without.withdrawn]:
        notes.append(f"these later messages stay in effect: {', '.join(m.id for m in later)}")
    if event.versions(entry.id)[1:]:
        notes.append("this message has been corrected, and all its versions are withdrawn")
    if mistake.phase in (Phase.END, Phase.CANCELLATION) and not restored:
        notes.append("the journal has no alert that this message ended; add any that is in effect")
    twin = _twin(history, entry)
    if twin and twin.series not in together:
        notes.append(f"{twin.id} is the same message in the other product; retract that too")
    # Whoever reads that the national product is withdrawn must not take that for both.
    national = is_national(series) and not entry.relayed
    both = together or ((series, twin.series) if twin and not national else (series,))
    others = history.other_alerts(both, withdrawn)
    if others or entry.relayed or any(each.phase is not Phase.CANCELLATION for each in sections):
        settings = with_sections(settings, "retraction", notes)
    earlier = next(filter(None, (m.facts.earthquake for m in without.series[series][::-1])), None)
    number = min((history.last_number(series) or 1) + 1, MAX_NUMBER)
    send = {"retracts": entry.id}
    if product and product.language:
        quake, why = earlier or mistake.earthquake, " ".join((reason or "").split()) or None
        try:
            own = national_retraction(
                settings, product, mistake, number, sections, quake, centre, why, now
            )
        except InputError as error:
            notes.append(f"product {product.name}: this retraction is in English: {error}")
        else:
            texts: list[ProductText] = [own | send]
            return Draft(own["text"], tuple(notes), send, revision=event.revision, products=texts)
    text = render(
        settings,
        "retraction",
        mistake=mistake,
        relayed=entry.relayed,
        national=national,
        words=_national_words(settings, notes) if national else None,
        unchanged=[each.name for each in unknown],
        provider=plain(centre if entry.relayed else mistake.provider or centre),
        time=now,
        number=None if entry.relayed else number,
        sections=sections,
        others=others,
        earthquake=earlier or mistake.earthquake,
        restored=earlier is not None,
        reason=plain(reason or "") or None,
    )
    if entry.mode is Mode.EXERCISE:
        text = mark_as_exercise(text)
    read = parse(text.encode(), now)
    after = states_after(restored, read, now)
    added = [s.name for p, s in after.items() if s.gravity and (p[0], "") not in restored]
    if wrong := misread(replace(levels, points={}), restored, read) + added:
        notes.append(
            f"relayd reads this text differently from what is meant for {', '.join(wrong[:10])}; "
            "check what it says of those places"
        )
    texts = [{"product": product.name, "text": text, **send}] if product else []
    return Draft(text, tuple(notes), send, revision=event.revision, products=texts)


def _national_words(settings: DraftingSettings, notes: list[str]) -> Words | None:
    """Return the words of the national product. A fault in them never holds up a retraction."""
    try:
        return load_words(settings.national.language) if settings.national else None
    except InputError as error:
        notes.append(f"this retraction is in English only: {error}")
        return None


def _about_assumed(states: States) -> list[str]:
    """Warn where a draft would state what relayd has only assumed."""
    names = [
        each.name for each in states.values() if each.assumed and each.gravity and not each.point
    ]
    said = f"relayd has only assumed the level of {some_of(names, 10)}, and this draft states it"
    return [f"{said}; check it"] if names else []


def _restoring(current: States, restored: States, relayed: bool) -> tuple[Levels, set[str]]:
    """What a retraction says, and the countries that it leaves without the alert that they had."""
    levels = Levels.of_states(restored.values())
    had = {key: state for (key, point), state in current.items() if not point and state.gravity}
    areas = {key: area for key, area in levels.areas.items() if area.gravity or key in had}
    withdrawn = {key for key in had if not (key in areas and areas[key].gravity)}
    # To withdraw our copy of another centre's alert is not to cancel that alert.
    for key in () if relayed else had.keys() - areas.keys():
        # A cancellation that names no area would be taken to cover those that remain.
        if key or not any(area.gravity for area in areas.values()):
            areas[key] = Area(had[key].country, had[key].level, Status.CANCELLED)
    if "" in areas and areas[""].gravity:  # nor can one be told from an alert that names none
        areas = {k: a for k, a in areas.items() if a.gravity or a.level not in THREATS}
    return replace(levels, areas=areas), withdrawn


def _check_stands(history: History, verb: str) -> None:
    if by := history.event.withdrawn.get(id := history.entry.id):
        raise InputError(f"{id} was withdrawn by {by}; there is nothing to {verb}")


def _own_series(history: History) -> str | None:
    """Return the series to continue: the named message's, or else the newest of our own.

    The national product is drafted from the international one, so that comes first.
    """
    entries = (history.entry, *history.entries.values())
    ours = (each.series for each in entries if not (each.relayed or each.retracts))
    return min(ours, key=is_national, default=None)


def _with_twins(history: History, series: str) -> tuple[str, ...]:
    """A series, and the other products that go with it."""
    provider = series.rpartition("|")[0]
    twins = (s for s in history.event.series if is_national(s) and s.startswith(f"{provider}|"))
    return series, *twins, *(each.series for each in history.entries.values() if product_name(each))


def _by_product(
    history: History, entry: Entry, products: Sequence[ProductSettings]
) -> dict[str, Entry]:
    """Return the newest version of a message in each product that has had it, by the product.

    A message that was sent as no product counts for the first product of its kind.
    """
    kinds = {bool(each.language): each.name for each in reversed(products)}
    names, found = {each.name for each in products}, dict[str, Entry]()
    for each in (entry, *history.entries.values()):
        is_same = each.number == entry.number and (each is entry or each.number is not None)
        is_same &= bool(each.retracts) == bool(entry.retracts) and not each.relayed
        name = product_name(each) or kinds.get(is_national(each.series), "")
        if is_same and name in names and each.id not in history.event.withdrawn:
            found.setdefault(name, each)
    return found


def _twin(history: History, entry: Entry) -> Entry | None:
    """The message that was drafted with this one: its national product, or the reverse."""
    twins = (
        each
        for each in history.entries.values()
        if each.number == entry.number
        and is_national(each.series) != is_national(entry.series)
        and not (each.relayed or entry.relayed or each.retracts)
        and each.id not in history.event.withdrawn
    )
    return next(twins, None)


def _summary(messages: list[EventMessage], bulletins: list[Bulletin]) -> Bulletin:
    """The last of these messages, with the newest parameters and all the gauge readings."""
    gauges: tuple[Gauge, ...] = ()
    quake = provider = None
    for message, bulletin in zip(messages, bulletins, strict=True):
        if not message.retracts:
            # A correction gives the whole list again, so that it can take a reading out.
            is_whole = message.corrects and bulletin.gauges and message.series == messages[0].series
            gauges = merged_gauges((*(() if is_whole else gauges), *bulletin.gauges))
            quake, provider = bulletin.earthquake or quake, bulletin.provider or provider
    return replace(bulletin, gauges=gauges, earthquake=quake, provider=provider)
