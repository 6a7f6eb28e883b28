"""Importing answers, or taking an import back, with an account of what that changes."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

from relayd.errors import InputError
from relayd.journal.records import AuditRecord
from relayd.journal.tables import Reader, Writer
from relayd.printable import who
from relayd.reports import answers, form, imports
from relayd.reports.evidence import sending_of
from relayd.reports.model import AnswerRow, AnswersFile, ImportReply

NO_ANSWERS = "no row has a time or a confirmation; is it the right file?"


def with_colleagues(tx: Reader, id: str, imported: AnswersFile) -> AnswersFile:
    """Add to an institution's form what it has said through another address, and not again."""
    if not (own := imported.get("own")):
        return imported
    for each in imports.standing(tx, id):
        whose = each.data.get("own") and imports.institution_key(*each.data["own"])
        if whose == imports.institution_key(*own) and each.data.get("by") != imported["by"]:
            filled = {**each.data["form"], **imported["form"]}
            both = form.as_answers(own[0], own[1], filled, imported["file"], imported["by"])
            return {**imported, "answers": both["answers"], "form": both["form"]}
    return imported


def of_import(tx: Reader, id: str, actor: str, imported: AnswersFile, now: datetime) -> ImportReply:
    """Say what an import would change. A file without any answer replaces nothing."""
    if (test := imported.get("test") or id) != id:
        raise InputError(
            f"{imported['file']} is the questionnaire of another test, {test}; import it there"
        )
    before, record = sending_of(tx, tx.entry(id)), imports.proposed(tx, id, actor, imported, now)
    own = answers.judge(before.entry, before.deliveries, [record])
    after = replace(before, imported=imports.standing(tx, id, record))
    replaced = [each for each in before.imported if each not in after.imported]
    warnings, is_kept = imported["warnings"], True
    if not any(each["counts"] for each in own):
        is_kept = not replaced
        warnings = [f"{imported['file']}: {NO_ANSWERS}", *warnings]
        warnings[1:1] = [] if is_kept else ["nothing is imported, and the earlier answers stay"]
    return {
        **_changes(tx, id, record, before.answers, (after if is_kept else before).answers),
        "answers": len(own) if is_kept else 0,
        "replaced": sum(len(each.data["answers"]) for each in replaced) if is_kept else 0,
        "warnings": [*warnings, *(form.entry_words(imported) if is_kept else ())],
        "flags": [f"{each['place']}: {flag}" for each in own for flag in each["flags"] if is_kept],
    }


def of_undoing(tx: Reader, id: str) -> ImportReply:
    """Say what taking back the last import would change."""
    before, record = sending_of(tx, tx.entry(id)), imports.last_import(tx, id)
    after = replace(before, imported=imports.standing(tx, id, without=record.id))
    return _changes(tx, id, record, before.answers, after.answers)


def record(
    tx: Writer, seen: ImportReply, actor: str, imported: AnswersFile | None, now: datetime
) -> None:
    """Make the change that `seen` describes: an import, or without one the undoing of the last."""
    id = seen["bulletin"]
    check_revision(tx, id, seen["revision"])
    if imported is None:
        imports.undo(tx, imports.last_import(tx, id), actor, now)
    elif seen["answers"]:
        imports.store(tx, id, actor, imported, now)
        form.record_entry(tx, id, actor, imported, now)


def check_revision(tx: Reader, id: str, based_on: str | None) -> None:
    if based_on and based_on != imports.revision(tx, id):
        raise InputError("somebody has changed these answers meanwhile; look, and try again")


def _changes(
    tx: Reader, id: str, of: AuditRecord, before: Sequence[AnswerRow], after: Sequence[AnswerRow]
) -> ImportReply:
    old, new = _by_receiver(before), _by_receiver(after)
    return {
        "bulletin": id,
        "file": of.data["file"],
        "revision": imports.revision(tx, id),
        "answers": len(of.data["answers"]),
        "replaced": 0,
        "warnings": [],
        "flags": [],
        "added": [name for name in new if name not in old],
        "changed": [name for name in new if new[name] != old.get(name, new[name])],
        "removed": [name for name in old if name not in new],
    }


def _by_receiver(rows: Sequence[AnswerRow]) -> dict[str, set[object]]:
    """Return what each receiver has said that counts."""
    found: dict[str, set[object]] = {}
    for each in (row for row in rows if row["counts"]):
        name = who(each["country"], each["institution"]) or each["address"] or each["place"]
        said = each["channel"], each["address"], *each["typed"].values(), each["note"]
        found.setdefault(name, set()).add(said)
    return found
