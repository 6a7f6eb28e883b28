"""The report as one page that loads nothing and runs nothing. All text in it is escaped."""

import base64
import hashlib
from collections import defaultdict
from functools import cache
from importlib.resources import files

from jinja2 import Environment
from markupsafe import Markup

from relayd.formats.pages import html_templates
from relayd.reports import charts, wording
from relayd.reports.findings import KINDS
from relayd.reports.wording import Json

MOST_ROWS = 300  # in one table; the CSV and the JSON hold every row
MOST_PROBLEMS = 40  # of one kind
OF_A_MESSAGE = ("countries", "acknowledgements", "answers", "deliveries", "questionnaires")


def report_page(report: Json) -> str:
    rows: dict[str, dict[str, list[Json]]] = defaultdict(lambda: {n: [] for n in OF_A_MESSAGE})
    for name in OF_A_MESSAGE:
        for row in report[name]:
            rows[row["bulletin"]][name].append(row)
    messages = [
        {**message, **rows[message["id"]], "nth": nth}
        for nth, message in enumerate(report["messages"], 1)
    ]
    nth = {message["id"]: message["nth"] for message in messages}
    return _render("report.html", report=report, messages=messages, nth=nth)


def failing_page(found: Json) -> str:
    return _render("failing.html", report=found)


@cache
def security_policy() -> str:
    """Allows the page's one style element, and nothing else."""
    digest = base64.b64encode(hashlib.sha256(_style().encode()).digest()).decode()
    return f"default-src 'none'; style-src 'sha256-{digest}'; base-uri 'none'; form-action 'none'"


@cache
def _style() -> str:
    return (files("relayd.reports") / "templates" / "report.css").read_text("utf-8")


def _render(name: str, **values: object) -> str:
    return _environment().get_template(name).render(values)


@cache
def _environment() -> Environment:
    environment = html_templates(
        "relayd.reports",
        finalize=lambda value: "–" if value is None else value,
    )
    environment.filters.update(
        time=wording.time_of_day,
        span=wording.span,
        counted=wording.counted,
        clock=wording.clock_state,
    )
    environment.globals.update(
        charts=charts,
        who=wording.who,
        style=Markup(_style()),
        policy=security_policy(),
        channel_title=wording.channel_title,
        KINDS=KINDS,
        MOST_ROWS=MOST_ROWS,
        MOST_PROBLEMS=MOST_PROBLEMS,
    )
    return environment
