"""What receipts and acknowledgements do to deliveries."""

import asyncio
from datetime import timedelta
from email.utils import format_datetime

import pytest

from relayd.errors import InputError
from relayd.journal.records import State
from relayd.receipts.acks import acknowledge
from relayd.receipts.mailbox import FetchedMail, key_of
from relayd.receipts.service import take
from relayd.roster.model import Contact
from tests.harness import ACCEPT, GATEWAY, REFUSE, bulletin, email, fax, on_virtual_clock, rig
from tests.receipts.letters import dsn, mail, mdn
from tests.relay.kit import dropped

DUTY = "duty@agency.example"
CONTACTS = [email("Greece", "duty"), email("Italy", "sala")]
TITLE = "TSUNAMI MESSAGE NUMBER 001"


async def sent(r, text=None):
    id = await r.send(text or bulletin())
    await r.settle()
    await asyncio.sleep(10)
    return (await r.deliveries(id))[DUTY]


async def comes(r, raw, received=None):
    await take(r.queue, FetchedMail(raw, received or r.now(), False, key_of(raw)))


async def fresh(r, delivery):
    return await r.journal.read(lambda tx: tx.delivery(delivery.id))


async def types(r):
    return [each.data["type"] for each in await r.journal.read(lambda tx: tx.audit(kind="receipt"))]


def ref(delivery):
    return f"<{delivery.id}@centre.example>"


BOUNCES = {
    "ENVID": lambda d: dsn(d.id, to="forwarded@elsewhere.example"),
    "returned headers": lambda d: dsn(returned=f"Message-ID:\n {ref(d)}"),
    "In-Reply-To": lambda d: dsn(in_reply_to=ref(d)),
    "our header": lambda d: dsn(returned=f"Message-ID: <new@x.example>\nX-Relayd-Id: {d.bulletin}"),
    "subject": lambda d: dsn(subject=f"Undeliverable: {TITLE}"),
    "plain text": lambda d: mail(
        f"It could not be delivered.\n\nMessage-Id: {ref(d)}",
        sender="Mailer-Daemon@mx.example",
        x_failed_recipients=DUTY,
    ),
}


@pytest.mark.parametrize("way", BOUNCES)
@on_virtual_clock
async def test_a_bounce_fails_its_own_delivery_once(tmp_path, way):
    async with rig(tmp_path, CONTACTS) as r:
        duty = await sent(r)
        raw = BOUNCES[way](duty)
        for copy in (raw, raw, b"Received: by the other mailbox\n" + raw):
            await comes(r, copy)
        failed = [
            d for d in (await r.deliveries(duty.bulletin)).values() if d.state is State.FAILED
        ]
        assert [(d.address, d.ts1, d.detail[:8]) for d in failed] == [(DUTY, None, "bounced:")]
        assert await dropped(r.journal) == {"repeat": 2}
        assert await types(r) == ["bounce"]


ANSWERS = [
    (lambda d: mdn(d.id), ["read"], True),
    (lambda d: mail(sender="chief@home.example", in_reply_to=ref(d)), ["answer"], False),
    (lambda d: mail(sender="chief@ops.agency.example", in_reply_to=ref(d)), ["reply"], True),
    (lambda d: mail(sender="a@notagency.example", in_reply_to=ref(d)), ["answer"], False),
    (lambda d: mail(in_reply_to="<b@x>", references=f"{ref(d)} <b@x>"), ["reply"], True),
    (
        lambda d: mail(sender="D <Duty@Agency.example>", subject=f"ΑΠ: [EXT] {TITLE}"),
        ["reply"],
        True,
    ),
    (lambda d: mdn(d.id, "deleted"), ["auto_reply"], False),
    (lambda d: mail(in_reply_to=ref(d), auto_submitted="auto-replied"), ["auto_reply"], False),
    (lambda d: dsn(d.id, "delayed"), ["delay"], False),
    (lambda d: dsn(d.id, "delivered"), ["delivered"], False),
    (lambda d: mail(subject="Re: lunch"), [], False),
    (lambda d: mail(subject=TITLE), [], False),
    (lambda d: mail(subject=f"Re: {TITLE}", in_reply_to="<other@x>"), [], False),
    (lambda d: mail(sender="stranger@agency.example", subject=f"Re: {TITLE}"), [], False),
    (lambda d: mail(sender="colleague@centre.example", references=ref(d)), [], False),
    (lambda d: dsn("20300310-143000-abcdef.1"), [], False),
    # The operator's own answer in the thread bounces, not the bulletin.
    (
        lambda d: dsn(returned=f"Message-ID: <o@x>\nIn-Reply-To: {ref(d)}", references=ref(d)),
        [],
        False,
    ),
]


