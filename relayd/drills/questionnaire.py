"""A communication test's questionnaire: whose form a delivery opens, and saving what they enter.

An address shows an institution's entry only while the roster gives it to that institution alone.
Any other address may answer for the institutions that it was sent for, but sees only itself.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from relayd.channels.base import Attachment
from relayd.dispatch.events import with_resends
from relayd.dispatch.setup import Setup
from relayd.dispatch.submission import Prepared
from relayd.errors import InputError
from relayd.journal.records import AuditRecord, Delivery, Entry
from relayd.journal.tables import Reader, Writer
from relayd.reports import answers, imports
from relayd.reports.answer_table import read_time
from relayd.reports.form import (
    ARRIVED,
    READ,
    Filled,
    Form,
    as_answers,
    form_for,
    is_asked,
    record_entry,
)
from relayd.reports.form_sheet import CONTENT_TYPE, write_sheet
from relayd.reports.imports import Institution, institution_key
from relayd.roster.model import Contact
from relayd.roster.table import spelt

OPEN_FOR = timedelta(days=30)  # after the test or the reminder that has the link
MAX_SAVES = 30  # through one address, for one institution and test
MAX_SHARING = 10  # sheets in one email
SOURCE = "the questionnaire page"

_ASKS = "questionnaire"  # in an entry's additions; see `Entry.has_questionnaire`


@dataclass(frozen=True)
class Opened:
    """One institution's form, as one address may see it."""

    test: Entry
    address: str
    form: Form
    filled: Filled  # what was saved before
    unseen: Filled  # what was saved through another address, and is kept from this one
    doubts: list[str]  # about the saved times
    has_answered: bool  # whether the saved form counts


def asking(draft: Prepared, test: Entry, channels: Iterable[str]) -> Prepared:
    """Mark a test, or a reminder of it, as one that carries the test's questionnaire."""
    asks = {"test": test.id, "title": test.title, "channels": [*filter(is_asked, channels)]}
    additions = {**draft.entry.additions, _ASKS: asks}
    return replace(draft, entry=replace(draft.entry, additions=additions))


def enclosures(
    setup: Setup, entry: Entry, delivery: Delivery, in_batch: bool
) -> tuple[Attachment, ...]:
    """Make the sheets for one email: a blank one for a batch, or its own if it has no link."""
    asks = entry.additions[_ASKS]
    forms, published = [], [("gts", "")] if "gts" in asks["channels"] else []
    if in_batch:
        forms.append(form_for("", "", [(name, "") for name in asks["channels"]], ()))
    elif not setup.link_for(delivery.id):
        for name in institutions(setup, delivery)[:MAX_SHARING]:
            listed = [each for each in _entry(setup, name) if not each.problem]
            sent = [(c.channel, c.address) for c in listed if c.channel in asks["channels"]]
            forms.append(_form(setup, delivery, name, [*sent, *published]))
    return tuple(
        Attachment(
            f"questionnaire-{n}.xlsx" if forms[1:] else "questionnaire.xlsx",
            CONTENT_TYPE,
            write_sheet(form, asks["test"], asks["title"], "" if in_batch else delivery.address),
        )
        for n, form in enumerate(forms, 1)
    )


def institutions(setup: Setup, delivery: Delivery) -> list[tuple[str, str]]:
    """Return the country and name of each institution that a delivery's address stands for."""
    sent_for = delivery.by_recipient()
    # One delivery serves all the institutions of a recipient that have its address.
    recipients = {each.recipient for each in sent_for}
    listed = setup.contacts_at(delivery.channel, delivery.address)
    found: dict[Institution, tuple[str, str]] = {}
    for each in (*sent_for, *(c for c in listed if setup.recipient_of(c) in recipients)):
        assert isinstance(each, Contact | Delivery)
        if each.country or each.institution:
            found.setdefault(_key(each), (each.country, each.institution))
    return list(found.values())


def asked_about(tx: Reader, entry: Entry) -> Entry | None:
    """Return the test whose questionnaire a message carries, if it carries one."""
    asks = tx.entry(entry.version_id).additions.get(_ASKS)
    return tx.entry(asks["test"]) if asks else None


