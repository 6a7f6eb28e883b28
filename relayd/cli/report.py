"""`relayd report`. It reads the journal itself, so a large report costs the daemon nothing."""

import base64
import json
from pathlib import Path
from typing import cast

import click

from relayd.cli.common import encoding_option, for_terminal, warn
from relayd.cli.connect import Link, pass_link
from relayd.errors import InputError
from relayd.files import read_file, write_file
from relayd.printable import who
from relayd.reports.model import ImportReply

FORMATS = ("json", "csv", "html")
_OFFICE_ENDINGS = ("pdf", "xlsx", "xls", "ods", "docx", "doc", "odt")
MAX_ANSWERS_BYTES = 8 * 1024 * 1024  # in Base64 it must still fit into a request
MOST_WARNINGS = 20


@click.command("report")
@click.argument("id", required=False)
@click.option(
    "--format",
    type=click.Choice(FORMATS, case_sensitive=False),
    help="Default: what the name after --out ends in, or else json.",
)
@click.option("--out", type=click.Path(path_type=Path), metavar="FILE", help="Write it to a file.")
@click.option("--event", is_flag=True, help="All messages of this bulletin's event.")
@click.option("--series", is_flag=True, help="All messages of this bulletin's exercise or test.")
@click.option("--answers", metavar="FILE", help="First import the receivers' times (CSV or xlsx).")
@encoding_option
@click.option("--failing", is_flag=True, help="List the addresses that keep failing in tests.")
@pass_link
def command(
    link: Link,
    id: str | None,
    format: str | None,
    out: Path | None,
    event: bool,
    series: bool,
    answers: str | None,
    encoding: str | None,
    failing: bool,
) -> None:
    """Write the evaluation report of a bulletin (ID, or `last`), or of an exercise or test."""
    from relayd.engine.operations.records import report

    if failing and (id or event or series or answers):
        raise InputError("--failing looks across past tests; give it no ID and no answers")
    if event and series:
        raise InputError("give --event or --series, not both")
    if out and not format:
        ending = out.suffix.lower().lstrip(".")
        if ending in _OFFICE_ENDINGS:
            raise InputError(
                f"--out: relayd writes no {ending}; end the name in .csv for a spreadsheet, "
                "or in .html for a page that a browser prints"
            )
        format = "html" if ending == "htm" else ending if ending in FORMATS else None
    if answers and out and out.resolve() == Path(answers).resolve():
        raise InputError(f"--out would overwrite the answers in {answers}; choose another name")
    if failing:
        _write(_failing(link, format), out)
        return
    if not id:
        raise InputError("name a bulletin: `relayd report ID`; `relayd status` lists the ids")
    if link.dry_run and not link.state_dir.exists():
        raise InputError("no dry run is on record; only `relayd run --dry-run` keeps its journal")
    if answers:
        _show_import(_import(link, id, answers, encoding))
    scope = "event" if event else "series" if series else "bulletin"
    text, evidence = link.view(lambda view: report(view, id, scope, format or "json"))
    if event and not evidence.sendings[0].entry.event and not evidence.sendings[1:]:
        warn(f"{evidence.id} names no earthquake, so the report is of this message alone")
    _write(text, out)


def _import(link: Link, id: str, file: str, encoding: str | None) -> ImportReply:
    body = {
        "base64": base64.b64encode(read_file(file, MAX_ANSWERS_BYTES)).decode(),
        "name": for_terminal(Path(file).name),
        "encoding": encoding,
    }
    return cast(ImportReply, link.post("bulletins", id, "answers", body=body))


def _show_import(summary: ImportReply) -> None:
    remarks = [*summary["warnings"], *summary["flags"]]
    for remark in remarks[:MOST_WARNINGS]:
        warn(remark)
    replaced = f", in place of {summary['replaced']} earlier" if summary["replaced"] else ""
    flagged = len(summary["flags"])
    flags = f" Flagged, and listed in the report: {flagged}." if flagged else ""
    click.echo(f"Answers imported: {summary['answers']}{replaced}.{flags}", err=True)


def _failing(link: Link, format: str | None) -> str:
    from relayd.reports.failing import failing
    from relayd.reports.page import failing_page
    from relayd.reports.spreadsheet import failing_csv
    from relayd.reports.wording import counted

    found = link.read(lambda tx: failing(tx, link.dry_run))
    if format == "json":
        return json.dumps(found, indent=2) + "\n"
    if format:
        return failing_csv(found) if format == "csv" else failing_page(found)
    rows = found["addresses"]
    lines = ["DRY RUN"] if link.dry_run else []
    lines.append(f"Addresses that keep failing, in {counted(found['tests'], 'test')}: {len(rows)}.")
    for row in rows:
        lines += [
            f"\n{row['channel']} {row['address']}  {who(row['country'], row['institution'])}",
            f"  failed in {row['failures']} of {row['tests']} tests, the latest on "
            f"{row['last_failed'][:10]}: {row['detail']}",
        ]
    return for_terminal("\n".join(lines)) + "\n"


def _write(text: str, out: Path | None) -> None:
    content = text.encode(errors="replace")  # UTF-8, whatever the terminal's locale
    if out is None or str(out) == "-":
        click.echo(content, nl=False)
        return
    write_file(out, content)
    click.echo(f"The report is in {out}.", err=True)
