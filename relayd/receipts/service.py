"""The receipts service: it watches the mailboxes, and records what each returned mail tells."""

import asyncio
import hashlib
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial

import structlog

from relayd import clock
from relayd.channels.email import SPEC as EMAIL
from relayd.config.mailbox import ReceiptsSettings
from relayd.dispatch.active import update
from relayd.dispatch.queue import Queue
from relayd.dispatch.send.attempts import MAY_HAVE_ARRIVED
from relayd.dispatch.transaction import QueueTransaction
from relayd.formats.addresses import split_mailbox
from relayd.journal import drops
from relayd.journal.drops import Drop
from relayd.journal.records import Delivery
from relayd.problems import Problems
from relayd.receipts.mailbox import FetchedMail, watch
from relayd.receipts.match import Match, find_matches, is_our_own, same_organisation
from relayd.receipts.parse import Finding, Kind, Receipt, read_receipt
from relayd.receipts.replies import disowns

log = structlog.get_logger()

PURPOSE = "receipts"
ATTEMPT_SECONDS = 60  # the longest that a bounce waits for its attempt to end
CLOCK_SLACK = timedelta(seconds=2)  # mail's times are in whole seconds, and from another clock


class _TooEarlyError(Exception):
    """A bounce has overtaken the end of its attempt, whose success would then undo it."""


async def run(queue: Queue, problems: Problems, settings: ReceiptsSettings) -> None:
    async with asyncio.TaskGroup() as watchers:
        for mailbox in settings.mailboxes:
            watchers.create_task(
                watch(queue.journal, problems, mailbox, PURPOSE, partial(take, queue))
            )


async def take(queue: Queue, fetched: FetchedMail) -> None:
    """Record what a mail tells. Taking it twice, or on two hosts, changes nothing more."""
    receipt = await asyncio.to_thread(read_receipt, fetched.raw)
    email = queue.setup.config.of(EMAIL)
    mailboxes = (email.sender, email.reply_to) if email else ()
    ours = [split_mailbox(each)[1].lower() for each in mailboxes if each]
    matches = await queue.journal.read(lambda tx: find_matches(tx, receipt, fetched.received, ours))
    if receipt.kind is Kind.BOUNCE and not (matches or fetched.backlog):
        log.warning("bounce_unmatched", sender=receipt.sender, detail=receipt.detail)
    theirs = [each for each in matches if not is_our_own(receipt, each.delivery, ours)]
    recorded = False
    for match in theirs:
        if await _record_after_attempt(queue, match, receipt, fetched):
            recorded = True
            log.info(
                "receipt",
                bulletin=match.bulletin,
                address=match.delivery and match.delivery.address,
                type=match.finding.kind,
                sender=receipt.sender,
                detail=match.finding.words,
            )
            queue.announce()
    if not recorded:
        if matches:
            why = Drop.REPEAT if theirs else Drop.COLLEAGUE
        else:
            why = Drop.UNMATCHED_BOUNCE if receipt.kind is Kind.BOUNCE else Drop.UNMATCHED
        now = queue.now()
        await queue.journal.write(lambda tx: drops.count(tx, PURPOSE, why, receipt.sender, now))


async def _record_after_attempt(
    queue: Queue, match: Match, receipt: Receipt, fetched: FetchedMail
) -> bool:
    async with asyncio.timeout(ATTEMPT_SECONDS):
        while True:
            try:
                return await queue.transact(lambda txn: _record(txn, match, receipt, fetched))
            except _TooEarlyError:
                await queue.changed(0.5)


def _record(txn: QueueTransaction, match: Match, receipt: Receipt, fetched: FetchedMail) -> bool:
    """Record a receipt and apply it to its delivery. Return False if that was done before."""
    finding, id = match.finding, match.delivery.id if match.delivery else None
    # A copy in a second mailbox has other Received headers, but the same Message-ID.
    same = repr((receipt.message_id or fetched.key, receipt.sender, receipt.findings))
    mark = f"receipt:{id or match.bulletin}:{hashlib.sha256(same.encode()).hexdigest()[:24]}"
    if txn.journal.mark(mark):
        return False
    at, detail = min(fetched.received, txn.now), finding.words
    if id:
        delivery = txn.delivery(id)
        # Whatever the mail server's clock says, it came after the sending and before now.
        at = min(max(at, delivery.ts1 or delivery.attempts[0].started), txn.now)
        if finding.kind is Kind.BOUNCE:
            if delivery.running:
                raise _TooEarlyError
            if _is_about_last_attempt(delivery, fetched.received, receipt.arrival):
                txn.bounce(id, detail)
            else:
                detail = f"of an earlier attempt: {detail}"
        elif _is_disowned(delivery, finding, receipt):
            if delivery.running:
                raise _TooEarlyError
            # Whoever opened it was the wrong person, so their read receipt proves nothing.
            acks = (replace(a, undone=a.undone or a.how == Kind.READ) for a in delivery.all_acks)
            txn.change([update(delivery.with_acks(acks))])
            txn.bounce(id, f'{receipt.sender} replied "{detail}"')
        elif finding.kind in (Kind.READ, Kind.REPLY):
            txn.acknowledge(id, at, receipt.sender, finding.kind.value, detail)
    data = {
        "type": finding.kind.value,
        "from": receipt.sender,
        "detail": detail,
        "received": clock.iso(fetched.received),
    }
    if finding.kind is Kind.ANSWER:
        data["why"] = finding.why
    txn.journal.record("receipt", bulletin=match.bulletin, delivery=id, at=at, data=data)
    txn.journal.set_mark(mark, True)
    return True


def _is_disowned(delivery: Delivery, finding: Finding, receipt: Receipt) -> bool:
    """Return whether a person at an address says that it is the wrong one."""
    by_a_person = finding.kind is Kind.ANSWER and not receipt.automatic
    is_theirs = same_organisation(receipt.sender, delivery.address)
    return by_a_person and is_theirs and disowns(finding.words)


def _is_about_last_attempt(
    delivery: Delivery, received: datetime, arrival: datetime | None
) -> bool:
    """Return whether a bounce is of the last attempt. Only the times tell: the ids are the same."""
    starts = [each.started for each in delivery.attempts if each.outcome in MAY_HAVE_ARRIVED]
    if len(starts) < 2:
        return True
    # A time before the first attempt comes from a wrong clock, and must not hide a failure.
    times = [at for at in (received, arrival) if at and at >= starts[0] - CLOCK_SLACK]
    return all(at >= starts[-1] - CLOCK_SLACK for at in times)
