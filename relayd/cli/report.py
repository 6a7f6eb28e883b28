"""`relayd report`. It reads the journal itself, so a large report costs the daemon nothing."""

import base64
import json
from getpass import getuser
from pathlib import Path
from typing import cast

import click

from relayd.cli.client import Client, NoDaemonError
from relayd.cli.common import config_option, dry_daemon_option, for_terminal, warn
from relayd.config.locate import find_config, read_toml
from relayd.errors import InputError
from relayd.files import read_file
from relayd.reports.replies import ImportReply

FORMATS = ("json", "csv", "html")
_OFFICE_ENDINGS = ("pdf", "xlsx", "xls", "ods", "docx", "doc", "odt")
MAX_ANSWERS_BYTES = 8 * 1024 * 1024  # in Base64 it must still fit into a request
MOST_WARNINGS = 20


@click.command("report")
@click.argument("id", required=False)
@config_option
@click.option(
    "--format",
    type=click.Choice(FORMATS, case_sensitive=False),
    help="Default: what the name after --out ends in, or else json.",
)
@click.option("--out", type=click.Path(path_type=Path), metavar="FILE", help="Write it to a file.")
@click.option("--event", is_flag=True, help="All messages of this bulletin's event.")
@click.option("--series", is_flag=True, help="All messages of this bulletin's exercise or test.")
@click.option("--answers", metavar="FILE", help="First import the receivers' times (CSV or xlsx).")
@click.option("--failing", is_flag=True, help="List the addresses that keep failing in tests.")
@dry_daemon_option
def command(
    id: str | None,
    config_path: Path | None,
    format: str | None,
    out: Path | None,
    event: bool,
    series: bool,
    answers: str | None,
    failing: bool,
    dry_run: bool,
) -> None:
    """Write the evaluation report of a bulletin (ID, or `last`), or of an exercise or test."""
    from relayd.reports.evaluation import evaluate, render
    from relayd.reports.evidence import gather

    if failing and (id or event or series or answers):
        raise InputError("--failing looks across past tests; give it no ID and no answers")
    if event and series:
        raise InputError("give --event or --series, not both")
    client = Client.of(config_path, dry_run)
    if out and not format:
        ending = out.suffix.lower().lstrip(".")
        if ending in _OFFICE_ENDINGS:
            raise InputError(
                f"--out: relayd writes no {ending}; end the name in .csv for a spreadsheet, "
                "or in .html for a page that a browser prints"
            )
        format = "html" if ending == "htm" else ending if ending in FORMATS else None
    if failing:
        _write(_failing(client, format, dry_run), out)
        return
    if not id:
        raise InputError("name a bulletin, as in `relayd report last --out report.html`")
    if dry_run and not client.state_dir.exists():
        raise InputError("no dry run is on record; only `relayd run --dry-run` keeps its journal")
    if answers and out and out.resolve() == Path(answers).resolve():
        raise InputError(f"--out would overwrite the answers in {answers}; choose another name")
    if answers:
        _show_import(_import(client, id, answers, config_path, dry_run))
    with client.read_journal(id) as tx:
        evidence = gather(tx, id, "event" if event else "series" if series else "bulletin")
    if event and not evidence.sendings[0].entry.event and not evidence.sendings[1:]:
        warn(f"{evidence.id} names no earthquake, so the report is of this message alone")
    _write(render(evaluate(evidence, _centre(config_path), dry_run), format or "json"), out)


def _centre(config_path: Path | None) -> str | None:
    """Without loading the whole config, whose secrets this user may not be allowed to read."""
    try:
        section = read_toml(find_config(config_path)).get("centre")
    except InputError:
        return None
    name = section.get("name") if isinstance(section, dict) else None
    return str(name) if name else None


def _import(
    client: Client, id: str, file: str, config_path: Path | None, dry_run: bool
) -> ImportReply:
    from relayd.journal.store import reading
    from relayd.reports import answers
    from relayd.reports.evaluation import import_summary
    from relayd.reports.evidence import one_message

    with client.read_journal(id) as tx:
        id = one_message(tx, id)
    raw, name = read_file(file, MAX_ANSWERS_BYTES), Path(file).name
    try:
        body = {"base64": base64.b64encode(raw).decode(), "name": for_terminal(name)}
        return cast(ImportReply, client.post("bulletins", id, "answers", body=body))
    except NoDaemonError:
        from relayd.daemon.offline import transact_offline

    imported = answers.read_import(raw, name)
    stored = transact_offline(
        config_path, dry_run, lambda txn: answers.store(txn.journal, id, getuser(), imported)
    )
    with reading(client.state_dir) as tx:
        return import_summary(tx, stored)


def _show_import(summary: ImportReply) -> None:
    remarks = [*summary["warnings"], *summary["flags"]]
    for remark in remarks[:MOST_WARNINGS]:
        warn(remark)
    replaced = f", in place of {summary['replaced']} earlier" * bool(summary["replaced"])
    flags = f" Flagged, and listed in the report: {len(summary['flags'])}." * bool(summary["flags"])
    click.echo(f"Answers imported: {summary['answers']}{replaced}.{flags}", err=True)


def _failing(client: Client, format: str | None, dry_run: bool) -> str:
    from relayd.journal.store import reading
    from relayd.reports.failing import failing
    from relayd.reports.page import failing_page
    from relayd.reports.spreadsheet import failing_csv
    from relayd.reports.wording import counted, who

    with reading(client.state_dir) as tx:
        found = failing(tx, dry_run)
    if format == "json":
        return json.dumps(found, indent=2) + "\n"
    if format:
        return failing_csv(found) if format == "csv" else failing_page(found)
    rows = found["addresses"]
    lines = ["DRY RUN"] * dry_run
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
    try:
        out.write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot write {out} ({error.strerror}); choose another --out") from None
    click.echo(f"The report is in {out}.", err=True)
