"""The receivers' answers on record: storing them, taking an import back, and which of them stand.

There are two kinds. The centre's table holds many institutions, and replaces its earlier table. An
institution's own form replaces only its earlier form, and outranks the table's rows about it.
"""

import re
from dataclasses import asdict
from datetime import datetime

from relayd.bulletin.countries import country_key
from relayd.errors import InputError
from relayd.journal.records import AuditRecord
from relayd.journal.tables import Reader, Writer
from relayd.printable import who
from relayd.reports.answer_table import read_answers
from relayd.reports.form_sheet import read_sheet
from relayd.reports.model import AnswersFile
from relayd.reports.wording import counted
from relayd.roster.table import read_tables

KIND, UNDONE = "answers", "answers_undone"

Institution = tuple[str, str]  # its country's key, and its name in lower case


def institution_key(country: str | None, institution: str | None) -> Institution:
    return country_key(country) if country else "", (institution or "").casefold()


def read_import(raw: bytes, name: str, encoding: str | None = None) -> AnswersFile:
    """Read the centre's table of answers, or one institution's form, as the journal keeps it."""
    name = re.sub(r"[^\w .()-]", "_", name)[-60:].strip(". -") or "answers"
    tables = read_tables(raw, name, encoding)
    if form := read_sheet(tables, name):
        return form
    answers, warnings = read_answers(tables, name)
    return {"file": name, "warnings": warnings, "answers": list(map(asdict, answers))}


def proposed(tx: Reader, id: str, actor: str, imported: AnswersFile, now: datetime) -> AuditRecord:
    """Return the record that `store` would add."""
    number = max((each.data["number"] for each in _stored(tx, id)), default=0) + 1
    whose = f" of {who(*own)}" if (own := imported.get("own")) else ""
    detail = f"{counted(len(imported['answers']), 'row')}{whose}, from {imported['file']}"
    data = {**imported, "number": number, "detail": detail}
    return AuditRecord("", now, KIND, actor, id, None, data)


def store(tx: Writer, id: str, actor: str, imported: AnswersFile, now: datetime) -> AuditRecord:
    """Put answers to the message `id` on record. What they replace stays in the audit log.

    For an institution's own form, `imported["own"]` is its country and its name. `actor` is empty
    if the institution has entered the form itself.
    """
    return tx.record(
        KIND, actor, bulletin=id, at=now, data=proposed(tx, id, actor, imported, now).data
    )


def standing(tx: Reader, id: str, *more: AuditRecord, without: str = "") -> list[AuditRecord]:
    """Return the imports that count, the table last. `more` and `without` try out a change."""
    undone = {each.data["import"] for each in tx.audit(bulletin=id, kind=UNDONE)}
    undone |= {without} if without else set()
    found: dict[Institution | None, AuditRecord] = {}
    for each in (*_stored(tx, id), *more):
        if each.id not in undone:
            found[institution_key(*own) if (own := each.data.get("own")) else None] = each
    return sorted(found.values(), key=lambda each: "own" not in each.data)


def revision(tx: Reader, id: str) -> str:
    """Return a token that changes with each import and each undoing by an operator."""
    records = (*_stored(tx, id), *tx.audit(bulletin=id, kind=UNDONE))
    return f"a{sum(bool(each.actor) for each in records)}"


def last_import(tx: Reader, id: str) -> AuditRecord:
    """Return the newest standing import by an operator. Raises InputError if there is none."""
    if not (by_hand := [each for each in standing(tx, id) if each.actor]):
        raise InputError(f"{id} has no imported answers, so there is no import to take back")
    return max(by_hand, key=lambda each: each.data["number"])


def undo(tx: Writer, record: AuditRecord, actor: str, now: datetime) -> None:
    data = {"import": record.id, "detail": f"the import of {record.data['file']}"}
    tx.record(UNDONE, actor, bulletin=record.bulletin, at=now, data=data)


def _stored(tx: Reader, id: str) -> list[AuditRecord]:
    """By number, not by time: the clock may have been set back between two imports."""
    return sorted(tx.audit(bulletin=id, kind=KIND), key=lambda each: each.data["number"])
