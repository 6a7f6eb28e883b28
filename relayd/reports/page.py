"""The report as one page that loads nothing and runs nothing. All text in it is escaped."""

import base64
import hashlib
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Final

from jinja2 import Environment
from markupsafe import Markup

from relayd.channels.registry import spec_of
from relayd.printable import who
from relayd.reports import charts, wording
from relayd.reports.findings import KINDS
from relayd.reports.model import FailingReport, MessageReport, Report, Row
from relayd.status.map import event_map

MOST_ROWS = 300  # in one table; the CSV and the JSON hold every row
MOST_PROBLEMS = 40  # of one kind
OF_A_MESSAGE: Final = (
    "countries",
    "acknowledgements",
    "replies",
    "answers",
    "deliveries",
    "questionnaires",
)


def report_page(report: Report) -> str:
    lists: dict[str, Sequence[Row]] = {name: report[name] for name in OF_A_MESSAGE}
    rows: dict[str, dict[str, list[Row]]] = defaultdict(lambda: {name: [] for name in lists})
    for name, listed in lists.items():
        for row in listed:
            rows[row["bulletin"]][name].append(row)
    nth = {message["id"]: nth for nth, message in enumerate(report["messages"], 1)}
    names = {
        each["id"]: _name(each, nth[each["id"]], bool(report["event"]))
        for each in report["messages"]
    }
    messages = [
        {**each, **rows[each["id"]], "nth": nth[each["id"]], "name": names[each["id"]]}
        for each in report["messages"]
    ]
    page = _environment().get_template("report.html")
    return page.render(report=report, messages=messages, names=names)


def _name(message: MessageReport, nth: int, is_one_event: bool) -> str:
    """Name a message by its own number, as its recipients know it, or else by its place."""
    kind = " (retraction)" if message["retracts"] else " (corrected)" if message["corrects"] else ""
    number = message["number"] if is_one_event else None
    return f"{nth if number is None else number}{kind}"


def failing_page(found: FailingReport) -> str:
    return _environment().get_template("failing.html").render(report=found)


@cache
def security_policy() -> str:
    """Allows the page's one style element, and nothing else."""
    digest = base64.b64encode(hashlib.sha256(_style().encode()).digest()).decode()
    return f"default-src 'none'; style-src 'sha256-{digest}'; base-uri 'none'; form-action 'none'"


@cache
def _style() -> str:
    folder = files("relayd.reports") / "templates"
    return "".join((folder / name).read_text("utf-8") for name in ("report.css", "map.css"))


@cache
def _environment() -> Environment:
    environment = wording.html_templates(
        "relayd.reports", finalize=lambda value: "–" if value is None else value
    )
    environment.filters.update(
        time=wording.time_of_day,
        span=wording.span,
        counted=wording.counted,
        clock=wording.clock_state,
    )
    environment.globals.update(
        charts=charts,
        event_map=event_map,
        spec_of=spec_of,
        who=who,
        style=Markup(_style()),
        policy=security_policy(),
        channel_title=wording.channel_title,
        KINDS=KINDS,
        MOST_ROWS=MOST_ROWS,
        MOST_PROBLEMS=MOST_PROBLEMS,
    )
    return environment
