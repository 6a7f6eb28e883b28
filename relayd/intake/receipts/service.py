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
from relayd.intake.receipts.match import find_delivery, is_our_own
from relayd.intake.receipts.parse import Kind, read_receipt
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
    delivery = await queue.journal.read(lambda tx: find_delivery(tx, receipt, fetched.received))
    if delivery is None:
        if receipt.kind is Kind.BOUNCE and not fetched.backlog:
            log.warning("bounce_unmatched", sender=receipt.sender, detail=receipt.detail)
        return
    email = queue.setup.config.of(EMAIL)
    ours = (
        [split_mailbox(each)[1] for each in (email.sender, email.reply_to) if each] if email else []
    )
    if is_our_own(receipt, delivery, ours):
        return
    async with asyncio.timeout(ATTEMPT_SECONDS):
        while True:
            try:
                is_new = await queue.transact(
                    lambda txn: record(txn, delivery.id, receipt, fetched)
                )
                break
            except TooEarlyError:
                await queue.changed(0.5)
    if is_new:
        about = {"bulletin": delivery.bulletin, "address": delivery.address}
        log.info(
            "receipt", **about, type=receipt.kind, sender=receipt.sender, detail=receipt.detail
        )
        queue.announce()
