"""Matches a returned mail to its deliveries, and decides whether it proves that one was read.

One mail may have gone to a batch of recipients. A reply is proof only if it comes from the
recipient or its organisation, and shows no sign of a machine.
"""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from relayd.errors import NotFoundError
from relayd.journal import queries
from relayd.journal.records import Delivery
from relayd.journal.tables import Reader
from relayd.receipts.parse import Finding, Kind, Receipt
from relayd.receipts.replies import confirms, is_reply_subject, plain

SUBJECT_WINDOW = timedelta(days=1)  # titles recur from one event to the next
MAX_ENTRIES = 500  # in that window
PROVIDER_WINDOW = timedelta(days=7)  # for an id that a provider gave; servers give up after five
MAX_PROVIDER_ENTRIES = 50
MAX_PROVIDER_IDS = 4  # looked up for one mail

_PREFIXES = re.compile(r"^(?:(?:[^:\[\]]{1,30}:|\[[^\]]{0,40}\])\s*){1,10}")
_PROVIDER_ID = re.compile(r"[\w.+=-]{12,200}", re.ASCII)  # a shorter one could be found by chance
_WORDS = (Kind.READ, Kind.REPLY, Kind.ANSWER)

# Machines answer within this time, in whatever language.
AT_ONCE = timedelta(seconds=60)

# Anybody can have an address with these, so a shared domain is no shared organisation.
_PUBLIC_MAIL = re.compile(
    r"(?:gmail|googlemail|outlook|hotmail|live|msn|yahoo|ymail|aol|icloud|me|proton|protonmail|gmx"
    r"|web|mail|yandex|zoho|qq|163|orange|wanadoo|free|laposte|sfr|libero|virgilio|alice|tiscali"
    r"|sapo|otenet|mynet|abv|ukr|walla|t-online)(?:\.[^.]{0,3})+"  # as .com or .co.uk
)


@dataclass(frozen=True)
class Match:
    bulletin: str
    delivery: Delivery | None  # None if the mail does not tell which recipient it is about
    finding: Finding


def find_matches(
    tx: Reader, receipt: Receipt, received: datetime, ours: Collection[str]
) -> list[Match]:
    """Return at most one match for each delivery. `ours` are the centre's own addresses."""
    matches = _by_id(tx, receipt, received)
    if matches is None:
        matches = _by_subject(tx, receipt, received, ours)
    return [_judged(tx, each, receipt, received) for each in matches]


def _by_id(tx: Reader, receipt: Receipt, received: datetime) -> list[Match] | None:
    """Match a mail by the ids that it cites. Return None if we know none of them."""
    ids = [reference.partition("@")[0] for reference in receipt.references]
    for id in ids:
        with suppress(NotFoundError):
            bulletin, is_batch, _ = id.rpartition(".batch-")
            if is_batch:
                return _in_batch(tx, receipt, tx.entry(bulletin).id, id)
            delivery = tx.delivery(id)
            if delivery.channel in queries.CHANNELS and delivery.attempts:
                # A server may keep the envelope id of a refused mail for the one after it.
                unsure = id == receipt.envelope_id and delivery.channel == "email"
                named = _by_address(tx, receipt, [delivery.bulletin]) if unsure else []
                return named or [Match(delivery.bulletin, delivery, receipt.findings[0])]
    # Some providers replace the Message-ID. They leave our own header, and tell us their id.
    if receipt.bulletin and (matches := _by_address(tx, receipt, [receipt.bulletin])):
        return matches
    if ids := list(filter(_PROVIDER_ID.fullmatch, dict.fromkeys(ids))):
        since = max(received, datetime(2000, 1, 1, tzinfo=received.tzinfo)) - PROVIDER_WINDOW
        recent = [entry.id for entry in tx.entries(since=since, limit=MAX_PROVIDER_ENTRIES)]
        for id in dict.fromkeys([*ids[: MAX_PROVIDER_IDS - 1], ids[-1]]):
            if found := queries.with_id(tx, recent, id):
                return _in_batch(tx, receipt, found[0].bulletin, id)
    return [] if receipt.bulletin else None


def _in_batch(tx: Reader, receipt: Receipt, bulletin: str, id: str) -> list[Match]:
    if matches := _by_address(tx, receipt, [bulletin]):
        return matches
    finding, batch = receipt.findings[0], queries.with_id(tx, [bulletin], id)
    if len(batch) > 1 and finding.kind in _WORDS:
        colleagues = [each for each in batch if same_organisation(receipt.sender, each.address)]
        # One domain may serve a whole government, so the roster must make them one institution.
        owners = {(each.country, each.institution or each.address) for each in colleagues}
        batch = colleagues[:1] if len(owners) == 1 else []
    if len(batch) == 1:
        return [Match(bulletin, batch[0], finding)]
    if finding.kind in (*_WORDS, Kind.BOUNCE):
        why = "it does not tell which of the mail's recipients it is about"
        return [Match(bulletin, None, _in_doubt(finding, why))]
    return []


