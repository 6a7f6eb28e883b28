"""Records a receipt and applies it to its delivery, once and in one transaction."""

import hashlib
from datetime import datetime, timedelta

from relayd import clock
from relayd.dispatch.attempts import MAY_HAVE_ARRIVED
from relayd.dispatch.transaction import QueueTransaction
from relayd.intake.mailbox import FetchedMail
from relayd.intake.receipts.match import Match
from relayd.intake.receipts.parse import Kind, Receipt
from relayd.journal.records import Delivery

CLOCK_SLACK = timedelta(seconds=2)  # mail's times are in whole seconds, and from another clock


class TooEarlyError(Exception):
    """A bounce has overtaken the end of its attempt, whose success would then undo it."""


def record(txn: QueueTransaction, match: Match, receipt: Receipt, fetched: FetchedMail) -> bool:
    """False if it was on the record already."""
    finding, id = match.finding, match.delivery.id if match.delivery else None
    # A copy in a second mailbox has other Received headers, but the same Message-ID.
    same = repr((receipt.message_id or fetched.key, receipt.sender, receipt.findings))
    mark = f"receipt:{id or match.bulletin}:{hashlib.sha256(same.encode()).hexdigest()[:24]}"
    if txn.journal.mark(mark):
        return False
    at, detail = min(fetched.received, txn.now), finding.words
    if id:
        delivery = txn.journal.delivery(id)
        # Whatever the mail server's clock says, it came after the sending and before now.
        at = min(max(at, delivery.ts1 or delivery.attempts[0].started), txn.now)
        if finding.kind is Kind.BOUNCE:
            if delivery.running:
                raise TooEarlyError
            if _is_about_last_attempt(delivery, fetched.received, receipt.arrival):
                txn.bounce(id, detail)
            else:
                detail = f"of an earlier attempt: {detail}"
        elif finding.kind in (Kind.READ, Kind.REPLY):
            txn.acknowledge(id, at)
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


def _is_about_last_attempt(
    delivery: Delivery, received: datetime, arrival: datetime | None
) -> bool:
    """Every attempt carries the same ids, so only the times tell which one has come back."""
    starts = [each.started for each in delivery.attempts if each.outcome in MAY_HAVE_ARRIVED]
    if len(starts) < 2:
        return True
    # A time before the first attempt comes from a wrong clock, and must not hide a failure.
    times = [at for at in (received, arrival) if at and at >= starts[0] - CLOCK_SLACK]
    return all(at >= starts[-1] - CLOCK_SLACK for at in times)
