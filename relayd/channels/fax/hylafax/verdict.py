"""Turns a HylaFAX job's last record into an outcome. Pure."""

import re
from datetime import datetime

from relayd.channels.base import Outcome, Verdict
from relayd.channels.fax.hylafax.protocol import JobRecord, State

# With MAXDIALS 1 every failed dial has status code 333. Only the words tell them apart.
_NOT_PLACED = re.compile(
    r"no local dialtone|invalid dialing command|unknown problem|glare|blacklisted", re.IGNORECASE
)
# A call can fail in some fifty ways once a page is under way, and then it may have been printed.
# So it is the ways of failing before the first page that are listed.
_BEFORE_A_PAGE = re.compile(
    r"busy signal|no carrier|no answer|ring ?(back )?detect|data connection|phase [AB]\b(?!/C)"
    r"|T1 timeout|to train|\bD[IC]S\b|\bDTC\b|receiver capability|cannot receive|not support",
    re.IGNORECASE,
)


def judge(job: int, record: JobRecord, confirmed_at: datetime | None) -> Outcome:
    facts: dict[str, str | int] = {
        "remote_id": record.remote_id,
        "rate": record.rate,
        "pages": record.pages_sent,
    }
    facts = {key: value for key, value in facts.items() if value}
    progress = f"{record.pages_sent} of {record.pages} pages confirmed"
    if record.state is State.DONE and record.all_confirmed:
        return Outcome(Verdict.ACCEPTED, f"job {job}: {progress}", confirmed_at, facts)

    words = record.status.partition("; too many attempts to")[0]
    not_placed = _NOT_PLACED.search(words)
    page_begun = record.dials and words and not (not_placed or _BEFORE_A_PAGE.search(words))
    if record.state is State.DONE or record.pages_sent or page_begun:
        return Outcome(Verdict.UNKNOWN, f"job {job}: {words or 'ended'}; {progress}", facts=facts)
    if not record.dials:
        return Outcome(Verdict.ROUTE_DOWN, f"job {job} was not dialled: {words or 'no modem free'}")
    verdict = Verdict.ROUTE_DOWN if not_placed else Verdict.TRY_LATER
    return Outcome(verdict, f"job {job}: {words or 'the call failed'}", facts=facts)
