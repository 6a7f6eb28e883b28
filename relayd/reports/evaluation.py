"""The evaluation report as JSON. The CSV and the page are drawn from this alone."""

import json

from relayd import clock
from relayd.bulletin.model import Mode
from relayd.dispatch.prepare import read
from relayd.errors import InputError
from relayd.journal.tables import Reader
from relayd.reports import measures, status
from relayd.reports.evidence import Evidence, Sending, gather
from relayd.reports.findings import KINDS, problems
from relayd.reports.questionnaires import questionnaires
from relayd.reports.sheet import report_csv
from relayd.reports.story import notice_line, story
from relayd.reports.wording import Json

FORMATS = {"json": "application/json", "csv": "text/csv", "html": "text/html"}
LISTS = (
    *("story", "countries", "acknowledgements", "answers"),
    *("problems", "questionnaires", "arrivals", "deliveries"),
)


def evaluate(evidence: Evidence, centre: str | None, dry_run: bool) -> Json:
    sendings = evidence.sendings
    parts = [_lists(sending, centre) for sending in sendings]
    lists = {name: [row for part in parts for row in part[name]] for name in LISTS}
    lists["story"] += map(notice_line, evidence.notices)
    lists["story"].sort(key=lambda line: line["at"])
    lists["problems"].sort(key=lambda problem: list(KINDS).index(problem["kind"]))
    ends = [sending.tse for sending in sendings if sending.tse]
    ts0 = min(sending.entry.ts0 for sending in sendings)
    tse = max(ends) if len(ends) == len(sendings) else None
    modes = {sending.entry.mode for sending in sendings}
    return {
        "scope": evidence.scope,
        "id": evidence.id,
        "title": sendings[0].entry.title,
        "mode": next(mode for mode in (Mode.EXERCISE, Mode.TEST, Mode.REAL) if mode in modes),
        "dry_run": dry_run,
        "centre": centre,
        "made_at": clock.iso(clock.now()),
        "ts0": clock.iso(ts0),
        "tse": clock.iso(tse),
        "duration_s": tse and round((tse - ts0).total_seconds(), 3),
        "channels": measures.channels(sendings),
        "fax": measures.fax(sendings),
        "messages": [_message(sending) for sending in sendings],
        **lists,
    }


def import_summary(tx: Reader, stored: Json) -> Json:
    """What `answers.store` returned, with the flags that the importer should hear of."""
    flags = [
        f"{answer['place']}: {flag}"
        for answer in gather(tx, stored["bulletin"]).sendings[0].answers
        for flag in answer["flags"]
    ]
    return {**stored, "flags": flags}


def render(report: Json, format: str) -> str:
    if format not in FORMATS:
        raise InputError(f"format: give one of {', '.join(FORMATS)}")
    if format == "html":
        from relayd.reports.page import report_page

        return report_page(report)
    return report_csv(report) if format == "csv" else json.dumps(report, indent=2) + "\n"


def _message(sending: Sending) -> Json:
    entry = sending.entry
    return {
        **status.summary(entry),
        "number": entry.number,
        "series": entry.drill,
        "tse": clock.iso(sending.tse),
        "clock": dict(entry.clock),
        "channels": measures.channels([sending]),
        "fax": measures.fax([sending]),
        "text": read(entry.raw, entry.accepted_at).text,
    }


def _lists(sending: Sending, centre: str | None) -> dict[str, list[Json]]:
    entry = sending.entry
    acks = measures.acknowledgements(sending)
    countries = measures.countries(sending, acks)
    found = problems(sending, countries)
    return {
        "story": story(sending, countries, acks),
        "countries": countries,
        "acknowledgements": acks,
        "answers": sending.answers,
        "problems": found,
        "questionnaires": questionnaires(sending, centre, found),
        "arrivals": [arrival.summary() for arrival in sending.arrivals],
        "deliveries": [
            {
                "bulletin": entry.id,
                **status.delivery(entry, each),
                "ts1_s": each.ts1 and sending.after(each.ts1),
            }
            for each in sending.deliveries
        ],
    }
