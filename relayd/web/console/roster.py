"""The Roster page, with how each address has fared, and the page of the roster's history."""

from dataclasses import dataclass, field
from datetime import datetime

from aiohttp import web

from relayd.bulletin.countries import country_key
from relayd.dispatch.active import target
from relayd.dispatch.setup import Setup
from relayd.engine.suspending import cut_off
from relayd.journal import rosters, suspensions
from relayd.journal.results import last_results
from relayd.journal.tables import Reader
from relayd.receipts.party import fold
from relayd.reports import imports
from relayd.reports.evidence import sending_of
from relayd.roster.model import Contact
from relayd.status import roster
from relayd.web.common import HEALTH, QUEUE
from relayd.web.console.pages import page
from relayd.web.console.views import View

routes = web.RouteTableDef()

RESULTS = 5  # of each address
MOST_ADDRESSES = 300  # a search finds the others
MOST_CORRECTIONS = 50
VERSIONS = 20  # on a page
MAX_SEARCH = 200


@dataclass
class Institution:
    recipient: str
    confirmed: datetime | None  # when it last confirmed its entry
    contacts: list[Contact] = field(default_factory=list)


@routes.get("/roster")
async def roster_page(request: web.Request) -> web.Response:
    queue, search = request.app[QUEUE], request.query.get("q", "")[:MAX_SEARCH].strip()
    found = await queue.journal.read(lambda tx: _gather(tx, queue.setup, search))
    return await _page(request, "roster", search=search, **found)


@routes.get("/roster/history")
async def history_page(request: web.Request) -> web.Response:
    before = request.query.get("before", "")
    found = await request.app[QUEUE].journal.read(lambda tx: roster.history(tx, VERSIONS, before))
    return await _page(request, "roster_history", before=before, how=roster.HOW, **found)


async def _page(request: web.Request, template: str, **values: object) -> web.Response:
    parts = await (view := View("roster")).draw(request.app[QUEUE], request.app[HEALTH])
    return await page(request, template, view=view, **parts, **values)


def _gather(tx: Reader, setup: Setup, search: str) -> dict[str, object]:
    contacts = [each for each in setup.roster.contacts if not search or _matches(each, search)]
    shown, suspended = contacts[:MOST_ADDRESSES], suspensions.read(tx)
    confirmations = sorted(rosters.confirmations(tx), key=lambda each: each[2])
    confirmed = {imports.institution_key(country, name): at for country, name, at in confirmations}
    institutions: dict[tuple[str, str], Institution] = {}
    for each in shown:
        owner = each.country, each.institution
        new = Institution(setup.recipient_of(each), confirmed.get(imports.institution_key(*owner)))
        institutions.setdefault(owner, new).contacts.append(each)
    results = last_results(tx, {(each.channel, each.address) for each in shown}, RESULTS)
    return {
        "roster": setup.roster,
        "found": len(contacts),
        "left_out": len(contacts) - len(shown),
        "institutions": list(institutions.values()),
        "results": results,
        "denied": _not_received(tx, {row["bulletin"] for rows in results.values() for row in rows}),
        "target": target,
        "suspended": suspended,
        "unlisted": {to for to in suspended if not setup.contacts_at(*to)},
        "cut_off": cut_off(setup, suspended, suspended),
        "corrections": roster.corrections(tx, MOST_CORRECTIONS),
    }


def _not_received(tx: Reader, ids: set[str]) -> set[tuple[str, str | None, str | None]]:
    """Return the copies of these messages that never came, by their receivers' own word."""
    answered = (id for id in ids if imports.standing(tx, id))
    answers = (each for id in answered for each in sending_of(tx, tx.entry(id)).answers)
    return {(a["bulletin"], a["channel"], a["address"]) for a in answers if a["received"] is False}


def _matches(contact: Contact, search: str) -> bool:
    """In any letter case or alphabet, and a number however it is spaced."""
    if contact.country and country_key(search) == country_key(contact.country):
        return True
    texts = (contact.country, contact.institution, contact.person, contact.address, contact.channel)
    known = " ".join(map(fold, (*texts, *contact.groups, *contact.points)))
    return fold(search) in known or all(fold(word) in known for word in search.split())
