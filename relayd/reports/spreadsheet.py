"""CSV that is safe to open in a spreadsheet: no cell can become a formula."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

from relayd.printable import printable
from relayd.reports.model import AnswerRow, FailingReport, Report

Cells = dict[str, object]  # a row, by its columns

COLUMNS = (
    *("bulletin", "mode", "dry_run", "channel", "country", "institution", "address", "sequence"),
    *("state", "attempts", "route", "ts0_utc", "ts1_utc", "ts2_utc", "ts1_s", "possible_duplicate"),
    *("detail", "receiver_received", "receiver_ts1_utc", "receiver_ts2_utc", "receiver_flags"),
    *("unverified", "shared_with"),
)
FAILING_COLUMNS = (
    *("dry_run", "channel", "address", "country", "institution", "tests", "failures", "in_a_row"),
    *("last_failed_utc", "last_delivered_utc", "detail"),
)
# Where the list separator is a semicolon, a spreadsheet starts a new cell after each one.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[=+\-@＝＋－＠])')


def report_csv(report: Report) -> str:
    """A row for each delivery, then one for each answer that belongs to none."""
    said = {answer["delivery"]: answer for answer in report["answers"]}
    messages = {message["id"]: message for message in report["messages"]}
    rows: list[Cells] = [
        {
            **each,
            "attempts": each["attempts_made"],
            "route": each["attempts"][-1]["route"] if each["attempts"] else None,
            "shared_with": ", ".join(each["shared_with"]),
            **_receiver(said.get(each["id"])),
        }
        for each in report["deliveries"]
    ]
    rows += [
        {
            **{key: answer[key] for key in ("bulletin", "channel", "country", "institution")},
            "address": answer["address"],
            "ts0": messages[answer["bulletin"]]["ts0"],
            "detail": f"a receiver's answer: {answer['place']}",
            **_receiver(answer),
        }
        for answer in report["answers"]
        if not answer["delivery"] or said[answer["delivery"]] is not answer
    ]
    for row in rows:
        row.update(mode=messages[str(row["bulletin"])]["mode"], dry_run=report["dry_run"])
    return _write(COLUMNS, rows)


def failing_csv(found: FailingReport) -> str:
    return _write(
        FAILING_COLUMNS, ({**row, "dry_run": found["dry_run"]} for row in found["addresses"])
    )


def _receiver(answer: AnswerRow | None) -> Cells:
    if answer is None:
        return {}
    cells = {f"receiver_{key}": answer[key] for key in ("received", "ts1", "ts2")}
    return {**cells, "receiver_flags": " | ".join(answer["flags"])}


def _write(columns: Sequence[str], rows: Iterable[Cells]) -> str:
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(columns)
    writer.writerows([_cell(row, column) for column in columns] for row in rows)
    text = out.getvalue()
    return text if text.isascii() else f"\ufeff{text}"  # Excel needs the mark to see UTF-8


def _cell(row: Cells, column: str) -> object:
    value = row.get(column.removesuffix("_utc"))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, str):
        return value
    if column.endswith("_utc"):
        return value[:19].replace("T", " ")
    return _FORMULA.sub(r"\1'", printable(value))
