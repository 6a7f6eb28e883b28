"""Mail as senders write it, and as forgers do."""

import html
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relayd.config.settings import Config
from relayd.receipts.mailbox import FetchedMail
from relayd.relay.copies import copy_of
from relayd.relay.trust import objection
from relayd.sources.mail import RelayMailbox
from relayd.sources.mail.reader import open_letter
from tests.harness import EPOCH
from tests.relay.kit import HEADING, MAILBOX, PASS, PROVIDER, envelope, mail, message

TEXT = message() + "\nÇANAKKALE   <2 M & RISING\n"


def opened(made, backlog=False, documents=True, **keys):
    raw = made if isinstance(made, bytes) else made.as_bytes()
    mailbox = RelayMailbox.model_validate(MAILBOX | keys)
    return open_letter(FetchedMail(raw, EPOCH, backlog, "key"), mailbox, Config(), documents)[1]


@pytest.mark.parametrize(
    "results",
    [
        [PASS],
        ["MX.test 1; spf=pass (a; b) smtp.mailfrom=bounce@out.provider.example; dkim=none"],
        ['mx.test;\r\n\tdkim = pass (2048-bit key) header.i="@provider.example" header.b=Ab/+'],
        ["mx.test; dkim=pass header.d=list.example; dmarc=pass header.from=provider.example"],
        ["scanner.test; none", PASS],
    ],
)
def test_a_pass_that_counts(results):
    assert objection(results, "mx.test", PROVIDER) == ""


@pytest.mark.parametrize(
    "results",
    [
        [],
        ["mx.test; dkim=none", PASS],
        [PASS.replace("mx.test", "mx.test.evil.example")],
        ["mx.test; dkim=pass header.d=evilprovider.example"],
        ["mx.test; dkim=pass header.d=provider.example.evil.example"],
        ["mx.test; dkim=pass header.d=example"],
        ["mx.test; dkim=pass; spf=pass smtp.helo=provider.example"],
        ["mx.test; dkim=pass header.d=evil.example header.i=@provider.example"],
        ["mx.test; dkim=fail header.d=provider.example; spf=pass smtp.mailfrom=evil.example"],
        ["mx.test; spf=fail (x (y); dkim=pass header.d=provider.example )"],
        ['mx.test; spf=none smtp.mailfrom="a\\"; dkim=pass header.d=provider.example "@e.example'],
        ['mx.test; spf=pass smtp.mailfrom="a@provider.example "@evil.example'],
        [f"{PASS}; dmarc=fail header.from=provider.example"],
    ],
)
def test_a_pass_that_does_not(results):
    assert "mx.test" in objection(results, "mx.test", PROVIDER)


@given(st.lists(st.text('mx.test;dkim=pas "()\\'), max_size=3))
def test_nothing_below_our_header_changes_its_verdict(below):
    assert objection(["mx.test; spf=fail", *below, PASS], "mx.test", PROVIDER)
    assert not objection([PASS, *below], "mx.test", PROVIDER)


@pytest.mark.parametrize(
    ("author", "trusted"),
    [
        (f"Provider <{PROVIDER.upper()}>", True),
        (f'"{PROVIDER}" <other@provider.example>', False),
        (f"{PROVIDER}, evil@evil.example", False),
        (f"{PROVIDER}\nFrom: evil@evil.example", False),
        ("", False),
    ],
)
def test_the_sender_is_the_one_address_in_from(author, trusted):
    [got] = opened(f"Authentication-Results: {PASS}\nFrom: {author}\n\nTSUNAMI".encode())
    assert (not got.distrust) is trusted


MICROSOFT = (
    "spf=pass (sender IP is 192.0.2.7) smtp.mailfrom=provider.example; dkim=none (not signed)"
    " header.d=none;dmarc=bestguesspass action=none header.from=provider.example;compauth=pass"
)


def test_microsofts_nameless_header_counts_only_where_it_is_expected_and_on_top():
    assert not objection([MICROSOFT], "microsoft365", PROVIDER)
    assert 'authserv_id = "microsoft365"' in objection([MICROSOFT], "mx.test", PROVIDER)
    for top in (MICROSOFT.replace("=pass", "=none"), "other.test; none"):
        assert objection([top, MICROSOFT], "microsoft365", PROVIDER, certain=2)


@pytest.mark.parametrize(
    ("order", "added", "trusted"),
    [("dsR", 1, True), ("dRs", 1, False), ("Rds", 1, False), ("Rds", 2, True), ("Rdns", 2, False)],
)
def test_a_second_filters_pass_counts_if_the_sender_cannot_have_written_it(order, added, trusted):
    lines = {
        "d": "Authentication-Results: mx.test; dkim=none",
        "n": "Authentication-Results: mx.test; spf=none",
        "s": "Authentication-Results: mx.test; spf=pass smtp.mailfrom=provider.example",
        "R": "Received: by mx.test",
    }
    raw = "\n".join([*map(lines.get, order), f"From: {PROVIDER}", "", TEXT]).encode()
    assert (not opened(raw, authentication_headers=added)[0].distrust) is trusted


def test_opting_out_still_needs_an_allowed_sender():
    keys = {"require_authentication": False, "senders": "@provider.example"}
    assert not opened(mail(TEXT, results=()), **keys)[0].distrust
    assert opened(mail(TEXT, "x@evilprovider.example"), **keys)[0].distrust


def attached(content, **how):
    made = mail("Dear colleagues, see the attachment.")
    made.add_attachment(content, filename="message.txt", **how)
    made.add_attachment(b"\x30\x80", "application", "pkcs7-signature", filename="smime.p7s")
    return made


def alternative(plain):
    made = mail(plain)
    made.add_alternative(f"<pre>{html.escape(TEXT)}</pre>", subtype="html")
    return made