@pytest.mark.parametrize(("make", "recorded", "is_read"), ANSWERS)
@on_virtual_clock
async def test_only_a_person_sets_ts2(tmp_path, make, recorded, is_read):
    async with rig(tmp_path, CONTACTS) as r:
        duty = await sent(r)
        received = r.now() - timedelta(seconds=5)
        await comes(r, make(duty), received)
        duty = await fresh(r, duty)
        assert (duty.state, duty.ts2) == (State.DELIVERED, received if is_read else None)
        assert await types(r) == recorded
        assert sum((await dropped(r.journal)).values()) == (0 if recorded else 1)


@on_virtual_clock
async def test_a_subject_that_fits_two_bulletins_acknowledges_neither(tmp_path):
    async with rig(tmp_path, CONTACTS) as r:
        await sent(r)
        await sent(r, bulletin(origin="1300"))
        await comes(r, mail(subject=f"Re: {TITLE}"))
        assert await types(r) == ["answer"]


@pytest.mark.parametrize("hours", [-3, 3])
@on_virtual_clock
async def test_a_wrong_server_clock_hides_no_bounce_and_bends_no_ts2(tmp_path, hours):
    async with rig(tmp_path, CONTACTS) as r:
        duty = await sent(r)
        wrong = r.now() + timedelta(hours=hours)
        await comes(r, mdn(duty.id), wrong)
        assert duty.ts1 <= (await fresh(r, duty)).ts2 <= r.now()
        await comes(r, dsn(duty.id), wrong)
        assert (await fresh(r, duty)).state is State.FAILED


@on_virtual_clock
async def test_a_bounce_that_overtakes_the_acceptance_still_counts(tmp_path):
    async with rig(tmp_path, CONTACTS) as r:
        r.script[DUTY] = [(ACCEPT, 5)]
        id = await r.send(bulletin())
        await asyncio.sleep(1)
        duty = (await r.deliveries(id))[DUTY]
        assert duty.state is State.SENDING
        await comes(r, dsn(duty.id))
        await r.settle()
        assert (await fresh(r, duty)).state is State.FAILED


@on_virtual_clock
async def test_an_old_bounce_does_not_fail_the_retry_but_its_own_does(tmp_path):
    async with rig(tmp_path, CONTACTS) as r:
        duty = await sent(r)
        then = r.now()
        await comes(r, dsn(duty.id))
        await asyncio.sleep(60)
        await r.queue.transact(lambda txn: txn.retry(duty.bulletin, "ana"))
        await r.settle()
        await comes(r, dsn(duty.id), then)  # read late
        await comes(r, dsn(duty.id, arrival=format_datetime(duty.ts1)))  # sent late
        assert (await fresh(r, duty)).state is State.DELIVERED
        await comes(r, dsn(duty.id, arrival=format_datetime(r.now())))
        assert (await fresh(r, duty)).state is State.FAILED
        assert await types(r) == ["bounce"] * 4


@on_virtual_clock
async def test_a_gateway_can_bounce_and_a_fax_cannot(tmp_path):
    async with rig(tmp_path, [*CONTACTS, fax("Greece", 11)]) as r:
        id = (await sent(r)).bulletin
        for address in (GATEWAY, "+12025550111"):
            await comes(r, dsn((await r.deliveries(id))[address].id))
        assert [a for a, d in (await r.deliveries(id)).items() if d.state is State.FAILED] == [
            GATEWAY
        ]


PORT = Contact("email", "port@harbour.example", "Greece", "Λιμεναρχείο Πειραιά")
ROSTER = [*CONTACTS, PORT, fax("Greece", 11), fax("Greece", 12), fax("Türkiye", 13)]


async def ack(r, who, **more):
    return await r.queue.transact(lambda txn: acknowledge(txn, "last", who, "ana", **more))


@pytest.mark.parametrize(
    ("who", "addresses"),
    [
        ("grèce", {DUTY, PORT.address, "+12025550111"}),  # not the fax that failed
        ("TURKEY", {"+12025550113"}),  # nothing arrived, so they were told by telephone
        ("λιμεναρχειο  πειραια", {PORT.address}),
        ("Duty@Agency.example", {DUTY}),
        ("001 (202) 555-0111", {"+12025550111"}),
    ],
)
@on_virtual_clock
async def test_ack_sets_ts2_and_names_the_actor(tmp_path, who, addresses):
    async with rig(tmp_path, ROSTER) as r:
        r.script = {"+12025550112": [REFUSE], "+12025550113": [REFUSE]}
        id = (await sent(r)).bulletin
        first, done = r.now(), await ack(r, who, note="by\nphone")
        await asyncio.sleep(30)
        assert (await ack(r, who))["ts2"] == done["ts2"]
        read = {a: d.ts2 for a, d in (await r.deliveries(id)).items() if d.ts2}
        assert read == dict.fromkeys(addresses, first)
        event, _ = await r.journal.read(lambda tx: tx.audit(kind="ack"))
        assert (event.actor, event.bulletin, event.data["note"]) == ("ana", id, "by phone")


