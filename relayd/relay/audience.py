"""Chooses who gets a relayed text: those whom the rules name, less those who have it."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from relayd.alarms.unclaimed import in_words, unclaimed
from relayd.bulletin.heading import Heading
from relayd.bulletin.model import Level, Phase
from relayd.channels.base import Attachment
from relayd.channels.gts import SPEC as GTS
from relayd.channels.gts.settings import Endpoint, GtsSettings
from relayd.clock import iso
from relayd.config.relay import Rule
from relayd.config.settings import Config
from relayd.dispatch.accept.audience import NobodyError
from relayd.dispatch.accept.events import candidate_events
from relayd.dispatch.accept.prepare import read, read_submission
from relayd.dispatch.active import Target, target
from relayd.dispatch.events import as_event_message, load_event, withdrawn_by
from relayd.dispatch.ringing import to_ring
from relayd.dispatch.setup import Setup
from relayd.dispatch.submission import Audience, Joined, Notice, Prepared, Submission
from relayd.errors import InputError
from relayd.events.event import Event
from relayd.events.model import LevelChange
from relayd.journal import arrivals
from relayd.journal.arrivals import Arrival
from relayd.journal.records import OPEN, Entry, State
from relayd.journal.tables import Reader
from relayd.relay import rules
from relayd.relay.copies import copy_of_entry, repeats
from relayd.relay.extract import has_sign
from relayd.relay.rules import Situation
from relayd.relay.trust import is_among
from relayd.roster.model import Contact

MEMORY = timedelta(days=2)  # the longest series of messages have lasted a day

_SETTLED = (*OPEN, State.DELIVERED, State.SUPERSEDED, State.CANCELLED)  # these need no second copy
_NO_SIGN = (
    "nothing shows that it is a bulletin, so you must decide whether it goes by the rules that "
    "name a level or a place"
)

Notes = Mapping[Contact, Sequence[str]]  # recipients, with the covering notes of each


@dataclass(frozen=True)
class Routing(Audience):
    """The audience of an arrival, and why others do not get it."""

    echo: bool = False  # it is a copy of our own bulletin, come back
    withheld: str = ""  # why a person must decide for further recipients
    unclaimed: str = ""  # names the alerted forecast points that belong to no recipient


def everyone(setup: Setup) -> list[Contact]:
    """Return every address of the roster and the config that gets deliveries."""
    listed = (*setup.roster.contacts, *setup.targets())
    return [contact for contact in listed if setup.can_send(contact)]


def gateways_to(config: Config, is_source: Callable[[Endpoint], bool]) -> list[str]:
    """Return the names of our GTS gateways that lead back to a source, by their endpoints."""
    gateways = gts.gateways if (gts := config.of(GTS)) else ()
    return [each.name for each in gateways if any(map(is_source, each.endpoints))]


def read_arrival(
    arrival: Arrival,
    setup: Setup,
    now: datetime,
    whole: bytes = b"",
    actor: str = "",
    levels: Mapping[str, LevelChange] | None = None,
) -> Prepared:
    """Read an arrival as a message. `whole` is all that has come of a segment's bulletin."""
    submission = Submission(
        arrival.raw,
        source=f"relay {arrival.source}",
        actor=actor,
        ts0=arrival.at,
        mode=read(whole, now).mode if whole else None,
        context=whole or None,
        relayed=True,
        levels=levels or {},
    )
    return read_submission(submission, setup, now)


def route(
    tx: Reader,
    joined: Joined,
    arrival: Arrival,
    released: bool = False,
    chosen: Sequence[Contact] | None = None,
) -> Routing:
    """Choose who gets an arrival. If a person has `released` it, `chosen` may replace the rules."""
    setup, bulletin, recent = joined.setup, joined.bulletin, _recent(tx, joined)
    originals = [entry for entry in recent if repeats(tx, joined, entry)]
    if chosen is not None:
        return _not_served(tx, dict.fromkeys(chosen, ()), originals, arrival.way_back)
    for entry in originals:
        if _is_echo(entry, bulletin.heading, setup.config.of(GTS)):
            return Routing(copy_of=entry, echo=True)

    situation, listed = _situation(joined), everyone(setup)
    named = rules.recipients(setup.rules, arrival.source, situation, listed)
    found = _not_served(tx, _followers(tx, joined, recent) | named, originals, arrival.way_back)
    if arrival.kind == "mail" and not released and not has_sign(bulletin):
        plain = [rule for rule in setup.rules if not _asks_level_or_place(rule)]
        doubtful = named.keys() - rules.recipients(plain, arrival.source, situation, listed)
        sure = {target(each) for each in found.contacts if each not in doubtful}
        contacts = tuple(each for each in found.contacts if target(each) in sure)
        if contacts != found.contacts:
            covering = {to: notes for to, notes in found.covering.items() if to in sure}
            found = replace(found, contacts=contacts, covering=covering, withheld=_NO_SIGN)
    found = _with_calls(tx, joined, found)
    missed = unclaimed(setup, situation.after.states) if listed and bulletin.is_alert else []
    return replace(found, unclaimed=in_words(missed)) if missed else found