def _by_address(tx: Reader, receipt: Receipt, bulletins: Sequence[str]) -> list[Match]:
    """Match each recipient that the mail names or comes from, with the worst news of it."""
    worst: dict[str, Finding] = {}
    for finding in receipt.findings:
        for address in finding.addresses or [receipt.sender]:
            worst.setdefault(address, finding)
    found = {each.id: each for each in queries.to_addresses(tx, bulletins, worst)}.values()
    known = {each.address.lower() for each in found}
    return [
        Match(each.bulletin, each, finding)
        for each in found
        if (finding := worst[address := each.address.lower()])
        # Where one recipient forwards to another, the report is about the first one's copy.
        and next(a for a in (*finding.addresses, address) if a in known) == address
    ]


def _by_subject(
    tx: Reader, receipt: Receipt, received: datetime, ours: Collection[str]
) -> list[Match]:
    """Match a mail by its subject. A bare title is no answer: a machine may have passed it on."""
    # A reply may name a provider's id that we were never told. Any other id is another mail's.
    for reference in receipt.references:
        foreign = _domain(reference) not in map(_domain, ours)
        if not (foreign and _PROVIDER_ID.match(reference) and receipt.kind in _WORDS):
            return []
    subject = _fold(receipt.subject)
    prefixes = _PREFIXES.match(subject)
    if not (prefixes or receipt.list_refusal) or received.year < 2000:
        return []
    recent = [
        entry
        for entry in tx.entries(since=received - SUBJECT_WINDOW, limit=MAX_ENTRIES)
        if entry.accepted_at - timedelta(seconds=2) <= received
    ]
    bulletins = [
        entry.id
        for entry in recent
        if (title := _fold(entry.title))
        and subject.endswith(title)
        and 0 < len(subject) - len(title) <= (prefixes.end() if prefixes else 0)
    ]
    if receipt.list_refusal and not bulletins:  # it may name nothing but the list
        bulletins = [entry.id for entry in recent]
    matches = _by_address(tx, receipt, bulletins)
    if len(fitting := {each.bulletin for each in matches}) < 2:
        return matches
    newest, why = min(fitting, key=bulletins.index), "its subject fits more than one bulletin"
    return [
        replace(each, finding=_in_doubt(each.finding, why))
        for each in matches
        if each.bulletin == newest and each.finding.kind in (*_WORDS, Kind.BOUNCE)
    ]


def _judged(tx: Reader, match: Match, receipt: Receipt, received: datetime) -> Match:
    if match.finding.kind is Kind.REPLY and match.delivery:
        title = tx.entry(match.bulletin).title
        if why := _doubt(receipt, match.delivery, title, received):
            return replace(match, finding=_in_doubt(match.finding, why))
    return match


def _doubt(receipt: Receipt, delivery: Delivery, title: str, received: datetime) -> str:
    """Return why this reply sets no TS2; empty if it does."""
    if not same_organisation(receipt.sender, delivery.address):
        return "it comes neither from the recipient nor from its organisation"
    if not is_reply_subject(receipt.subject, title):
        return "its subject is not that of a plain reply"
    sent = delivery.ts1 or delivery.attempts[-1].started
    if received - sent < AT_ONCE and not confirms(receipt.written):
        return "it came at once, as a machine's does, and does not plainly acknowledge"
    return ""


def same_organisation(sender: str, address: str) -> bool:
    """Return whether two addresses are equal, share a domain, or have one inside the other."""
    address = address.lower()
    if sender == address:
        return True
    outer, inner = sorted((_domain(sender), _domain(address)), key=len)
    is_private = "." in outer and not _PUBLIC_MAIL.fullmatch(outer)
    return "@" in address and is_private and f".{inner}".endswith(f".{outer}")


def is_our_own(receipt: Receipt, delivery: Delivery | None, ours: Collection[str]) -> bool:
    """Return whether one of the centre's own people wrote it, and not the recipient."""
    address, sender = delivery.address.lower() if delivery else "", receipt.sender
    by_a_person = receipt.kind in _WORDS and not receipt.automatic
    if not by_a_person or sender == address:
        return False
    return sender in ours or _domain(sender) in {*map(_domain, ours)} - {_domain(address)}


def _domain(address: str) -> str:
    return address.rpartition("@")[2].lower()


def _in_doubt(finding: Finding, why: str) -> Finding:
    return replace(finding, kind=Kind.ANSWER, why=finding.why or why)


def _fold(text: str) -> str:
    return " ".join(plain(text).split())
