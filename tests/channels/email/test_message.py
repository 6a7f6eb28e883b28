"""What a recipient reads is what was sent, and no text can become a header."""

from contextlib import AsyncExitStack
from dataclasses import replace
from email import message_from_bytes, policy

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from relayd.bulletin.model import Bulletin, Mode
from relayd.bulletin.parse import parse
from relayd.channels.base import Attachment, Message, Verdict
from relayd.channels.email import SPEC
from relayd.channels.email.channel import EmailChannel
from relayd.channels.email.message import LINK_WORDS, RULE, compose, stuffed
from relayd.channels.spec import DryRun
from tests.channels.email.support import NOON, job, mail, settings


def read(payload, link=""):
    wire = stuffed(payload.copy_for("duty@agency.example", "b1.1@example.test", link))
    assert wire.isascii()
    assert wire.find(b"\r\n.\r\n") == len(wire) - 5
    assert all(len(line) <= 999 and b"\n" not in line for line in wire.split(b"\r\n"))
    text = wire[:-3].replace(b"\r\n.", b"\r\n").replace(b"\r\n", b"\n")
    return message_from_bytes(text, policy=policy.default)


def message(text="TSUNAMI MESSAGE NUMBER 001\nİZMİR\n", **keys):
    return Message("b1", parse(text.encode(), NOON), None, NOON, **keys)


def test_the_headers():
    channel = EmailChannel(
        settings(reply_to="QueueTransaction, Duty <desk@centre.example>"), "Centre Égée"
    )
    assert dict(read(channel.render(message()))) == {
        "To": "duty@agency.example",
        "Message-ID": "<b1.1@example.test>",
        "From": "Centre Egee <relayd@example.test>",
        "Reply-To": '"QueueTransaction, Duty" <desk@centre.example>',
        "Subject": "TSUNAMI MESSAGE NUMBER 001",
        "Date": "Wed, 04 Mar 2026 12:00:00 +0000",
        "Auto-Submitted": "auto-generated",
        "Disposition-Notification-To": "relayd@example.test",
        "X-Relayd-Id": "b1",
        "Content-Type": 'text/plain; charset="us-ascii"',
        "Content-Transfer-Encoding": "7bit",
        "MIME-Version": "1.0",
    }


@pytest.mark.parametrize(("ascii", "place"), [(True, "IZMIR"), (False, "İZMİR")])
def test_the_preview_shows_what_is_sent(ascii, place):
    channel = EmailChannel(settings(ascii=ascii), "Centre")
    body = read(channel.render(message())).get_content()
    assert place in body
    assert body.rstrip() in channel.preview(message())


@pytest.mark.parametrize(
    ("mode", "title", "subject"),
    [
        (Mode.REAL, "TSUNAMI WATCH", "CORRECTION: TSUNAMI WATCH"),
        (Mode.EXERCISE, "TSUNAMI EXERCISE", "EXERCISE: CORRECTION: TSUNAMI EXERCISE"),
    ],
)
def test_a_label_leads_the_subject_and_notes_stand_above_the_text(mode, title, subject):
    notes = ("Διόρθωση του μηνύματος 1.", "تصحيح")
    sent = Message("b1", Bulletin("İZMİR\n", "IZMIR\n", title, mode), None, NOON)
    sent = replace(sent, label="CORRECTION", notes=notes)
    channel = EmailChannel(settings(), "Centre")
    received, body = read(channel.render(sent)), f"{notes[0]}\n\n{notes[1]}\n\n{RULE}\n\nIZMIR\n"
    assert (received["Subject"], received.get_content()) == (subject, body)
    assert channel.preview(sent).endswith(f"Subject: {subject}\n\n{body}")


@pytest.mark.parametrize("text", ["WATCH\n", "İZMİR"])
@pytest.mark.parametrize("files", [(), (Attachment("map.png", "image/png", b"\x89PNG"),)])
def test_a_personal_link_ends_the_text(text, files):
    link = f"https://console.centre.example/ack?d=b1.1&s={'A0' * 50}"
    keys = {"message_id": "b1", "subject": "S", "date": NOON, "attachments": files}
    received = read(compose(settings(), body=text, **keys), link)
    assert received.get_body().get_content() == f"{text.strip()}\n\n{RULE}\n{LINK_WORDS}\n{link}\n"
    assert [each.get_content() for each in received.iter_attachments()] == [b"\x89PNG"] * len(files)