def route_fax(tx: Reader, joined: Joined, arrival: Arrival) -> Routing:
    """Choose who gets a marked fax. relayd cannot tell that it is a copy of anything."""
    setup = joined.setup
    named = rules.recipients(setup.rules, arrival.source, _situation(joined), everyone(setup))
    notes = _followers(tx, joined, _recent(tx, joined)) | named
    return _with_calls(tx, joined, _not_served(tx, notes, (), ()))


def with_rules(pasted: Submission) -> Submission:
    """Address a text that a person has handed in to those who would get it from any source."""
    return replace(pasted, relayed=True, route=_route_pasted)


def _route_pasted(tx: Reader, joined: Joined) -> Audience:
    setup, pasted, recent = joined.setup, joined.submission, _recent(tx, joined)
    if not (setup.rules and (listed := everyone(setup))):
        raise InputError("--by-rules: there is no rule, or no address; add [[relay.rules]]")
    named = rules.recipients(setup.rules, None, _situation(joined), listed)
    if not (notes := _followers(tx, joined, recent) | named):
        raise NobodyError("no rule gives this text to anyone; use --group in place of --by-rules")
    anew = pasted.again or pasted.original
    originals = [] if anew else [entry for entry in recent if repeats(tx, joined, entry)]
    found = _with_calls(tx, joined, _not_served(tx, notes, originals, ()))
    if found.copy_of and not found.contacts:
        reason = f"everybody whom the rules name has been sent this text as {found.copy_of.id}"
        raise NobodyError(f"{fate_of(tx, found.copy_of) or reason}; --again sends it anew")
    return found


def fax_submission(
    setup: Setup, arrival: Arrival, tiff: bytes, groups: Sequence[str] = (), actor: str = ""
) -> Submission:
    """Address a fax without levels to `groups`, or else to its source's, but not to its sender."""
    if not tiff:
        raise InputError("its pages could not be kept; send them on from the fax server")
    servers = setup.config.relay.fax_servers if setup.config.relay else ()
    groups = groups or [g for each in servers if each.name == arrival.source for g in each.groups]
    listed = rules.addressees(groups, ("fax",), everyone(setup)) if groups else []
    contacts = [each for each in listed if not is_among(arrival.way_back, [each.address])]
    if not contacts:
        raise InputError("its groups have no fax number to send it to; name another group")
    return Submission(
        f"{arrival.title} at {iso(arrival.at)}.\nIts pages follow unchanged.\n".encode(),
        source=f"relay {arrival.source}",
        actor=actor,
        ts0=arrival.at,
        contacts=tuple(contacts),
        again=True,
        notice=Notice(arrival.title, attachments=(Attachment("fax.tif", "image/tiff", tiff),)),
    )


def fate_of(tx: Reader, original: Entry) -> str:
    """Say why the original of a copy did not go out as planned; empty if it did, or still may."""
    states = {row["state"] for row in tx.outline(original.id)}
    if by := withdrawn_by(tx, original):
        return f"it is a copy of {original.id}, which was withdrawn by {by}"
    # A suspended address has a cancelled delivery too.
    if State.CANCELLED in states and tx.audit(bulletin=original.id, kind="cancel", limit=1):
        return f"it is a copy of {original.id}, which was cancelled"
    if states.isdisjoint((*OPEN, State.DELIVERED)):
        return f"it is a copy of {original.id}, which reached nobody"
    return ""


def _asks_level_or_place(rule: Rule) -> bool:
    return bool(rule.levels or rule.countries or rule.forecast_points or rule.own_coast)


def _situation(joined: Joined) -> Situation:
    assert joined.event is not None, "only a notice has no event"
    event = joined.event
    if (id := joined.entry.resends) and event.reading(id):
        event = as_far_as(event, id)
    elif id:  # the rules judge it by its own words, as they did the first time
        event = event.with_message(replace(as_event_message(joined.entry), resends=None))
    return Situation(joined.bulletin, event, joined.setup.coasts)


def as_far_as(event: Event, id: str) -> Event:
    """Return an event without the messages after one, but with all that officers have ruled."""
    count = [each.id for each in event.messages].index(id) + 1
    return replace(event, messages=event.messages[:count])


def _recent(tx: Reader, joined: Joined) -> list[Entry]:
    """Return the bulletins that a text may repeat or follow, oldest first."""
    return tx.entries(since=joined.entry.accepted_at - _memory(joined.setup), notice=False)[::-1]


def _memory(setup: Setup) -> timedelta:
    return max(MEMORY, timedelta(seconds=setup.config.relay.max_age if setup.config.relay else 0))


