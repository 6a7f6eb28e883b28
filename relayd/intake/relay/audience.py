"""The recipients of a relayed text: those of the rules, less those who have had it. Read-only."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from relayd.bulletin.heading import Heading
from relayd.bulletin.model import Bulletin, Level, Phase
from relayd.channels.gts import SPEC as GTS
from relayd.channels.gts.settings import GtsSettings
from relayd.config.relay import Rule
from relayd.dispatch.prepare import read
from relayd.dispatch.submission import Setup, Submission
from relayd.intake.relay import rules
from relayd.intake.relay.bounds import has_sign
from relayd.intake.relay.copies import Copy, copy_of, says_no_more
from relayd.journal import arrivals
from relayd.journal.arrivals import Arrival
from relayd.journal.records import Entry
from relayd.journal.tables import Reader, Writer
from relayd.roster.model import Contact

MEMORY = timedelta(days=2)  # the longest series of messages have lasted a day
# Without a time in its text or heading, the same words may be tomorrow's test.
UNDATED_MEMORY = timedelta(hours=3)  # WMO-No. 386, II 2.11.2
ORIGIN_REVISION = timedelta(minutes=3)
EVENTS_AT_ONCE = 20

_PLACES = "relay:places"  # a mark: each recent event, and its last arrival with forecast points
_NO_SIGN = (
    "nothing shows that it is a bulletin, so rules with a condition on level or place wait for you"
)

Target = tuple[str, str]


@dataclass(frozen=True)
class Audience:
    contacts: list[Contact]  # with the gateways
    original: Entry | None  # the first entry that said all that this text says
    echo: bool = False  # the original is our own bulletin, come back
    withheld: str = ""  # why a person must decide for further recipients


def everyone(setup: Setup) -> list[Contact]:
    listed = (*setup.roster.contacts, *setup.targets())
    return [contact for contact in listed if contact.channel in setup.channels]


def audience(
    tx: Reader,
    setup: Setup,
    arrival: Arrival,
    bulletin: Bulletin,
    now: datetime,
    chosen: Sequence[Contact] | None = None,
    released: bool = False,
) -> Audience:
    """`chosen` is a person's choice, in place of the rules. `released`: a person sends it."""
    relay, copy = setup.config.relay, copy_of(arrival.raw)
    memory = max(MEMORY, timedelta(seconds=relay.max_age if relay else 0))
    recent = tx.entries(since=now - memory, notice=False)[::-1]
    originals = [entry for entry in recent if _repeats(tx, entry, copy, bulletin, now)]
    for entry in originals:
        if chosen is None and _is_echo(entry, copy, setup.config.of(GTS)):
            return Audience([], entry, echo=True)

    doubtful: set[Contact] = set()
    if chosen is None:
        listed, placed = everyone(setup), _placed(tx, bulletin, now)
        chosen = rules.recipients(relay.rules if relay else (), arrival.source, placed, listed)
        if relay and arrival.kind == "mail" and not released and not has_sign(bulletin):
            plain = [rule for rule in relay.rules if not _asks_level_or_place(rule)]
            doubtful = {*chosen} - {*rules.recipients(plain, arrival.source, placed, listed)}
        followed = _targets(tx, [entry for entry in recent if _follows(entry, copy, bulletin)])
        chosen += [contact for contact in listed if _target(contact) in followed]
    copies = [each for entry in originals for each in arrivals.of_bulletin(tx, entry.id)]
    copies = [arrival, *(each for each in copies if each.trusted)]
    way_back = {name.casefold() for each in copies for name in each.way_back}
    served = _targets(tx, originals)
    left: dict[Target, Contact] = {}
    for contact in sorted(chosen, key=lambda contact: (contact in doubtful, contact.alternate)):
        if _target(contact) not in served and contact.address.casefold() not in way_back:
            left.setdefault(_target(contact), contact)
    contacts = [contact for contact in left.values() if contact not in doubtful]
    withheld = _NO_SIGN if len(contacts) < len(left) else ""
    return Audience(contacts, originals[0] if originals else None, withheld=withheld)


def _asks_level_or_place(rule: Rule) -> bool:
    return bool(rule.levels or rule.countries or rule.forecast_points or rule.own_coast)


def submission(arrival: Arrival, contacts: Sequence[Contact], actor: str = "") -> Submission:
    return Submission(
        arrival.raw,
        source=f"relay {arrival.source}",
        actor=actor,
        ts0=arrival.at,
        contacts=tuple(contacts),
        again=True,  # copies have been told apart here, address by address
        relayed=True,
    )


def remember_places(tx: Writer, arrival: Arrival, bulletin: Bulletin) -> None:
    """Even if it goes to nobody, its forecast points stand for its event's later messages."""
    if bulletin.event and bulletin.forecast_points:
        others = [pair for pair in tx.mark(_PLACES, []) if pair[0] != bulletin.event]
        tx.set_mark(_PLACES, [[bulletin.event, arrival.id], *others][:EVENTS_AT_ONCE])


def _placed(tx: Reader, bulletin: Bulletin, now: datetime) -> Bulletin:
    if bulletin.event and not bulletin.forecast_points:
        for event, id in tx.mark(_PLACES, []):
            if _same_event(event, bulletin.event) and (earlier := arrivals.find(tx, id)):
                return rules.with_places_of(read(earlier.raw, now), bulletin)
    return bulletin


def _same_event(one: str, other: str) -> bool:
    """Providers revise the origin time, which is part of an event's name."""
    provider, origin, mode = one.rsplit("|", 2)
    its_provider, its_origin, its_mode = other.rsplit("|", 2)
    apart = datetime.fromisoformat(origin) - datetime.fromisoformat(its_origin)
    return (provider, mode) == (its_provider, its_mode) and abs(apart) <= ORIGIN_REVISION


def _repeats(tx: Reader, entry: Entry, copy: Copy, bulletin: Bulletin, now: datetime) -> bool:
    old, dated = copy_of(entry.raw), bulletin.issued_at is not None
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


def _is_echo(entry: Entry, copy: Copy, gts: GtsSettings | None) -> bool:
    """Whether we put this on the GTS ourselves, rather than an operator passing it on by hand."""
    if entry.relayed or copy.heading is None or gts is None:
        return False
    return copy.heading.cccc == gts.centre and entry.bare_heading == str(copy.heading.bare)


def _follows(entry: Entry, copy: Copy, bulletin: Bulletin) -> bool:
    """Whether those who were sent `entry` are owed this text, whatever the rules say."""
    if not entry.relayed:
        return False
    old = copy_of(entry.raw)
    if copy.heading and old.heading and copy.heading.bare == old.heading.bare:
        # A correction or the rest of a fragment. A cut may have taken a drill's mark with it.
        return entry.mode is bulletin.mode or copy.words.startswith(old.words)
    if entry.mode is not bulletin.mode or entry.level is Level.INFORMATION:
        return False
    if entry.event and bulletin.event:
        return _same_event(entry.event, bulletin.event)
    # One of the two does not name its earthquake, so go by who issued them.
    if entry.event and bulletin.provider:
        same_centre = entry.event.startswith(f"{bulletin.provider}|")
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
