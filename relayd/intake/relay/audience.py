"""The recipients of a relayed text: those of the rules, less those who have had it. Read-only."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from relayd.alarms.unclaimed import in_words, unclaimed
from relayd.bulletin.heading import Heading
from relayd.bulletin.model import Bulletin, Level, Phase
from relayd.channels.gts import SPEC as GTS
from relayd.channels.gts.settings import GtsSettings
from relayd.config.relay import Rule
from relayd.dispatch.accept import settle
from relayd.dispatch.audience import NobodyError
from relayd.dispatch.prepare import prepare, read
from relayd.dispatch.submission import Setup, Submission
from relayd.errors import InputError
from relayd.events.join import ORIGIN_REVISION
from relayd.events.model import AlertState
from relayd.intake.relay import rules
from relayd.intake.relay.bounds import has_sign
from relayd.intake.relay.copies import Copy, copy_of, is_cap_of, says_no_more
from relayd.intake.relay.rules import Situation
from relayd.intake.relay.segments import read_as_part
from relayd.journal import arrivals
from relayd.journal.arrivals import Arrival
from relayd.journal.records import Entry
from relayd.journal.tables import Reader
from relayd.roster.model import Contact

MEMORY = timedelta(days=2)  # the longest series of messages have lasted a day
# Without a time in its text or heading, the same words may be tomorrow's test.
UNDATED_MEMORY = timedelta(hours=3)  # WMO-No. 386, II 2.11.2

_NO_SIGN = (
    "nothing shows that it is a bulletin, so rules with a condition on level or place wait for you"
)

Target = tuple[str, str]


@dataclass(frozen=True)
class Audience:
    submission: Submission  # with the contacts, which include gateways, and their covering notes
    original: Entry | None  # the first entry that said all that this text says
    echo: bool = False  # the original is our own bulletin, come back
    withheld: str = ""  # why a person must decide for further recipients
    unclaimed: str = ""  # names the alerted forecast points that belong to no recipient

    @property
    def contacts(self) -> tuple[Contact, ...]:
        return self.submission.contacts or ()


def everyone(setup: Setup) -> list[Contact]:
    listed = (*setup.roster.contacts, *setup.targets())
    return [contact for contact in listed if contact.channel in setup.channels]


def audience(
    tx: Reader,
    setup: Setup,
    arrival: Arrival,
    now: datetime,
    whole: bytes = b"",
    chosen: Sequence[Contact] | None = None,
    released_by: str | None = None,
) -> Audience:
    """`whole` is all that has come of a segment's bulletin. `chosen` stands in for the rules."""
    bulletin = read_as_part(arrival, whole, now)
    wanted = Submission(
        arrival.raw,
        source=f"relay {arrival.source}",
        actor=released_by or "",
        ts0=arrival.at,
        contacts=(),
        mode=bulletin.mode if whole else None,
        context=whole or None,
        again=True,  # copies are told apart here, address by address
        relayed=True,
    )
    originals = _originals(tx, setup, arrival.raw, bulletin, now)
    for entry in originals:
        if chosen is None and _is_echo(entry, bulletin.heading, setup.config.of(GTS)):
            return Audience(wanted, entry, echo=True)

    notes: dict[Contact, list[str]] = {contact: [] for contact in chosen or ()}
    doubtful: set[Contact] = set()
    missed: list[AlertState] = []
    if chosen is None and (listed := everyone(setup)):
        situation = _situation(tx, setup, wanted, bulletin, now)
        notes = rules.recipients(_rules(setup), arrival.source, situation, listed)
        if arrival.kind == "mail" and released_by is None and not has_sign(bulletin):
            plain = [rule for rule in _rules(setup) if not _asks_level_or_place(rule)]
            doubtful = notes.keys() - rules.recipients(plain, arrival.source, situation, listed)
        notes = {c: [] for c in _followers(tx, setup, arrival.raw, situation, now)} | notes
        missed = unclaimed(setup, situation.after.states) if bulletin.is_alert else []
    left = _not_served(tx, notes, originals, arrival.way_back)
    sure = {_target(contact) for contact in left if contact not in doubtful}
    contacts = [contact for contact in left if _target(contact) in sure]
    return Audience(
        _addressed(wanted, contacts, notes),
        originals[0] if originals else None,
        withheld=_NO_SIGN if len(contacts) < len(left) else "",
        unclaimed=in_words(missed) if missed else "",
    )


