"""Turns a HylaFAX job's last record into an outcome. Pure."""

import re
from datetime import datetime

from relayd.channels.base import Outcome, Verdict
from relayd.channels.fax.hylafax.protocol import JobRecord, State

# With MAXDIALS 1 every failed dial has status code 333. Only the words tell them apart.
# Those in capitals are FreeSWITCH's causes, which GOfax.IP passes on.
_NOT_PLACED = re.compile(
    r"no local dialtone|invalid dialing command|unknown problem|glare"
    r"|GATEWAY_DOWN|INVALID_GATEWAY|INVALID_PROFILE|NETWORK_OUT_OF_ORDER|CHAN_NOT_IMPLEMENTED"
    r"|SYSTEM_SHUTDOWN|gateway not set|dial (tcp|unix)|invalid password",
    re.IGNORECASE,
)
_BARRED = re.compile(r"blacklisted", re.IGNORECASE)
# A call can fail in some fifty ways once a page is under way, and then it may have been printed.
# So it is the ways of failing before the first page that are listed.
_BEFORE_A_PAGE = re.compile(
    r"busy signal|no carrier|no answer|ring ?(back )?detect|data connection|phase [AB]\b(?!/C)"
    r"|T1 timeout|to train|\bD[IC]S\b|\bDTC\b|receiver capability|cannot receive|not support"
    r"|waiting for initial communication",
    re.IGNORECASE,
)
_TRAINING = re.compile(r"to train|\bDCS\b|DIS/DTC received", re.IGNORECASE)
# GOfax.IP gives a bare cause, such as USER_BUSY, only where the call was never connected.
_CAUSE = re.compile(r"(-ERR )?[A-Z]+(_[A-Z]+)+")
_NEED_ECM = ("MMR", "JBIG")  # T.30 allows neither without it; a job's record has no other sign


def judge(job: int, record: JobRecord, confirmed_at: datetime | None) -> Outcome:
    facts: dict[str, str | int] = {
        "remote_id": record.remote_id,
        "rate": record.rate,
        "pages": record.pages_sent,
        "coding": record.coding,
        "ecm": record.coding in _NEED_ECM,  # left out where it is not known
    }
    facts = {key: value for key, value in facts.items() if value}
    progress = f"{record.pages_sent} of {record.pages} pages confirmed"
    if record.state is State.DONE and record.all_confirmed:
        verified = "ecm" in facts
        doubt = "" if verified else " (unverified: the server shows no sign of error correction)"
        detail = f"job {job}: {progress}{doubt}"
        return Outcome(Verdict.ACCEPTED, detail, confirmed_at, facts, verified)

    words = record.status.partition("; too many attempts to")[0]
    not_placed, barred = _NOT_PLACED.search(words), _BARRED.search(words)
    unconnected = _CAUSE.fullmatch(words) and not record.rate
    early = not_placed or barred or unconnected or _BEFORE_A_PAGE.search(words)
    if record.state is State.DONE or record.pages_sent or (record.dials and words and not early):
        facts["failed_in"] = "page"
        return Outcome(Verdict.UNKNOWN, f"job {job}: {words or 'ended'}; {progress}", facts=facts)
    if not record.dials:
        return Outcome(Verdict.ROUTE_DOWN, f"job {job} was not dialled: {words or 'no modem free'}")
    if barred:
        facts["barred"] = True
    elif _TRAINING.search(words):
        facts["failed_in"] = "training"
    verdict = Verdict.ROUTE_DOWN if not_placed else Verdict.TRY_LATER
    return Outcome(verdict, f"job {job}: {words or 'the call failed'}", facts=facts)
