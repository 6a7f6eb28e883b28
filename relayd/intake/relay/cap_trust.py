"""Judges a file from a feed or from WIS2: its CAP sender, its signature, or its heading."""

import asyncio
from dataclasses import replace
from datetime import timedelta

from relayd.bulletin.cap_document import read_document
from relayd.bulletin.model import Bulletin
from relayd.config.relay import WebSource
from relayd.dispatch.prepare import read
from relayd.errors import InputError
from relayd.intake.relay.held import NOT_FETCHED
from relayd.intake.relay.intake import Incoming, RelayIntake
from relayd.journal import queries
from relayd.journal.arrivals import Arrival

MEMORY = timedelta(days=2)  # for which an alert can be updated

_NO_TSUNAMI = "it does not mention a tsunami, and updates no alert that was passed on"


def not_fetched(*about: str) -> bytes:
    """What is held in place of an alert that could not be had."""
    return NOT_FETCHED + "\n".join([*about, ""]).encode()


async def take(intake: RelayIntake, source: WebSource, incoming: Incoming) -> Arrival | None:
    now = intake.queue.now()
    try:
        bulletin = await asyncio.to_thread(read, incoming.raw, now)
    except InputError as error:
        return await intake.take(replace(incoming, doubt=incoming.doubt or str(error)))
    if not (cap := bulletin.cap):
        distrust = "" if source.headings else "it is not CAP, and no `headings` are announced"
        return await intake.take(replace(incoming, distrust=distrust, headings=source.headings))

    distrust = await asyncio.to_thread(_objection, source, bulletin, incoming.raw)
    doubt = incoming.doubt
    # These sources carry every hazard, and a Cancel need not say which.
    if not cap.names_tsunami and not await intake.queue.journal.read(
        lambda tx: queries.event_ids(tx, now - MEMORY, bulletin.mode, (), cap.references)
    ):
        doubt = doubt or _NO_TSUNAMI
    sender = cap.sender or incoming.sender
    return await intake.take(replace(incoming, sender=sender, distrust=distrust, doubt=doubt))


def _objection(source: WebSource, bulletin: Bulletin, raw: bytes) -> str:
    sender = bulletin.cap.sender if bulletin.cap else ""
    if source.senders and sender.casefold() not in map(str.casefold, source.senders):
        return f"its CAP sender {sender[:200]!r} is not among the announced `senders`"
    pinned = source.pinned
    if pinned and not any(is_signed_by(raw, each) for each in pinned):
        return "it has no valid signature by one of the pinned `certificates`"
    return ""


def is_signed_by(raw: bytes, certificate: bytes) -> bool:
    """A key inside the message proves nothing, so only this one is tried."""
    from lxml.etree import tostring
    from signxml.verifier import XMLVerifier

    try:
        verified = XMLVerifier().verify(raw, x509_cert=certificate.decode())
        assert not isinstance(verified, list), "one reference is expected"
        # A good signature may cover only some other part of the file.
        signed = verified.signed_xml
        return signed is not None and read_document(tostring(signed)) == read_document(raw)
    except Exception:  # noqa: BLE001 - signxml and lxml have many ways to refuse
        return False