def by_rules(tx: Reader, setup: Setup, pasted: Submission, now: datetime) -> Submission:
    """A text that a person has handed in, for those who would get it from any source."""
    if not (_rules(setup) and (listed := everyone(setup))):
        raise InputError("--by-rules: there is no rule, or no address; add [[relay.rules]]")
    pasted, bulletin = replace(pasted, relayed=True), read(pasted.raw, now)
    bulletin = replace(bulletin, mode=pasted.mode or bulletin.mode)
    situation = _situation(tx, setup, pasted, bulletin, now)
    notes = rules.recipients(_rules(setup), None, situation, listed)
    notes = {c: [] for c in _followers(tx, setup, pasted.raw, situation, now)} | notes
    if not notes:
        raise NobodyError("no rule gives this text to anyone; use --group in place of --by-rules")
    originals = _originals(tx, setup, pasted.raw, bulletin, now)
    # A request that is made again under its key is answered with its first result.
    if pasted.again or pasted.original or any(pasted.key == e.key for e in originals if e.key):
        originals = []
    if not (contacts := _not_served(tx, notes, originals, ())):
        raise NobodyError(
            f"all whom the rules name were sent this text as {originals[0].id}; "
            "--again sends it anew"
        )
    return _addressed(pasted, contacts, notes)


def _rules(setup: Setup) -> Sequence[Rule]:
    return setup.config.relay.rules if setup.config.relay else ()


def _asks_level_or_place(rule: Rule) -> bool:
    return bool(rule.levels or rule.countries or rule.forecast_points or rule.own_coast)


def _situation(
    tx: Reader, setup: Setup, wanted: Submission, bulletin: Bulletin, now: datetime
) -> Situation:
    """As accepting the text would leave it. Whom it goes to makes no difference to that."""
    anyone = tuple(everyone(setup)[:1])
    trial = replace(wanted, contacts=anyone, groups=(), channels=(), key=None, again=True)
    event = settle(tx, prepare(trial, setup, now)).event
    assert event is not None, "only a notice has no event"
    return Situation(bulletin, event, setup.coasts)


def _recent(tx: Reader, setup: Setup, now: datetime) -> list[Entry]:
    max_age = timedelta(seconds=setup.config.relay.max_age if setup.config.relay else 0)
    return tx.entries(since=now - max(MEMORY, max_age), notice=False)[::-1]


def _originals(
    tx: Reader, setup: Setup, raw: bytes, bulletin: Bulletin, now: datetime
) -> list[Entry]:
    copy = copy_of(raw)
    return [entry for entry in _recent(tx, setup, now) if _repeats(tx, entry, copy, bulletin, now)]


def _followers(
    tx: Reader, setup: Setup, raw: bytes, situation: Situation, now: datetime
) -> list[Contact]:
    """Those who are owed this text because of an earlier one, whatever the rules say."""
    copy, recent = copy_of(raw), _recent(tx, setup, now)
    followed = _targets(tx, [entry for entry in recent if _follows(entry, copy, situation)])
    return [contact for contact in everyone(setup) if _target(contact) in followed]


def _not_served(
    tx: Reader, contacts: Iterable[Contact], originals: Sequence[Entry], way_back: Sequence[str]
) -> list[Contact]:
    copies = [each for entry in originals for each in arrivals.of_bulletin(tx, entry.id)]
    way_back = [*way_back, *(name for each in copies if each.trusted for name in each.way_back)]
    back, served = {name.casefold() for name in way_back}, _targets(tx, originals)
    return [c for c in contacts if _target(c) not in served and c.address.casefold() not in back]


