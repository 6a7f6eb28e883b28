"""TS2 takes evidence, and each recipient of a batch keeps its own bounce and reply."""

import asyncio
import re

import pytest

from relayd.journal.records import State
from relayd.receipts.match import same_organisation
from relayd.roster.model import Contact
from tests.harness import ACCEPT, bulletin, on_virtual_clock, rig
from tests.lab import needs
from tests.receipts.letters import dsn, mail, mdn, report
from tests.receipts.test_receipts import CONTACTS, DUTY, TITLE, comes, fresh, ref, sent, types

QUOTED = "\n\nOn Sun, 10 Mar 2030 at 14:30, Centre\n<a@centre.example> wrote:\n> DO NOT REPLY"
PEOPLE = [
    "Received.",
    "OK" + QUOTED,
    "Thanks!",
    "Bien reçu.\n\nLe permanent\nEn cas d'absence : +1 202 555 0150",
    "Καλησπέρα,\n\nΕλήφθη, ενημερώθηκαν τα λιμεναρχεία.",
    "Mesaj alındı.",
    "Ricevuto.\n\nDa: Centre <a@centre.example>\nOggetto: ticket",
    "We are evacuating the beaches.\n\nThis mail is confidential, and is scanned automatically.",
    "Принято",
]
MACHINES = [
    {"body": "I am out of the office until Monday."},
    {"body": "Your message has been received. We will get back to you."},
    {"body": "Ricevuto. Sono assente fino al 5 gennaio."},
    {"body": "Olen matkoilla ja palaan maanantaina."},  # in no list: only its haste tells
    {"body": "Thank you for your mail. Sorry, I do not work here this month."},
    {"body": "Hemos recibido su mensaje."},
    {"body": "Mail will be read on Monday."},
    {"body": ""},
    {"body": "Not received: the attachment is empty."},
    {"subject": f"Poissaolo: {TITLE}"},
    {"subject": f"Re: {TITLE} (Matkoilla)"},
    {"subject": f"Re: [INC0012345] {TITLE}"},
    {"subject": f"Fwd: {TITLE}"},
    {"list_id": "<duty.agency.example>"},
    {"sender": "servicedesk@agency.example"},
]


async def answered(r, wait=0, **more):
    duty = await sent(r)
    await asyncio.sleep(wait)
    await comes(r, mail(**{"subject": f"Re: {TITLE}", "in_reply_to": ref(duty), **more}))
    return await types(r), bool((await fresh(r, duty)).ts2)


@pytest.mark.parametrize("body", PEOPLE)
@on_virtual_clock
async def test_a_persons_reply_sets_ts2(tmp_path, body):
    async with rig(tmp_path, CONTACTS) as r:
        assert await answered(r, body=body) == (["reply"], True)


@on_virtual_clock
async def test_a_reply_that_took_time_needs_no_known_word(tmp_path):
    async with rig(tmp_path, CONTACTS) as r:
        assert await answered(r, 120, body="Selvä, rannat tyhjennetään.") == (["reply"], True)


@pytest.mark.parametrize("more", MACHINES)
@on_virtual_clock
async def test_a_doubtful_reply_is_an_answer_to_be_read(tmp_path, more):
    async with rig(tmp_path, CONTACTS) as r:
        assert await answered(r, **more) == (["answer"], False)
        (event,) = await r.journal.read(lambda tx: tx.audit(kind="receipt"))
        assert event.data["why"]


def test_a_public_mail_provider_is_no_organisation():
    assert not same_organisation("a@gmail.xx", "b@gmail.xx")
    assert same_organisation("a@mail.ministry.example", "b@mail.ministry.example")


CASES = {
    "daemon-error-subject": "bounce",
    "gateway-550": "bounce",
    "undeliverable-admin": "bounce",
    "human-via-rewritten-id": "reply",
    "human-with-signature": "reply",
    "list-refusal": "bounce",
    "ooo-french": "answer",
    "quarantine": "answer",
    "ticket-ack": "answer",
    "ooo-greek": "auto_reply",
}


@pytest.mark.parametrize("name", CASES)
@on_virtual_clock
async def test_the_shared_cases(tmp_path, name):
    text = (needs.shared("cases") / f"mail/receipt-{name}.eml").read_text()
    async with rig(tmp_path, CONTACTS) as r:
        duty = await sent(r)
        await asyncio.sleep(120)
        text = re.sub(r"<2026\S+@centre.example>", ref(duty), text)
        await comes(r, re.sub(r"duty\d+@agency\d+.example", DUTY, text).encode())
        assert await types(r) == [CASES[name]]
        assert bool((await fresh(r, duty)).ts2) == (CASES[name] == "reply")


BATCH = [
    Contact("email", "a@one.example", "Greece", "Ports"),
    Contact("email", "B@two.example", "Greece", "Fire"),
    Contact("email", "c@two.example", "Greece", "Police"),
    Contact("email", "d@three.example", "Italy", "Ports"),
]
SES = "0100019a-aaaa-bbbb-000000"


async def batch_sent(r):
    """The id of the batch. Every recipient's attempt has the facts that the email route gives."""
    facts = {"batch": len(BATCH), "provider_id": SES}
    r.facts = {each.address: facts for each in BATCH}
    r.script = {each.address: [(ACCEPT, 1)] for each in BATCH}
    id = await r.send(bulletin())
    facts["message_id"] = f"{id}.batch-1f"
    await r.settle()
    return id, facts["message_id"]


def failures(envid, *addresses):
    blocks = [f"Final-Recipient: rfc822; {to}\nAction: failed\nStatus: 5.1.1" for to in addresses]
    blocks += ["Final-Recipient: rfc822; d@three.example\nAction: delayed\nStatus: 4.4.1"]
    return report("delivery-status", "\n\n".join([f"Original-Envelope-Id: {envid}", *blocks]))


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (
            lambda id: failures(id, "b@two.example", "a@one.example"),
            {"a": "bounce", "B": "bounce", "d": "delay"},
        ),
        (lambda id: dsn(to="c@two.example", in_reply_to=f"<{SES}@ses.example>"), {"c": "bounce"}),
        (lambda id: dsn(id, to="alias@else.example"), {"": "answer"}),
        (lambda id: mail(sender="c@two.example", in_reply_to=f"<{id}@x>"), {"c": "reply"}),
        (lambda id: mail(sender="x@one.example", in_reply_to=f"<{SES}@ses.test>"), {"a": "reply"}),
        (lambda id: mail(sender="x@two.example", in_reply_to=f"<{id}@x>"), {"": "answer"}),
        (lambda id: mdn(id).replace(DUTY.encode(), b"d@three.example"), {"d": "read"}),
        (lambda id: mdn(id), {"": "answer"}),
    ],
)
@on_virtual_clock
async def test_each_recipient_of_a_batch_keeps_its_own_news(tmp_path, make, expected):
    async with rig(tmp_path, BATCH) as r:
        id, batch = await batch_sent(r)
        raw = make(batch)
        await comes(r, raw)
        await comes(r, raw)
        names = {d.id: (d.address[0], d) for d in (await r.deliveries(id)).values()}
        events = await r.journal.read(lambda tx: tx.audit(kind="receipt", bulletin=id))
        told = [(names[e.delivery][0] if e.delivery else "", e.data["type"]) for e in events]
        assert sorted(told) == sorted(expected.items())
        for name, delivery in names.values():
            assert (delivery.state is State.FAILED) == (expected.get(name) == "bounce")
            assert bool(delivery.ts2) == (expected.get(name) in ("reply", "read"))
