"""The data of the Message page: who has a bulletin and who has not, the most in need first."""

from collections import Counter
from datetime import datetime, timedelta

from relayd.channels.registry import SPECS, spec_of
from relayd.dispatch.accept.prepare import message_of
from relayd.dispatch.events import load_event, with_resends
from relayd.dispatch.in_effect import outdated
from relayd.dispatch.recipients import by_channel, of_message
from relayd.dispatch.send.order import priority
from relayd.dispatch.setup import Setup
from relayd.journal.records import OPEN, Entry, State
from relayd.journal.tables import Reader
from relayd.relay.fax import arrival_of
from relayd.reports import imports
from relayd.status import written
from relayd.status.places import unaddressed
from relayd.status.views import retry_warnings

MAX_PLACES = 250  # rows; those left out are the ones least in need
MAX_DELIVERIES = 50
RECENT = timedelta(hours=3)
_FAILED = (State.FAILED, State.EXPIRED)


def current(tx: Reader, now: datetime) -> Entry | None:
    """The newest of the most urgent recent bulletins: a drill does not push a real alert aside."""
    return min(tx.entries(since=now - RECENT, notice=False, limit=50), key=priority, default=None)


def page(tx: Reader, entry: Entry, setup: Setup, place: str, now: datetime) -> dict[str, object]:
    sendings = [each.id for each in with_resends(tx, entry)]
    own, *resent = map(tx.deliveries, sendings)
    totals = by_channel(own)
    names = [name for name in dict.fromkeys((*SPECS, *totals)) if name in totals]
    places = of_message((each for sent in (own, *resent) for each in sent), setup)
    event = None if entry.notice else load_event(tx, entry.id)
    late = outdated(tx, entry, now)
    states = sum((cell.states for cell in totals.values()), Counter[str]())
    threatened = Counter[str](each.reach for each in places if each.gravity)
    message = message_of(entry)
    count = sum(each.serial <= entry.serial for each in event.messages) if event else 0
    alerts = event.up_to(count).states.get(entry.series, {}) if event else {}
    is_for_all = not (entry.resends or setup.is_national)
    missed = unaddressed(setup.coasts(alerts), places, setup) if is_for_all else []
    failures = sum(states[state] for state in _FAILED)
    return {
        "entry": entry,
        "fax": arrival_of(tx, entry),
        "national": setup.is_national,
        "text": message.bulletin.text,
        "event": event,
        "withdrawn_by": event and event.withdrawn.get(entry.id),
        "outdated": late and late.note,
        "retry_warnings": retry_warnings(own) if late else [],
        "unaddressed": len(missed),
        "totals": {name: totals[name] for name in names},
        "places": places[:MAX_PLACES],
        "written": written.by_recipient(written.replies_to(tx, sendings)),
        "left_out": max(0, len(places) - MAX_PLACES),
        "threatened": threatened.total(),
        **{name: threatened[name] for name in ("unreached", "unconfirmed", "acknowledged")},
        "channels": [name for name in names if not spec_of(name).targets],
        "calling": [name for name in names if spec_of(name).calls],
        "targets": {
            name: [each for each in own if each.channel == name]
            for name in names
            if spec_of(name).targets
        },
        "waiting": sum(states[state] for state in OPEN),
        "failures": failures,
        "failed": [each for each in own if each.state in _FAILED][:MAX_DELIVERIES],
        "place": place,
        "details": next((e.deliveries[:MAX_DELIVERIES] for e in places if e.name == place), []),
        "has_import": any(each.actor for each in imports.standing(tx, entry.id)),
        "audit": tx.audit(bulletin=entry.id, limit=12)[::-1],
    }