def _addressed(
    wanted: Submission, contacts: Sequence[Contact], notes: Mapping[Contact, Sequence[str]]
) -> Submission:
    covering: dict[Target, tuple[str, ...]] = {}
    for contact in filter(notes.get, contacts):
        known = covering.get(_target(contact), ())
        covering[_target(contact)] = tuple(dict.fromkeys((*known, *notes[contact])))
    return replace(wanted, contacts=tuple(contacts), covering=covering)


def _same_event(one: str, other: str) -> bool:
    """Providers revise the origin time, which is part of an event's name."""
    provider, origin, mode = one.rsplit("|", 2)
    its_provider, its_origin, its_mode = other.rsplit("|", 2)
    apart = datetime.fromisoformat(origin) - datetime.fromisoformat(its_origin)
    return (provider, mode) == (its_provider, its_mode) and abs(apart) <= ORIGIN_REVISION


def _repeats(tx: Reader, entry: Entry, copy: Copy, bulletin: Bulletin, now: datetime) -> bool:
    old, dated = copy_of(entry.raw), bulletin.issued_at is not None
    if bulletin.cap and (entry.number, entry.mode) == (bulletin.number, bulletin.mode):
        text = read(entry.raw, entry.accepted_at)
        if is_cap_of(bulletin, text, old):
            return True
    if copy.words not in old.words:
        return False
    if entry.mode is not bulletin.mode and not (copy.heading and old.words.startswith(copy.words)):
        return False  # a real message is no copy of a drill that quotes it
    copies = arrivals.of_bulletin(tx, entry.id)
    if old.words != copy.words and copies and not any(each.trusted for each in copies):
        return False  # a stranger's text, even if released, does not make the true one a fragment
    if old.heading is None:  # it came by mail; a later copy may have shown its heading
        known = next((each.heading for each in copies if each.trusted and each.heading), "")
        old = replace(old, heading=Heading.parse(known or ""))
    if not (dated or (copy.heading and old.heading)) and entry.accepted_at < now - UNDATED_MEMORY:
        return False
    return says_no_more(copy, old, dated)


def _is_echo(entry: Entry, heading: Heading | None, gts: GtsSettings | None) -> bool:
    """Whether we put this on the GTS ourselves, rather than an operator passing it on by hand."""
    if entry.relayed or heading is None or gts is None:
        return False
    return heading.cccc == gts.centre and entry.bare_heading == str(heading.bare)


def _follows(entry: Entry, copy: Copy, situation: Situation) -> bool:
    """Whether those who were sent `entry` are owed this text, whatever the rules say."""
    if not entry.relayed:
        return False
    old, bulletin = copy_of(entry.raw), situation.bulletin
    if copy.heading and old.heading and copy.heading.bare == old.heading.bare:
        # A correction or the rest of a fragment. A cut may have taken a drill's mark with it.
        return entry.mode is bulletin.mode or copy.words.startswith(old.words)
    if entry.mode is not bulletin.mode or entry.level is Level.INFORMATION:
        return False
    if bulletin.cap and len(situation.event.messages) > 1:  # its references say which are meant
        return entry.event_id == situation.event.id
    if entry.event_id == situation.event.id:
        return True
    if entry.event and bulletin.event:
        return _same_event(entry.event, bulletin.event)
    # One of the two does not name its earthquake, so go by who issued them.
    if entry.event and bulletin.provider:
        same_centre = entry.event.startswith(f"{bulletin.provider}|")
    elif bulletin.cap:
        same_centre = entry.series.startswith(f"{bulletin.provider}|")
    elif copy.heading and old.heading:
        same_centre = copy.heading.cccc == old.heading.cccc
    else:
        same_centre = bulletin.phase in (Phase.END, Phase.CANCELLATION)
    return same_centre and bulletin.phase not in (Phase.INITIAL, None)


def _targets(tx: Reader, entries: Sequence[Entry]) -> set[Target]:
    rows = (row for entry in entries for row in tx.outline(entry.id))
    return {(row["channel"], row["address"].casefold()) for row in rows}


def _target(contact: Contact) -> Target:
    return contact.channel, contact.address.casefold()