@pytest.mark.parametrize(
    ("who", "hours", "words"),
    [
        ("Grece!x", 0, "the nearest: Greece"),
        ("", 0, "went to no country"),
        ("NWC", 0, "several countries"),
        ("Greece", 2, "in the future"),
        ("Greece", -2, "before TS0"),
    ],
)
@on_virtual_clock
async def test_a_doubtful_ack_changes_nothing(tmp_path, who, hours, words):
    async with rig(tmp_path, ROSTER) as r:
        id = (await sent(r)).bulletin
        with pytest.raises(InputError, match=words):
            await ack(r, who, at=r.now() + timedelta(hours=hours))
        assert not any(each.ts2 for each in (await r.deliveries(id)).values())


@pytest.mark.parametrize(
    ("words", "headers", "state"),
    [
        ("Wrong address", {}, State.FAILED),
        ("Mauvaise adresse.", {}, State.FAILED),
        ("I have left, write to alerts@agency.example", {}, State.FAILED),
        ("Received, but this is the wrong address.", {}, State.DELIVERED),
        ("Wrong address", {"sender": "someone@elsewhere.example"}, State.DELIVERED),
        ("I have left, write to a@agency.example", {"auto_submitted": "yes"}, State.DELIVERED),
    ],
)
@on_virtual_clock
async def test_a_wrong_address_is_not_reached_and_its_words_are_kept(
    tmp_path, words, headers, state
):
    async with rig(tmp_path, CONTACTS) as r:
        duty = await sent(r)
        if state is State.FAILED:
            await comes(r, mdn(duty.id))
        await asyncio.sleep(100)
        await comes(r, mail(words, in_reply_to=ref(duty), **headers))
        duty = await fresh(r, duty)
        assert (duty.state, duty.ts2) == (state, None)
        records = await r.journal.read(lambda tx: tx.audit(kind="receipt"))
        assert records[-1].data["detail"] == words


def from_list(body, role="duty-owner", subject="Your post", returned="", **headers):
    if returned:
        body = f"--b\n\n{body}\n--b\nContent-Type: message/rfc822\n\n{returned}\n\nText\n--b--"
        headers |= {"content_type": "multipart/mixed; boundary=b", "precedence": "bulk"}
    return mail(body, f"{role}@agency.example", subject, **headers)


LISTS = {
    "names only itself": (lambda d: from_list("Only members may write here.", "duty-admin"), True),
    "sends ours back": (
        lambda d: from_list("Ei oikeutta.", subject=TITLE, returned=f"Message-ID: {ref(d)}"),
        True,
    ),
    "its moderator refuses": (
        lambda d: from_list("Your post has been rejected by the moderator.", "duty-bounces"),
        True,
    ),
    "its program writes": (
        lambda d: from_list(f"You are not authorized to send mail to {DUTY}.", "listserv"),
        True,
    ),
    "holds it": (
        lambda d: from_list("A non-member's post awaits approval.", in_reply_to=ref(d)),
        False,
    ),
    "another list": (lambda d: from_list("Only members may post.", "other-owner"), False),
    "a person": (
        lambda d: from_list("Received. The port is members-only.", "duty", in_reply_to=ref(d)),
        False,
    ),
}


@pytest.mark.parametrize("way", LISTS)
@on_virtual_clock
async def test_a_mailing_lists_refusal_is_a_bounce(tmp_path, way):
    make, fails = LISTS[way]
    async with rig(tmp_path, CONTACTS) as r:
        duty = await sent(r)
        await comes(r, make(duty))
        assert (await fresh(r, duty)).state is (State.FAILED if fails else State.DELIVERED)


@on_virtual_clock
async def test_a_lists_refusal_that_fits_two_bulletins_is_left_to_a_person(tmp_path):
    async with rig(tmp_path, CONTACTS) as r:
        await sent(r)
        await sent(r, bulletin(origin="1300"))
        await comes(r, from_list("Only members may post."))
        assert await types(r) == ["answer"]
