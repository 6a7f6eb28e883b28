"""The evaluation report as JSON. The CSV and the page are drawn from this alone."""

import json
from collections.abc import Sequence

from relayd import clock
from relayd.bulletin.model import Mode
from relayd.dispatch.accept.prepare import bulletin_of
from relayd.errors import InputError
from relayd.journal.records import Delivery
from relayd.reports import circumstances, measures
from relayd.reports.evidence import Evidence, Sending
from relayd.reports.findings import KINDS, problems
from relayd.reports.model import CountryRow, DeliveryRow, MessageReport, Report
from relayd.reports.questionnaires import questionnaires
from relayd.reports.responses import responses
from relayd.reports.spreadsheet import report_csv
from relayd.reports.timeline import notice_line, timeline
from relayd.status import views

FORMATS = {"json": "application/json", "csv": "text/csv", "html": "text/html"}


def evaluate(evidence: Evidence, centre: str | None, dry_run: bool) -> Report:
    sendings = evidence.sendings
    ends = [sending.tse for sending in sendings if sending.tse]
    ts0 = min(sending.entry.ts0 for sending in sendings)
    tse = max(ends) if len(ends) == len(sendings) else None
    modes = {sending.entry.mode for sending in sendings}
    report: Report = {
        "scope": evidence.scope,
        "id": evidence.id,
        "title": sendings[0].entry.title,
        "mode": next(mode for mode in (Mode.EXERCISE, Mode.TEST, Mode.REAL) if mode in modes),
        "dry_run": dry_run,
        "centre": centre,
        "made_at": clock.iso(clock.now()),
        "ts0": clock.iso(ts0),
        "tse": clock.iso(tse),
        "duration_s": round((tse - ts0).total_seconds(), 3) if tse else None,
        "channels": measures.channels(sendings),
        "fax": measures.fax(sendings),
        "event": evidence.event,
        "messages": [],
        "story": [],
        "countries": [],
        "acknowledgements": [],
        "answers": [],
        "replies": [],
        "alarms": [],
        "without_recipient": circumstances.without_recipient(evidence.event, sendings),
        "problems": [],
        "questionnaires": [],
        "arrivals": [],
        "deliveries": [],
    }
    for count, sending in enumerate(sendings, 1):
        _add_rows(report, sending)
        report["alarms"] += circumstances.alarms(sending, sendings[count:])
    report["story"] += map(notice_line, evidence.notices)
    report["story"].sort(key=lambda line: line["at"])
    report["problems"].sort(key=lambda problem: list(KINDS).index(problem["kind"]))
    return report


def check_format(format: str) -> None:
    if format not in FORMATS:
        raise InputError(f"format: give one of {', '.join(FORMATS)}")


def render(report: Report, format: str) -> str:
    check_format(format)
    if format == "html":
        from relayd.reports.page import report_page

        return report_page(report)
    return report_csv(report) if format == "csv" else json.dumps(report, indent=2) + "\n"


def _message(sending: Sending, countries: Sequence[CountryRow]) -> MessageReport:
    entry = sending.entry
    return {
        **views.summary(entry),
        "number": entry.number,
        "series": entry.drill,
        "tse": clock.iso(sending.tse),
        "origin_to_ts0_s": measures.since_origin(sending, entry.ts0),
        "clock": dict(entry.clock),
        "channels": measures.channels([sending]),
        "fax": measures.fax([sending]),
        "shares": measures.shares(countries, responses(sending), entry.ts0),
        "text": bulletin_of(entry).text,
    }


def _add_rows(report: Report, sending: Sending) -> None:
    acks = measures.acknowledgements(sending)
    countries = measures.countries(sending)
    found = problems(sending, countries)
    report["messages"].append(_message(sending, countries))
    report["story"] += timeline(sending, countries, acks)
    report["countries"] += countries
    report["acknowledgements"] += acks
    report["answers"] += sending.answers
    report["replies"] += circumstances.replies(sending)
    report["problems"] += found
    report["questionnaires"] += questionnaires(sending, report["centre"], found)
    report["arrivals"] += [arrival.summary() for arrival in sending.arrivals]
    report["deliveries"] += [_delivery(sending, each) for each in sending.deliveries]


def _delivery(sending: Sending, each: Delivery) -> DeliveryRow:
    after = sending.after(each.ts1) if each.ts1 else None
    return {
        "bulletin": sending.entry.id,
        **views.delivery(sending.entry, each),
        "ts1_s": after,
        "attempts_made": len(measures.attempts_made(each)),
    }
