"""The History page: the messages and the actions, a page at a time, with a search."""

from dataclasses import asdict
from urllib.parse import urlencode

from relayd.dispatch.events import as_assessment, as_event_message, load_event
from relayd.events.event import Event
from relayd.journal import search
from relayd.journal.records import Entry
from relayd.journal.tables import Reader
from relayd.replies import all_channels
from relayd.status import history
from relayd.status.history import Search

PAGE = 25  # rows of each list
MOST_EVENTS = 50  # to choose from; any other is found from one of its messages


def page(tx: Reader, wanted: Search, before: str) -> dict[str, object]:
    """Return the lists. `before` is the last message of the page before."""
    messages = history.messages(tx, wanted, PAGE + 1, before)
    actions = history.actions(tx, wanted, PAGE + 1)

    def link(**changes: str) -> str:
        asked = {**asdict(wanted), "id": before, **changes}
        return f"/history?{urlencode({key: value for key, value in asked.items() if value})}"

    return {
        "bulletins": rows(tx, messages[:PAGE]),
        "newest_messages": before and link(id=""),
        "older_messages": messages[PAGE:] and link(id=messages[PAGE - 1].id),
        "actions": actions[:PAGE],
        "newest_actions": wanted.before and link(before=""),
        "older_actions": actions[PAGE:] and link(before=actions[PAGE - 1].record.id),
        "is_search": bool(wanted.event or wanted.person or wanted.kind),
    }


def choices(tx: Reader, wanted: Search) -> dict[str, object]:
    """Return what the search form offers."""
    recent = (each.event_id for each in tx.entries(notice=False, resends=None, limit=500))
    ids = list(dict.fromkeys(filter(None, recent)))[:MOST_EVENTS]
    chosen = history.messages(tx, Search(wanted.event), 1) if wanted.event else []
    own = (chosen[0].event_id or chosen[0].id) if chosen else ""
    events = (load_event(tx, id) for id in (*ids, *(each.event_id for each in chosen)) if id)
    names = {each.id: _name(tx, each) for each in events}
    names |= {each.id: each.title for each in chosen if not each.event_id}
    return {"events": names, "event": own, "people": search.actors(tx), "kinds": search.kinds(tx)}


def _name(tx: Reader, event: Event) -> str:
    first = tx.entry(event.messages[0].id)
    name = event.name if event.earthquake else f"{first.ts0:%d %b %H:%M} UTC, {first.title}"
    return f"{event.mode.upper()}: {name}"


def rows(tx: Reader, entries: list[Entry]) -> list[dict[str, object]]:
    """Describe entries for a table of messages."""
    return [
        {
            "entry": each,
            "earthquake": None if each.notice else as_event_message(each).facts.earthquake,
            "states": all_channels(tx.counts(each.id)),
            "assessment": as_assessment(each) if each.is_assessment else None,
        }
        for each in entries
    ]
