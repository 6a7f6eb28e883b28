"""The data of the Message page: who has a bulletin and who has not, the most in need first."""

from collections import Counter
from datetime import datetime, timedelta

from relayd.bulletin.countries import country_key
from relayd.channels.registry import SPECS, spec_of
from relayd.dispatch.accept.events import withdrawn_by
from relayd.dispatch.accept.prepare import message_of
from relayd.dispatch.send.order import priority
from relayd.dispatch.setup import Setup
from relayd.journal import queries
from relayd.journal.records import OPEN, Entry, State
from relayd.journal.tables import Reader
from relayd.status.recipients import ChannelResult, of_message

MAX_PLACES = 250  # rows; those left out are the ones least in need
MAX_DELIVERIES = 50
RECENT = timedelta(hours=3)


def current(tx: Reader, now: datetime) -> Entry | None:
    """The newest of the most urgent recent bulletins: a drill does not push a real alert aside."""
    return min(tx.entries(since=now - RECENT, notice=False, limit=50), key=priority, default=None)


def page(tx: Reader, entry: Entry, setup: Setup, place: str) -> dict[str, object]:
    rows = queries.by_recipient(tx, [entry.id])
    totals: dict[str, ChannelResult] = {}
    for row in rows:
        totals.setdefault(row["channel"], ChannelResult()).add(row)
    names = [name for name in dict.fromkeys((*SPECS, *totals)) if name in totals]
    places = of_message(rows, setup)
    states = sum((cell.states for cell in totals.values()), Counter[str]())
    threatened = Counter[str](each.reach for each in places if each.gravity)
    message = message_of(entry)
    alerts = message.alerts.places if message.alerts and not setup.is_national else ()
    named = {each.place[0] for each in alerts if each.gravity}
    failures = states[State.FAILED] + states[State.EXPIRED]
    return {
        "entry": entry,
        "national": setup.is_national,
        "text": message.bulletin.text,
        "withdrawn_by": withdrawn_by(tx, entry),
        "unaddressed": len(named - {country_key(each.country) for each in places}),
        "totals": {name: totals[name] for name in names},
        "places": places[:MAX_PLACES],
        "left_out": max(0, len(places) - MAX_PLACES),
        "threatened": threatened.total(),
        **{name: threatened[name] for name in ("unreached", "unconfirmed", "acknowledged")},
        "channels": [name for name in names if not spec_of(name).targets],
        "calling": [name for name in names if spec_of(name).calls],
        "targets": {
            name: [row for row in rows if row["channel"] == name]
            for name in names
            if spec_of(name).targets
        },
        "waiting": sum(states[state] for state in OPEN),
        "failures": failures,
        "failed": queries.undelivered(tx, entry.id, MAX_DELIVERIES) if failures else [],
        "place": place,
        "details": queries.to_recipient(tx, entry.id, place, MAX_DELIVERIES) if place else [],
        "audit": tx.audit(bulletin=entry.id, limit=12)[::-1],
    }
