"""The Roster page: the roster as relayd read it, and how each address fared in recent messages."""

from dataclasses import dataclass, field

from aiohttp import web

from relayd.bulletin.countries import country_key
from relayd.dispatch.setup import Setup
from relayd.journal.records import Entry
from relayd.journal.tables import Reader
from relayd.receipts.party import fold
from relayd.roster.model import Contact
from relayd.web.common import QUEUE
from relayd.web.console.pages import live_page

routes = web.RouteTableDef()

MESSAGES = 5
MOST_ADDRESSES = 300  # a search finds the others
MAX_SEARCH = 200


@dataclass
class Institution:
    recipient: str
    contacts: list[Contact] = field(default_factory=list)


@routes.get("/roster")
async def roster_page(request: web.Request) -> web.Response:
    queue, search = request.app[QUEUE], request.query.get("q", "")[:MAX_SEARCH].strip()
    found = await queue.journal.read(lambda tx: _gather(tx, queue.setup, search))
    return await live_page(request, "roster", search=search, **found)


def _gather(tx: Reader, setup: Setup, search: str) -> dict[str, object]:
    contacts = [each for each in setup.roster.contacts if not search or _matches(each, search)]
    institutions: dict[tuple[str, str], Institution] = {}
    for each in contacts[:MOST_ADDRESSES]:
        new = Institution(setup.recipient_of(each))
        institutions.setdefault((each.country, each.institution), new).contacts.append(each)
    results: dict[tuple[str, str], list[tuple[Entry, str]]] = {}
    for entry in tx.entries(notice=False, limit=MESSAGES):
        for row in tx.outline(entry.id):
            results.setdefault((row["channel"], row["address"]), []).append((entry, row["state"]))
    return {
        "roster": setup.roster,
        "found": len(contacts),
        "left_out": max(0, len(contacts) - MOST_ADDRESSES),
        "institutions": list(institutions.values()),
        "results": results,
    }


def _matches(contact: Contact, search: str) -> bool:
    """In any letter case or alphabet, and a number however it is spaced."""
    if contact.country and country_key(search) == country_key(contact.country):
        return True
    texts = (contact.country, contact.institution, contact.address, contact.channel)
    known = " ".join(map(fold, (*texts, *contact.groups, *contact.points)))
    return fold(search) in known or all(fold(word) in known for word in search.split())
