"""Reading what comes back."""

import base64
import csv
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relayd.receipts.parse import MAX_DETAIL, Kind, read_receipt
from tests.lab import needs
from tests.receipts.letters import dsn, mail, mdn, report

LABELS = {
    "failed": Kind.BOUNCE,
    "failed+delayed": Kind.BOUNCE,
    "delayed": Kind.DELAY,
    "deliverable": Kind.DELIVERED,
    "relayed": Kind.DELIVERED,
    "read-receipt": Kind.READ,
    "auto-reply": Kind.AUTO_REPLY,
    "complaint": Kind.AUTO_REPLY,
}


def test_real_reports_give_their_kind_and_recipients():
    folder = needs.shared("bounces")
    rows = list(csv.DictReader((folder / "SOURCES.tsv").read_text().splitlines(), delimiter="\t"))
    assert len(rows) == len(list(folder.glob("*.eml")))
    for row in rows:
        receipt = read_receipt((folder / row["file"]).read_bytes())
        assert receipt.kind is LABELS[row["expected_kind_model_labelled"]], row["file"]
        for kind, column in (
            (Kind.BOUNCE, "failed_recipients"),
            (Kind.DELAY, "delayed_recipients"),
        ):
            found = {each.addresses[0] for each in receipt.findings if each.kind is kind}
            assert found == set(row[column].split()), row["file"]


@pytest.mark.parametrize(
    "more",
    [
        {"auto_submitted": "Auto-Replied; owner=x"},
        {"precedence": "bulk"},
        {"x_autoreply": "yes"},
        {"return_path": "<>"},
        {"sender": "Desk <no-reply@agency.example>"},
        {"subject": "Automatic reply: TSUNAMI MESSAGE"},
        {"subject": "=?utf-8?q?R=C3=A9ponse_automatique?= : TSUNAMI MESSAGE"},
        {"subject": "Αυτόματη απάντηση: TSUNAMI MESSAGE"},
        {"subject": "Otomatik yanıt: TSUNAMI MESSAGE"},
        {"subject": "Not read: TSUNAMI MESSAGE"},
    ],
)
def test_a_machine_is_not_taken_for_a_person(more):
    assert read_receipt(mail(**more)).kind is Kind.AUTO_REPLY


@pytest.mark.parametrize(
    "more",
    [
        {"auto_submitted": "no"},
        {"precedence": "list", "x_auto_response_suppress": "DR, OOF, AutoReply"},
        {"body": "We are moving people away from the coast."},
        {"body": "Seen.\n\n> THIS MESSAGE IS AUTO-GENERATED"},
        {"body": "Our copy said:\nFinal-Recipient: rfc822; a@b.example\nAction: failed"},
        {"subject": "Fwd: Undeliverable: TSUNAMI MESSAGE"},
    ],
)
def test_a_person_is_not_taken_for_a_machine(more):
    assert read_receipt(mail(**more)).kind is Kind.REPLY


@pytest.mark.parametrize(
    ("more", "kind"),
    [
        ({"sender": "Mailer-Daemon@mx.example", "body": "宛先が見つかりません"}, Kind.BOUNCE),
        ({"sender": "mdaemon@mx.example", "body": "a@b.example - no such user"}, Kind.BOUNCE),
        ({"sender": "no-reply@mx.example", "body": "Could not be delivered."}, Kind.BOUNCE),
        ({"sender": "scan@mx.example", "subject": "Returned mail", "body": "550 no"}, Kind.BOUNCE),
        ({"sender": "postmaster@mx.example", "body": "We will keep trying."}, Kind.DELAY),
        ({"sender": "postmaster@mx.example", "body": "An attachment was removed."}, Kind.ANSWER),
        ({"auto_submitted": "auto-generated", "body": "It is in quarantine."}, Kind.ANSWER),
        ({"body": "Received.\n550 people are on the beach."}, Kind.ANSWER),
    ],
)
def test_a_failure_needs_no_standard_report(more, kind):
    assert read_receipt(mail(**more)).kind is kind


def test_a_bounce_that_amazon_ses_tells_of_in_json():
    bounce = {"bouncedRecipients": [{"emailAddress": "a@b.example"}]}
    told = {"notificationType": "Bounce", "bounce": bounce, "mail": {"messageId": "0100-ab"}}
    receipt = read_receipt(mail(json.dumps(told), "no-reply@sns.example", "Notification"))
    assert (receipt.kind, receipt.findings[0].addresses) == (Kind.BOUNCE, ("a@b.example",))
    assert receipt.references == ("0100-ab",)


def test_details():
    assert read_receipt(dsn()).detail == "550 5.1.1 no such user"
    page = "<head><style>p {}</style></head><body><p>Re&ccedil;u\x1b.</p>"
    assert read_receipt(mail(page, content_type="text/html")).detail == "Reçu ."
    assert read_receipt(mdn("x", "deleted")).detail == "deleted, not displayed"


def test_fields_in_base64():
    fields = base64.encodebytes(b"Final-Recipient: rfc822; a@b.example\r\nAction: delayed\r\n")
    raw = report("global-delivery-status", fields.decode())
    raw = raw.replace(b"status\n\n", b"status\nContent-Transfer-Encoding: base64\n\n")
    assert read_receipt(raw).findings[0].addresses == ("a@b.example",)


def test_deep_nesting():
    parts = (f"Content-Type: multipart/mixed; boundary={n}\n\n--{n}\n" for n in range(1200))
    assert read_receipt("".join(parts).encode()).kind is Kind.AUTO_REPLY


SEEDS = [
    dsn("x", arrival="1 Jan 2030 10:00:00 +0000", returned="Message-ID: <x@y>"),
    mdn("x"),
    mail("<p>&#1;", content_type="text/html; charset=utf-8", content_transfer_encoding="base64"),
    mail("<a@b.example>: 550 no", sender="mailer-daemon@mx.example", subject="failure notice"),
]
SPICE = [
    b"\n",
    b"\n\n",
    b"\xff",
    b"\0",
    b"=?x?b?=?=",
    b"=?utf-7?q?+2AA-?=",
    b"; a*0*=\xe9'",
    b"9" * 30,
]


@given(
    st.sampled_from(SEEDS),
    st.lists(st.tuples(st.integers(0, 700), st.sampled_from(SPICE) | st.binary(max_size=9))),
)
def test_any_bytes_give_a_receipt_that_can_be_stored(raw, edits):
    for at, piece in edits:
        raw = raw[:at] + piece + raw[at:]
    receipt = read_receipt(raw)
    assert len(receipt.detail) <= MAX_DETAIL
    assert "".join([receipt.detail, receipt.sender, *receipt.references]).isprintable()
