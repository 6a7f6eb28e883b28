"""`relayd report`. It reads the journal itself, so a large report costs the daemon nothing."""

import base64
import json
from contextlib import suppress
from pathlib import Path

import click

from relayd.cli.common import (
    ask_first,
    encoding_option,
    for_terminal,
    json_option,
    needs_asking,
    print_json,
    warn,
    yes_option,
)
from relayd.cli.connect import Link, pass_link
from relayd.errors import InputError, NotFoundError
from relayd.files import read_file, write_file
from relayd.printable import some_of, who
from relayd.reports.model import ImportReply

FORMATS = ("json", "csv", "html")
_OFFICE_ENDINGS = ("pdf", "xlsx", "xls", "ods", "docx", "doc", "odt")
MAX_ANSWERS_BYTES = 8 * 1024 * 1024  # in Base64 it must still fit into a request
MOST_WARNINGS = MOST_NAMED = 20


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
@click.option("--undo-answers", is_flag=True, help="Instead, take back the last import of answers.")
@yes_option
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
    undo_answers: bool,
    yes: bool,
    failing: bool,
) -> None:
    """Write the evaluation report of a bulletin (ID, or `last`), or of an exercise or test."""
    from relayd.engine.operations.records import report

    if failing and (id or event or series or answers or undo_answers):
        raise InputError("--failing looks across past tests; give it no ID and no answers")
    if answers and undo_answers:
        raise InputError("give --answers or --undo-answers, not both")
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
    if undo_answers:
        _undo(link, id, yes)
        if not (out or format):
            return
    if answers:
        _import(link, id, answers, encoding, yes)
    scope = "event" if event else "series" if series else "bulletin"
    text, evidence = link.view(lambda view: report(view, id, scope, format or "json"))
    if event and not evidence.sendings[0].entry.event and not evidence.sendings[1:]:
        warn(f"{evidence.id} names no earthquake, so the report is of this message alone")
    _write(text, out)


def _import(link: Link, id: str, file: str, encoding: str | None, yes: bool) -> None:
    body: dict[str, object] = {
        "base64": base64.b64encode(read_file(file, MAX_ANSWERS_BYTES)).decode(),
        "name": for_terminal(Path(file).name),
        "encoding": encoding,
    }
    summary = _change(link, id, body, yes)
    for remark in [*summary["warnings"], *summary["flags"]][:MOST_WARNINGS]:
        warn(remark)
    replaced = f", in place of {summary['replaced']} earlier" if summary["replaced"] else ""
    flagged = len(summary["flags"])
    flags = f" Flagged, and listed in the report: {flagged}." if flagged else ""
    lines = [f"Answers imported: {summary['answers']}{replaced}.{flags}"]
    if summary["answers"] and "added" in summary:  # a daemon of an earlier release cannot undo
        flags = "--undo-answers --dry-run" if link.dry_run else "--undo-answers"
        undo = f"relayd report {summary['bulletin']} {flags}"
        lines += [*_changes(summary), f"To take it back: {undo}"]
    click.echo(for_terminal("\n".join(lines)), err=True)


def _undo(link: Link, id: str, yes: bool) -> None:
    summary = _change(link, id, {"undo": True}, yes)
    lines = [f"The import of {summary['file']} is taken back.", *_changes(summary)]
    click.echo(for_terminal("\n".join(lines)), err=True)


def _change(link: Link, id: str, body: dict[str, object], yes: bool) -> ImportReply:
    """Change the answers. On a terminal, ask first if any that are on record would be lost."""
    if needs_asking(yes, link.dry_run):
        with suppress(NotFoundError):  # the next request says so, unless its daemon is older
            seen: ImportReply = link.post("bulletins", id, "answers", "preview", body=body)
            id, body = seen["bulletin"], body | {"based_on": seen["revision"]}
            if seen["changed"] or seen["removed"]:
                ask_first("Go on?", _changes(seen), seen["warnings"][:MOST_WARNINGS], "changed")
    done: ImportReply = link.post("bulletins", id, "answers", body=body, repeatable=False)
    return done


def _changes(summary: ImportReply) -> list[str]:
    named = (
        ("New answers", summary["added"]),
        ("Changed answers", summary["changed"]),
        ("Answers that no longer count", summary["removed"]),
    )
    return [f"{what}: {some_of(names, MOST_NAMED)}." for what, names in named if names]


@click.command("annex")
@click.argument("id")
@click.option(
    "--answer", "typed", multiple=True, metavar="NAME=TEXT", help="Answer a question. Repeatable."
)
@json_option
@pass_link
def annex(link: Link, id: str, typed: tuple[str, ...], as_json: bool) -> None:
    """Show or answer the questions of the provider's questionnaire that relayd cannot answer.

    The answers appear in the report of the bulletin ID, as annex V. An empty TEXT takes one back.
    """
    if bare := [each for each in typed if "=" not in each]:
        raise InputError(f'--answer: write {bare[0][:40]!r} as NAME=TEXT, such as media="None"')
    answers = dict(for_terminal(each).split("=", 1) for each in typed)
    path = "bulletins", id, "annex"
    found = link.post(*path, body={"answers": answers}) if typed else link.get(*path)
    if as_json:
        print_json(found)
        return
    lines = [f"{found['bulletin']} {found['title']}"]
    for each in found["questions"]:
        lines.append(f"{each['name']:12} {each['question']}: {each['answer'] or '(no answer yet)'}")
    click.echo(for_terminal("\n".join(lines)))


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
