"""Decides whether a reply proves that the recipient has read the bulletin. Pure.

It must come from the recipient or its organisation, and show no sign of a machine.
"""

from collections.abc import Collection
from datetime import datetime, timedelta

from relayd.intake.receipts.parse import Kind, Receipt
from relayd.intake.receipts.replies import confirms, is_reply_subject
from relayd.journal.records import Delivery

# Machines answer within this time, in whatever language.
AT_ONCE = timedelta(seconds=60)

# Anybody can have an address with these, so a shared domain is no shared organisation.
_PUBLIC_MAIL = frozenset(
    [
        "gmail",
        "googlemail",
        "outlook",
        "hotmail",
        "live",
        "msn",
        "yahoo",
        "ymail",
        "aol",
        "icloud",
        "me",
        "proton",
        "protonmail",
        "gmx",
        "web",
        "mail",
        "yandex",
        "zoho",
        "qq",
        "163",
        "orange",
        "wanadoo",
        "free",
        "laposte",
        "sfr",
        "libero",
        "virgilio",
        "alice",
        "tiscali",
        "sapo",
        "otenet",
        "mynet",
        "abv",
        "ukr",
        "walla",
        "t-online",
    ]
)


def doubt(receipt: Receipt, delivery: Delivery, title: str, received: datetime) -> str:
    """Why this reply sets no TS2; empty if it does."""
    if not same_organisation(receipt.sender, delivery.address):
        return "it comes neither from the recipient nor from its organisation"
    if not is_reply_subject(receipt.subject, title):
        return "its subject is not that of a plain reply"
    sent = delivery.ts1 or delivery.attempts[-1].started
    if received - sent < AT_ONCE and not confirms(receipt.written):
        return "it came at once, as a machine's does, and does not plainly acknowledge"
    return ""


def same_organisation(sender: str, address: str) -> bool:
    """The same address, the same domain, or one domain inside the other."""
    address = address.lower()
    if sender == address:
        return True
    outer, inner = sorted((domain(sender), domain(address)), key=len)
    name, *rest = outer.split(".")
    is_public = name in _PUBLIC_MAIL and all(len(label) <= 3 for label in rest)
    return "@" in address and bool(rest) and not is_public and f".{inner}".endswith(f".{outer}")


def is_our_own(receipt: Receipt, delivery: Delivery | None, ours: Collection[str]) -> bool:
    """What the centre's own people write in a thread is no word from the recipient."""
    address, sender = delivery.address.lower() if delivery else "", receipt.sender
    by_a_person = receipt.kind in (Kind.REPLY, Kind.READ, Kind.ANSWER) and not receipt.automatic
    if not by_a_person or sender == address:
        return False
    return sender in ours or domain(sender) in {*map(domain, ours)} - {domain(address)}


def domain(address: str) -> str:
    return address.rpartition("@")[2].lower()