def test_no_read_receipt_is_asked_for_a_notice_or_when_turned_off():
    for keys, sent in [({}, message(notice=True)), ({"read_receipts": False}, message())]:
        rendered = EmailChannel(settings(**keys), "Centre").render(sent)
        assert "Disposition-Notification-To" not in read(rendered)


@pytest.mark.parametrize(
    ("mode", "title", "subject"),
    [
        (Mode.REAL, "TSUNAMI WATCH", "TSUNAMI WATCH"),
        (Mode.EXERCISE, "TSUNAMI WATCH", "EXERCISE: TSUNAMI WATCH"),
        (Mode.EXERCISE, "TSUNAMI EXERCISE MESSAGE", "TSUNAMI EXERCISE MESSAGE"),
        (Mode.TEST, "LATEST TSUNAMI WATCH", "TEST: LATEST TSUNAMI WATCH"),
        (Mode.TEST, "WATCH " * 12 + "TEST", "TEST: " + "WATCH " * 12 + "TEST"),
    ],
)
def test_the_subject_of_a_drill_says_so(mode, title, subject):
    sent = Message("b1", Bulletin("text", "text", title, mode), None, NOON)
    assert read(EmailChannel(settings(), "Centre").render(sent))["Subject"] == subject


@given(st.lists(st.text(st.characters(codec="utf-8", exclude_characters="\r\n")), min_size=1))
@example([".", "..", "From me ", ""])
@example(["X" * 999])
@example(["." * 998])
def test_the_lines_of_any_body_arrive(lines):
    body = "\n".join(lines) + "\n"
    assert read(mail(body)).get_content() == body


def test_gts_line_ends_are_not_doubled():
    assert read(mail("ONE\r\r\nTWO\r\r\n")).get_content() == "ONE\nTWO\n"


@given(st.text())
@example("x\r\nBcc: other@agency.example")
@example("=?utf-8?q?x=0D=0ABcc:_other@agency.example?=")
@example("é" * 600)
def test_no_text_starts_a_header(text):
    def names(text):
        file = Attachment(text, text, b"x")
        keys = {"subject": f"a{text}", "sender_name": text, "attachments": [file]}
        sent = read(compose(settings(), message_id="b1", body="x", date=NOON, **keys))
        return [part.keys() for part in sent.walk()]

    assert names(text) == names("plain")


@pytest.mark.parametrize("subject", ["ΤΣΟΥΝΑΜΙ " * 20 + "END", "=?utf-8?q?x?=", "A  B"])
def test_a_subject_stays_text(subject):
    sent = compose(settings(), message_id="b1", subject=subject, body="x", date=NOON)
    assert read(sent)["Subject"] == subject


def test_an_attachment_keeps_its_bytes_and_name():
    file = Attachment("télécopie.pdf", "application/pdf", bytes(range(256)) * 9)
    sent = read(EmailChannel(settings(), "Centre").render(message(attachments=(file,))))
    [part] = sent.iter_attachments()
    assert Attachment(part.get_filename(), part.get_content_type(), part.get_content()) == file


async def test_a_dry_run_keeps_the_names_drops_the_secrets_and_files_each_copy(tmp_path):
    real = settings({"host": "mail.centre.example", "username": "relayd", "password": "sesame"})
    async with AsyncExitStack() as stack:
        dry = await SPEC.stand_in(real, DryRun(stack, tmp_path))
        [server] = dry.servers
        assert (server.host, server.username, server.password) == ("127.0.0.1", None, None)
        channel = EmailChannel(dry, "Centre")
        [route] = channel.routes
        stack.push_async_callback(route.close)
        assert route.name == "smtp://mail.centre.example:587"
        for address in ("a@agency.example", "a@agency.example", "/a/b@agency.example"):
            outcome = await route.send(channel.render(message()), job(address))
            assert outcome.verdict is Verdict.ACCEPTED
    assert sorted(file.name for file in (tmp_path / "email").iterdir()) == [
        "_a_b@agency.example.eml",
        "a@agency.example.2.eml",
        "a@agency.example.eml",
    ]