def _not_served(
    tx: Reader, notes: Notes, originals: Sequence[Entry], way_back: Sequence[str]
) -> Routing:
    """Leave out those who have the text from one of `originals`, and the ways to its sources."""
    copies = [each for entry in originals for each in arrivals.of_bulletin(tx, entry.id)]
    way_back = [*way_back, *(name for each in copies if each.trusted for name in each.way_back)]
    back, tried = {name.casefold() for name in way_back}, _targets(tx, originals)
    # A delivery that failed or expired serves nobody. What a person has stopped stays stopped.
    withdrawn = [entry for entry in originals if withdrawn_by(tx, entry)]
    served = _targets(tx, originals, _SETTLED) | _targets(tx, withdrawn)
    contacts = tuple(
        each
        for each in notes
        # A faulty cell of the roster has failed on the record once, and would only fail again.
        if target(each) not in (tried if each.problem else served)
        and each.address.casefold() not in back
    )
    covering: dict[Target, tuple[str, ...]] = {}
    for contact in filter(notes.get, contacts):
        known = covering.get(target(contact), ())
        covering[target(contact)] = tuple(dict.fromkeys((*known, *notes[contact])))
    earlier = (each for entry in originals if tried - served for each in tx.deliveries(entry.id))
    may_have_it = {target(each) for each in earlier if each.possible_duplicate}
    # Name one that went out, if any did.
    original = min(originals, key=lambda entry: bool(fate_of(tx, entry)), default=None)
    return Routing(contacts, covering, original, may_have_it)


def _with_calls(tx: Reader, joined: Joined, found: Routing) -> Routing:
    """Leave out the telephones that need not ring, so that they do not pass for an audience.

    News of an event is accepted even if it rings nobody, because it may stop calls.
    """
    if joined.follows_another and not found.copy_of:
        return found
    is_asked = joined.submission.asks_for_calls
    left = to_ring(tx, joined.setup, joined.entry, joined.event, found.contacts, is_asked)
    return replace(found, contacts=tuple(left.contacts))


def _is_echo(entry: Entry, heading: Heading | None, gts: GtsSettings | None) -> bool:
    """Return whether we issued this on the GTS, and did not only pass it on by hand."""
    if entry.relayed or heading is None or gts is None:
        return False
    return heading.cccc == gts.centre and entry.bare_heading == str(heading.bare)


def _followers(tx: Reader, joined: Joined, recent: Sequence[Entry]) -> dict[Contact, list[str]]:
    """Return those who are owed this text because of an earlier one, whatever the rules say."""
    # In doubt a message starts a new event, and that must not keep an end from anyone.
    events = {joined.entry.event_id, *candidate_events(tx, joined.entry, _memory(joined.setup))}
    followed = _targets(tx, [entry for entry in recent if _follows(tx, joined, entry, events)])
    return {each: [] for each in everyone(joined.setup) if target(each) in followed}


def _follows(tx: Reader, joined: Joined, entry: Entry, events: Collection[str | None]) -> bool:
    """Return whether those for whom `entry` was meant are owed the new text.

    `events` are the ids of all the events that the new text may be about.
    """
    if not entry.relayed:
        return False
    bulletin, copy, old = joined.bulletin, copy_of_entry(joined.entry), copy_of_entry(entry)
    if copy.heading and old.heading and copy.heading.bare == old.heading.bare:
        # A correction or the rest of a fragment. A cut may have taken a drill's mark with it.
        return entry.mode is bulletin.mode or copy.words.startswith(old.words)
    if entry.mode is not bulletin.mode or entry.level is Level.INFORMATION:
        return False
    if bulletin.cap and joined.before and joined.before.messages:
        return entry.event_id == joined.before.id  # its references say which are meant
    if entry.event_id in events:
        return True
    if (entry.event and bulletin.event) or bulletin.phase in (Phase.INITIAL, None):
        return False
    # One of the two does not name its earthquake, so go by who issued them.
    if bulletin.cap or (entry.event and bulletin.provider):
        providers = {each.facts.provider for each in load_event(tx, entry.id).messages}
        return bulletin.provider in providers - {None}
    if copy.heading and old.heading:
        return copy.heading.cccc == old.heading.cccc
    return bulletin.phase in (Phase.END, Phase.CANCELLATION)


def _targets(tx: Reader, entries: Iterable[Entry], states: Sequence[State] = ()) -> set[Target]:
    """Return the addresses of these entries' deliveries: all, or those in one of `states`."""
    by_event: dict[str, set[str]] = {}
    for entry in entries:
        by_event.setdefault(entry.event_id or entry.id, set()).add(entry.id)
    found: set[Target] = set()
    for event, ids in by_event.items():
        found |= tx.histories(event).sent_to(ids, states)
    return found
