"""Communication tests, with their announcements and reminders. None can pass for real."""

import mimetypes
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from relayd.bulletin.countries import sort_name
from relayd.bulletin.heading import unwrap
from relayd.bulletin.mode import title_mark
from relayd.bulletin.model import Mode
from relayd.bulletin.text import to_ascii
from relayd.channels.base import Attachment
from relayd.channels.email import SPEC as EMAIL
from relayd.channels.fax import SPEC as FAX
from relayd.channels.gts import SPEC as GTS
from relayd.compose.writing import render
from relayd.dispatch.accept.audience import contacts_for
from relayd.dispatch.accept.prepare import prepare
from relayd.dispatch.active import target
from relayd.dispatch.queue import Queue
from relayd.dispatch.setup import Setup
from relayd.dispatch.submission import Accepted, Notice, Prepared, Submission
from relayd.dispatch.transaction import QueueTransaction
from relayd.drills.alert import refuse_during_alert, when
from relayd.drills.questionnaire import asking
from relayd.errors import InputError, NotFoundError
from relayd.files import read_file
from relayd.formats.addresses import split_mailbox
from relayd.journal.records import Delivery, Entry
from relayd.journal.tables import Reader
from relayd.printable import who
from relayd.reports.evidence import one_message
from relayd.reports.imports import Institution, institution_key
from relayd.reports.responses import responses_to
from relayd.roster.model import Contact

TEST_MARK = "... THIS IS A TEST ..."
MAX_ATTACHED_BYTES = 10 * 1024 * 1024
LAST_TEST = "tests:last"  # a mark: its number and its entry's id
MISSED = "tests:missed"  # a mark: by kind, what the operator is told until it is made up for


@dataclass(frozen=True)
class Request:
    """Who asks, and for which recipients."""

    source: str = ""
    actor: str = ""
    groups: tuple[str, ...] = ()
    channels: tuple[str, ...] = ()
    ring: bool | None = None

    def submission(self, text: str = "") -> Submission:
        return Submission(
            text.encode(),
            self.source,
            self.actor,
            groups=self.groups,
            channels=self.channels,
            ring=self.ring,
        )


@dataclass(frozen=True)
class Outgoing:
    """A message that is ready to be accepted."""

    kind: str  # test, announcement or reminder
    draft: Prepared
    number: int = 0  # of a test


# Reads the journal and fills in a template, so it runs off the event loop.
Write = Callable[[Reader, Setup, datetime], Outgoing]


class OvertakenError(Exception):
    """Another test has taken this one's number since it was written."""


def write_test(order: Request, tx: Reader, setup: Setup, now: datetime) -> Outgoing:
    number = _next_number(tx)
    contacts = contacts_for(order.submission(), setup)
    planned = set(map(target, contacts))
    reached = (c for c in setup.roster.contacts if target(c) in planned)
    text = _text(setup, "test", number=number, time=now, addressees=addressees(reached))
    submission = replace(order.submission(text), drill=f"test-{number:03}", again=True)
    draft = prepare(submission, setup, now)
    if draft.entry.mode is not Mode.TEST:
        raise InputError(f"template test does not read as a test; begin it with {TEST_MARK}")
    channels = dict.fromkeys(each.channel for each in contacts)
    return Outgoing("test", asking(draft, draft.entry, channels), number)


def write_announcement(
    order: Request,
    time: datetime,
    attachments: tuple[Attachment, ...],
    tx: Reader,
    setup: Setup,
    now: datetime,
) -> Outgoing:
    if time <= now:
        raise InputError(f"{when(time.astimezone(UTC))} has passed; give the test's time, in UTC")
    if sum(len(each.content) for each in attachments) > MAX_ATTACHED_BYTES:
        raise InputError("the attachments are over 10 MB, which many mail servers refuse; cut them")
    text = _text(setup, "announcement", time=time, **_senders(setup))
    submission = _notice(order, text, setup, attachments)
    return Outgoing("announcement", prepare(submission, setup, now))


def write_reminder(order: Request, id: str, tx: Reader, setup: Setup, now: datetime) -> Outgoing:
    """`id` names the test; `last` is the newest that relayd wrote."""
    test = last_test(tx) if id == "last" else tx.entry(one_message(tx, id))
    if test is None:
        apart = " (a dry run has a journal of its own)" if setup.dry_run else ""
        raise NotFoundError(f"`relayd test` has sent no test yet{apart}; send one, or give an id")
    if test.mode is not Mode.TEST or test.notice:
        raise InputError(f"{test.id} is not a communication test; `relayd status` lists the ids")
    silent = responses_to(tx, test).silent
    if not silent:
        raise InputError(f"no institution owes an answer to {test.id}, so no reminder is needed")
    contacts = tuple(
        each
        for each in setup.roster.contacts
        if each.channel == "email" and _institution(each) in silent
    )
    names = {_institution(each) for each in contacts}
    to_ring = ", ".join(addressees(each for key, each in silent.items() if key not in names))
    warning = f"no answer and no email address, so ask them another way: {to_ring}"
    if not contacts:
        raise InputError(warning)
    text = _text(setup, "reminder", time=test.issued_at or test.ts0, number=test.number)
    submission = replace(_notice(order, text, setup), contacts=contacts, drill=test.drill)
    draft = prepare(submission, setup, now)
    if to_ring:
        draft = replace(
            draft, entry=replace(draft.entry, warnings=(*draft.entry.warnings, warning))
        )
    channels = dict.fromkeys(each.channel for each in tx.deliveries(test.id))
    return Outgoing("reminder", asking(draft, test, channels))


