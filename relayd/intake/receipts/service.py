"""Watch the sending and the reply mailbox, and put what they tell on the record."""

import asyncio
from functools import partial

import structlog

from relayd.alarms.problems import Problems
from relayd.channels.email import SPEC as EMAIL
from relayd.config.receipts import ReceiptsSettings
from relayd.dispatch.queue import Queue
from relayd.formats.addresses import split_mailbox
from relayd.intake.mailbox import FetchedMail, watch
from relayd.intake.receipts.evidence import is_our_own
from relayd.intake.receipts.match import Match, find_matches
from relayd.intake.receipts.parse import Kind, Receipt, read_receipt
from relayd.intake.receipts.record import TooEarlyError, record

log = structlog.get_logger()

ATTEMPT_SECONDS = 60  # the longest that a bounce waits for its attempt to end


async def run(queue: Queue, problems: Problems, settings: ReceiptsSettings) -> None:
    async with asyncio.TaskGroup() as watchers:
        for mailbox in settings.mailboxes:
            watchers.create_task(
                watch(queue.journal, problems, mailbox, "receipts", partial(take, queue))
            )


async def take(queue: Queue, fetched: FetchedMail) -> None:
    """Taking a mail twice, or on two hosts, changes nothing more."""
    receipt = await asyncio.to_thread(read_receipt, fetched.raw)
    email = queue.setup.config.of(EMAIL)
    mailboxes = (email.sender, email.reply_to) if email else ()
    ours = [split_mailbox(each)[1].lower() for each in mailboxes if each]
    matches = await queue.journal.read(lambda tx: find_matches(tx, receipt, fetched.received, ours))
    if receipt.kind is Kind.BOUNCE and not (matches or fetched.backlog):
        log.warning("bounce_unmatched", sender=receipt.sender, detail=receipt.detail)
    for match in matches:
        if is_our_own(receipt, match.delivery, ours):
            continue
        if await _record(queue, match, receipt, fetched):
            log.info(
                "receipt",
                bulletin=match.bulletin,
                address=match.delivery and match.delivery.address,
                type=match.finding.kind,
                sender=receipt.sender,
                detail=match.finding.words,
            )
            queue.announce()


async def _record(queue: Queue, match: Match, receipt: Receipt, fetched: FetchedMail) -> bool:
    async with asyncio.timeout(ATTEMPT_SECONDS):
        while True:
            try:
                return await queue.transact(lambda txn: record(txn, match, receipt, fetched))
            except TooEarlyError:
                await queue.changed(0.5)