def open_form(
    tx: Reader, setup: Setup, test: Entry, delivery: Delivery, name: tuple[str, str]
) -> Opened:
    key, address = institution_key(*name), delivery.address
    listed = {(each.channel, each.address) for each in _entry(setup, name)}
    sent = [each for it in with_resends(tx, test) for each in tx.deliveries(it.id)]
    theirs = [
        (each.channel, each.address)
        for each in sorted(sent, key=lambda each: (each.channel, each.number_rank, each.position))
        if (each.channel, each.address) in listed or key in map(_key, each.by_recipient())
    ]
    theirs += [("gts", "") for each in sent if each.channel == "gts"]
    form = _form(setup, delivery, name, theirs)
    standing = _own(imports.standing(tx, test.id), key)
    unseen: list[AuditRecord] = []
    if not _is_sole(setup, delivery, name):
        saves = _own(tx.audit(bulletin=test.id, kind=imports.KIND), key)
        unseen = [each for each in saves if standing and each.data.get("by") != address]
        standing = [each for each in standing if each.data.get("by") == address]
    kept = unseen[-1].data.get("form", {}) if unseen else {}
    saved = standing[-1].data.get("form", {}) if standing else {}
    rows = answers.judge(test, sent, standing)
    return Opened(
        test,
        address,
        form,
        _under(form.time_keys, {key: it for key, it in saved.items() if kept.get(key) != it}),
        kept,
        [] if unseen else [flag for row in rows for flag in row["flags"]],
        any(row["counts"] for row in rows),
    )


def unreadable(opened: Opened, typed: Filled) -> list[str]:
    """Return the keys of the fields that should hold a time, and do not."""
    found = []
    for key in opened.form.time_keys:
        text = typed.get(key, "")
        if spelt(text) not in {"", "na", *answers.NOT_RECEIVED, *answers.RECEIVED}:
            try:
                read_time(text, opened.test.ts0)
            except ValueError:
                found.append(key)
    return found


def save(tx: Writer, opened: Opened, typed: Filled, now: datetime) -> None:
    """Store a form in place of the institution's earlier one. Raises InputError at the limit."""
    form, id = opened.form, opened.test.id
    # A returned sheet may have times that this page has no field for.
    gone = (key for key in opened.filled.keys() - form.keys if key.startswith((ARRIVED, READ)))
    earlier = {key: opened.filled[key] for key in sorted(gone)}
    given = {key: text for key, text in typed.items() if text}
    filled = {**opened.unseen, **earlier, **_under(opened.unseen, given)}
    if filled == {**opened.unseen, **opened.filled}:
        return
    saves = _own(tx.audit(bulletin=id, kind=imports.KIND), institution_key(*_name(form)))
    if sum(each.data.get("by") == opened.address for each in saves) >= MAX_SAVES:
        raise InputError(
            f"This form has been saved {MAX_SAVES} times, which is the limit. "
            "Please send further changes to the centre by email."
        )
    imports.store(tx, id, "", as_answers(*_name(form), filled, SOURCE, opened.address), now)
    record_entry(tx, id, "", as_answers(*_name(form), given, SOURCE, opened.address), now)


def _under(keys: Collection[str], filled: Filled) -> Filled:
    """File each time that was given without an address under that copy's key, if it is here."""

    def full(key: str) -> str:
        lacks_address = key.startswith((ARRIVED, READ)) and key.endswith("|")
        return next((each for each in keys if lacks_address and each.startswith(key)), key)

    return {full(key): text for key, text in filled.items()}


def _form(
    setup: Setup, delivery: Delivery, name: tuple[str, str], sent: Sequence[tuple[str, str]]
) -> Form:
    only = None if _is_sole(setup, delivery, name) else delivery.address
    return form_for(*name, sent, _entry(setup, name), only)


def _is_sole(setup: Setup, delivery: Delivery, name: tuple[str, str]) -> bool:
    listed = setup.contacts_at(delivery.channel, delivery.address)
    return set(map(_key, listed)) == {institution_key(*name)}


def _entry(setup: Setup, name: tuple[str, str]) -> Sequence[Contact]:
    return setup.entries.get(institution_key(*name), ())


def _own(records: Iterable[AuditRecord], key: Institution) -> list[AuditRecord]:
    own = (each for each in records if "own" in each.data)
    theirs = (each for each in own if institution_key(*each.data["own"]) == key)
    return sorted(theirs, key=lambda each: each.data["number"])


def _key(recipient: Contact | Delivery) -> Institution:
    return institution_key(recipient.country, recipient.institution)


def _name(form: Form) -> tuple[str, str]:
    return form.country, form.institution
