"""From a mailbox to the recipients and the record."""

import asyncio
import smtplib
from email import policy

import pytest

from relayd.journal import arrivals
from relayd.receipts.mailbox import FetchedMail
from relayd.sources.mail import reader as source
from tests.harness import EPOCH, on_virtual_clock
from tests.lab.mailservers import mailservers
from tests.lab.opendkim import AUTHSERV_ID, INSIDE, opendkim
from tests.relay.kit import DUTY, HARBOURS, HEADING, PROVIDER, dropped, mail, message, relay
from tests.relay.test_extract import ABOVE, BELOW
from tests.sources.mail.test_bodies import UNREADABLE, carrying
from tests.sources.mail.test_mail import opened


@pytest.fixture
def deliver(monkeypatch):
    async def deliver(x, *mails):
        async def watch(journal, problems, settings, purpose, handle):
            for made in mails:
                await handle(FetchedMail(bytes(made), EPOCH, False, str(hash(bytes(made)))))

        monkeypatch.setattr(source, "watch", watch)
        await source.run(x.intake, x.intake.settings.mailboxes[0])
        await x.r.settle()
        return await x.arrivals()

    return deliver


@on_virtual_clock
async def test_the_bulletin_goes_out_once_and_each_whole_mail_is_kept(tmp_path, deliver):
    mails = [mail(f"{above}\n{HEADING}\n{message()}{BELOW[1]}") for above in ABOVE[1:4]]
    async with relay(tmp_path, DUTY | {"headings": "WE* LTAA"}) as x:
        found = await deliver(x, *mails, mails[0])
        assert sorted(each.state for each in found) == ["duplicate", "duplicate", "relayed"]
        assert [out.bulletin.text for out in x.r.received("duty@x.example")] == [message()]
        kept = await x.r.journal.read(lambda tx: {arrivals.mail_of(tx, each.id) for each in found})
        assert kept == set(map(bytes, mails))


@on_virtual_clock
async def test_chat_goes_by_the_plain_rules_and_waits_for_the_others(tmp_path, deliver):
    async with relay(tmp_path, DUTY, HARBOURS) as x:
        [chat] = await deliver(x, mail("Dear colleagues, our office is closed on Friday."))
        assert (chat.state, x.sent()) == ("held", ["duty"])
        await x.release(chat.id)
        assert x.sent() == ["bari", "pylos", "rhodes"]
        await deliver(x, mail("TSUNAMI WARNING FOR GREECE. LEAVE THE COAST NOW."))
        assert "pylos" in x.sent()


@on_virtual_clock
async def test_an_unreadable_attachment_is_held_and_reports_are_only_counted(tmp_path, deliver):
    async with relay(tmp_path) as x:
        report = mail("Not delivered", "MAILER-DAEMON@mx.test")
        [held] = await deliver(x, report, carrying(UNREADABLE["Word"]))
        assert await dropped(x.r.journal) == {"report": 1}
        assert (held.state, held.trusted, x.sent()) == ("held", True, [])


@on_virtual_clock
async def test_a_real_message_is_no_copy_of_a_drill_around_it(tmp_path):
    async with relay(tmp_path) as x:
        await x.take(f"... THIS IS AN EXERCISE ...\n{message()}")
        assert (await x.take(message())).state == "relayed"


@pytest.mark.peer
async def test_opendkim_in_front_of_postfix():
    def letter(subject, *results):
        made = mail(message(), results=results)
        made.replace_header("Subject", subject)
        made["Date"] = "Sun, 10 Mar 2030 14:25:00 +0000"
        return made.as_bytes(policy=policy.SMTP)

    def send(port, letters, user="relayd", origin="127.0.0.1"):
        with smtplib.SMTP("127.0.0.1", port, "localhost", source_address=(origin, 0)) as smtp:
            for raw in letters:
                smtp.sendmail(PROVIDER, f"{user}@example.test", raw)

    forged = f"{AUTHSERV_ID}; spf=pass smtp.mailfrom=provider.example"
    with opendkim("provider.example") as main_cf, mailservers(**main_cf) as servers:
        await asyncio.to_thread(send, servers.smtp_port, [letter("signed")], "alice", INSIDE)
        await servers.wait_for_mail("alice")
        [file] = (servers.maildirs / "alice").glob("new/*")
        signed = file.read_bytes().replace(b"\n", b"\r\n")
        letters = [
            signed,
            signed.replace(b"7.1", b"9.1"),
            letter("unsigned"),
            letter("forged", forged),
            letter("forged as Microsoft's", forged.partition("; ")[2]),
        ]
        await asyncio.to_thread(send, servers.smtp_port, letters)
        await servers.wait_for_mail("relayd", len(letters))
        files = list((servers.maildirs / "relayd").glob("new/*"))
        found = [opened(file.read_bytes(), authserv_id=AUTHSERV_ID)[0] for file in files]
    assert len(found) == len(letters)
    assert [each.subject for each in found if not each.distrust] == ["signed"]