async def written(queue: Queue, write: Write) -> Outgoing:
    """Raises InputError where it could not be sent now."""
    setup, now = queue.setup, queue.now()

    def work(tx: Reader) -> Outgoing:
        refuse_during_alert(tx, now)
        return write(tx, setup, now)

    return await queue.journal.read(work)


async def send(queue: Queue, write: Write, key: str | None = None) -> Accepted:
    """Write a message and accept it. A `key` that was used before returns that message instead."""
    while True:
        # Before it is written: by now it may have another number, or be refused.
        if key and (repeat := await queue.journal.read(lambda tx: _sent_with(tx, key))):
            return repeat
        outgoing = await written(queue, write)
        try:
            return await queue.transact(partial(accept, outgoing, key=key))
        except OvertakenError:
            continue


def accept(outgoing: Outgoing, txn: QueueTransaction, key: str | None = None) -> Accepted:
    tx, draft = txn.journal, outgoing.draft
    if key and (repeat := _sent_with(tx, key)):
        return repeat
    refuse_during_alert(tx, txn.now)
    if outgoing.kind == "test" and outgoing.number != _next_number(tx):
        raise OvertakenError
    accepted = txn.accept(replace(draft, entry=replace(draft.entry, key=key)))
    if outgoing.kind == "test":
        tx.set_mark(LAST_TEST, {"number": outgoing.number, "bulletin": accepted.entry.id})
    if missed := tx.mark(MISSED):
        left = {kind: text for kind, text in missed.items() if outgoing.kind not in (kind, "test")}
        tx.set_mark(MISSED, left)
    return accepted


def last_test(tx: Reader) -> Entry | None:
    last = tx.mark(LAST_TEST)
    return next(iter(tx.entries(id=last["bulletin"])), None) if last else None


def addressees(recipients: Iterable[Contact | Delivery]) -> list[str]:
    """`INSTITUTE (COUNTRY)`, each once, sorted by country."""
    once = {_institution(each): (each.country, each.institution) for each in recipients}
    names = sorted(once.values(), key=lambda name: (sort_name(name[0] or name[1]), name[1].upper()))
    return [who(*name) for name in names]


def attachment(name: str, content: bytes) -> Attachment:
    return Attachment(name, mimetypes.guess_type(name)[0] or "application/octet-stream", content)


def read_attachment(path: Path) -> Attachment:
    return attachment(path.name, read_file(path, MAX_ATTACHED_BYTES))


def _sent_with(tx: Reader, key: str) -> Accepted | None:
    return next((Accepted(each, repeat=True) for each in tx.entries(key=key, limit=1)), None)


def _senders(setup: Setup) -> dict[str, str | None]:
    """Return what a recipient can know the test by, on each channel."""
    email, fax, gts = setup.config.of(EMAIL), setup.config.of(FAX), setup.config.of(GTS)
    fax_id = fax.station_id if fax else ""
    return {
        "sender": split_mailbox(email.sender)[1] if email else None,
        "fax_number": fax_id if re.fullmatch(r"\+?[\d ]{7,}", fax_id) else None,
        "fax_id": fax_id or None,
        "gts_heading": gts.alert_heading if gts else None,
    }


def _text(setup: Setup, template: str, **values: object) -> str:
    """With a mark on its first line, wherever else the template has put one."""
    config = setup.config
    email = config.of(EMAIL)
    reply_to = email and split_mailbox(email.reply_to or email.sender)[1]
    text = render(
        config.drafting, template, provider=config.centre.name, reply_to=reply_to, **values
    )
    heading, body = unwrap(text)
    if title_mark(to_ascii(body.partition("\n")[0]).upper()) is Mode.TEST:
        return text
    return "\n".join(str(part) for part in (heading, TEST_MARK, body) if part) + "\n"


def _notice(
    order: Request, text: str, setup: Setup, attachments: tuple[Attachment, ...] = ()
) -> Submission:
    if "email" not in setup.channels:
        raise InputError("announcements and reminders go by email; add [email] to the config")
    subject = unwrap(text)[1].removeprefix(TEST_MARK).strip().partition("\n")[0][:200]
    notice = Notice(subject, Mode.TEST, attachments)
    # A second one is deliberate, and may differ in its attachments alone.
    return replace(order.submission(text), channels=("email",), notice=notice, again=True)


def _next_number(tx: Reader) -> int:
    return int(tx.mark(LAST_TEST, {"number": 0})["number"]) + 1


def _institution(recipient: Contact | Delivery) -> Institution:
    return institution_key(recipient.country, recipient.institution)