LINES = [html.escape(line).replace("  ", " &nbsp;") for line in TEXT.splitlines()]
OUTLOOK = "".join(f'<p class="MsoNormal">{line or "&nbsp;"}<o:p></o:p></p>\n' for line in LINES)
FORMS = {
    "quoted-printable": mail(TEXT, cte="quoted-printable", charset="iso-8859-9"),
    "base64": mail(TEXT, cte="base64"),
    "no charset": b"From: a@b.example\r\n\r\n" + TEXT.encode(),
    "unknown charset": b"Content-Type: text/plain; charset=x-odd\r\n\r\n" + TEXT.encode(),
    "flowed": mail(
        TEXT.replace("APPLIES TO", "APPLIES \nTO").replace("\nMAG", "\n MAG"),
        params={"format": "flowed"},
    ),
    "br": mail("<style>p {}</style><div>" + "<br>\n".join(LINES) + "</div>", subtype="html"),
    "outlook": mail(f"<html><head><title>x</title></head><body>{OUTLOOK}", subtype="html"),
    "layout table": mail(f"<table><tr><td>{OUTLOOK}</td></tr></table>", subtype="html"),
    "pre-wrap": mail(
        f'<div style="white-space: pre-wrap"><div></div>{html.escape(TEXT)}</div>\n\n',
        subtype="html",
    ),
    "style sheet": mail(
        f"<style>b, p.text {{white-space:pre}}</style><p class='a text'>{html.escape(TEXT)}",
        subtype="html",
    ),
    "alternative": alternative(TEXT),
    "plain stub": alternative("This mail needs an HTML reader."),
    "attachment": attached(TEXT),
    "utf-16 file": attached(TEXT.encode("utf-16"), maintype="application", subtype="octet-stream"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_text(form):
    [got] = opened(FORMS[form])
    assert (got.raw.decode(), got.doubt) == (TEXT, "")


@pytest.mark.parametrize(
    ("words", "encoding", "declared"),
    [
        ("ΧΑΝΙΑ", "cp869", "IBM869"),
        ("1–3 M AT “SÈTE”", "cp1252", "ISO-8859-1"),
        ("ΧΑΝΙΑ", "utf-8", "us-ascii"),
        ("ΧΑΝΙΑ", "utf-8", "x-unknown"),
    ],
)
def test_the_declared_charset_counts_if_the_text_fits_it(words, encoding, declared):
    text = f"{message(1)}{words}\n"
    made = mail(text, charset=encoding, cte="base64")
    made.set_param("charset", declared)
    assert opened(made)[0].raw.decode() == text


def test_an_html_table_keeps_its_columns():
    table = "<table><tr><td><p>PYLOS</p></td><td>1450Z</td></tr><tr><td>BARI<td>1500Z</table>"
    lines = opened(mail(table, subtype="html"))[0].raw.decode().splitlines()
    assert [line.split() for line in lines] == [["PYLOS", "1450Z"], ["BARI", "1500Z"]]


def test_several_bulletins_in_one_mail_are_told_apart():
    both = "".join(f"{HEADING}\n{message(n)}NNNN\n" for n in (1, 2))
    file = envelope(message(1)) + envelope(message(2))
    for made in (mail(both), attached(file, maintype="application", subtype="octet-stream")):
        assert [copy_of(each.raw) for each in opened(made)] == [
            copy_of(envelope(message(n))) for n in (1, 2)
        ]


def test_what_a_person_should_look_at():
    reply = mail("I am away until Monday.")
    reply["Auto-Submitted"] = "auto-replied"
    assert "automatic reply" in opened(reply)[0].doubt
    assert "before relayd first looked" in opened(mail(TEXT), backlog=True)[0].doubt
    assert "no text" in opened(mail(""))[0].doubt
    note = mail(TEXT)
    note.add_attachment("Scanned by the gateway.", filename="ATT00001.txt")
    assert [bool(each.doubt) for each in opened(note)] == [False, True]


def test_ts1_is_the_last_hop_and_each_hop_is_kept():
    [got] = opened(
        b"Received: from out.provider.example (by way of x)\r\n\tby mx.test (Postfix) id 1;"
        b" Sun, 10 Mar 2030 16:29:58 +0200 (EET)\r\n"
        b"Received: by out.provider.example; whenever\r\n"
        b"Date: Sun, 10 Mar 2030 14:00:00 +0000\r\n\r\nTSUNAMI"
    )
    assert got.at == EPOCH - timedelta(seconds=2)
    assert got.hops == (
        {"from": None, "by": "out.provider.example", "at": None},
        {"from": "out.provider.example", "by": "mx.test", "at": "2030-03-10T14:29:58.000Z"},
    )


HTML = b"Content-Type: text/html\n\n"
SPITEFUL = {
    "nested": b"Content-Type: message/rfc822\n\n" * 3000,
    "open tags": HTML + b"<a " * 50_000,
    "open comments": HTML + b"<!--" * 50_000,
    "long number": HTML + b"&#" + b"9" * 5000,
    "comments in From": b"From: " + b"(" * 590 + b"\n\nx",
    "punycode": b"Content-Type: text/plain; charset=punycode\n\na-" + b"b" * 400_000,
}


@pytest.mark.parametrize("name", SPITEFUL)
def test_a_mail_made_to_stall_a_parser_is_one_untrusted_arrival(name):
    [got] = opened(SPITEFUL[name])
    assert got.distrust


@given(st.sampled_from(sorted(FORMS)), st.integers(0, 900), st.binary(max_size=30))
def test_a_damaged_mail_is_still_an_arrival(form, place, noise):
    raw = bytes(FORMS[form])
    assert opened(raw[:place] + noise + raw[place + len(noise) :])
