"""Bulletins inside documents, and documents that cannot be read."""

import subprocess

import pytest

from relayd.formats import documents
from relayd.sources.mail import bodies
from tests.lab import needs
from tests.relay.kit import mail, message
from tests.sources.mail.documents import pdf, smime, winmail
from tests.sources.mail.test_mail import opened

TEXT = message()
NOTE = "Dear colleagues, please see the attached message.\n"
CAP = (
    '<?xml version="1.0" encoding="ISO-8859-1"?>\r\n'
    '<alert xmlns="urn:oasis:names:tc:emergency:cap:1.2"><note>Sète</note></alert>'
).encode("latin-1")


def carrying(data, name="file", kind="application/octet-stream", body=NOTE, **more):
    made = mail(body)
    made.add_attachment(data, *kind.split("/"), filename=name, **more)
    return made


def forwarded(inner):
    made = mail("FYI")
    made.add_attachment(inner)
    return made


def lines(text):
    return [line.split() for line in text.splitlines() if line.strip()]


RTF = rb"{\rtf1\ansi " + TEXT.replace("\n", "\\par\n").encode() + b"}"
HALF = TEXT.index("ORIGIN")
FORMS = {
    "pdf of two pages": carrying(pdf(TEXT[:HALF], TEXT[HALF:]), "m.pdf", "application/pdf"),
    "winmail with a file": carrying(winmail([("m.txt", TEXT.encode())]), "winmail.dat"),
    "winmail with a body": carrying(winmail(rtf=RTF), "winmail.dat", body=""),
    "pdf in winmail in a mail": forwarded(carrying(winmail([("m.pdf", pdf(TEXT))]))),
    "attached mail": forwarded(mail(TEXT)),
    "eml file": carrying(bytes(mail(TEXT, cte="base64")), "m.eml"),
    "mail in base64": carrying(bytes(mail(TEXT)), kind="message/x")
    .as_bytes()
    .replace(b"message/x", b"message/rfc822"),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_bulletin_goes_on_and_the_note_does_not(form):
    [got] = opened(FORMS[form])
    assert (lines(got.raw.decode()), got.doubt) == (lines(TEXT), "")


@pytest.mark.peer
def test_other_readers_take_the_samples_for_real(tmp_path):
    poppler = [needs.program("pdftotext"), "-layout", "-", "-"]
    read = subprocess.run(poppler, input=pdf(TEXT), capture_output=True, check=True)
    assert (lines(read.stdout.decode()), read.stderr) == (lines(TEXT), b"")
    file = winmail([("m.txt", TEXT.encode())], RTF)
    subprocess.run([needs.program("tnef"), "-C", tmp_path], input=file, check=True)
    assert (tmp_path / "m.txt").read_text() == TEXT


@pytest.mark.peer
def test_smime_from_openssl(tmp_path):
    def sent(**how):
        data = smime(tmp_path, bytes(mail(TEXT)), **how)
        return mail(data, maintype="application", subtype="pkcs7-mime", filename="smime.p7m")

    assert [(got.raw.decode(), got.doubt) for got in opened(sent())] == [(TEXT, "")]
    assert "smime.p7m: it is encrypted" in opened(sent(encrypt=True))[0].doubt


@pytest.mark.parametrize("kind", ["application/cap+xml", "text/xml", "application/octet-stream"])
def test_cap_is_a_text_of_its_own_with_its_own_bytes(kind):
    assert [(got.raw, got.doubt) for got in opened(carrying(CAP, kind=kind))] == [(CAP, "")]
    assert [got.raw for got in opened(carrying(CAP, kind=kind, body=TEXT))] == [TEXT.encode(), CAP]


UNREADABLE = {
    "damaged": pdf(TEXT)[:300],
    "may be a scan": pdf(""),
    "over 50 pages": pdf(*"x" * 51),
    "an image": b"\x89PNG\r\n\x1a\n" + bytes(50),
    "Word": b"PK\x03\x04" + bytes(50),
    "it is damaged": winmail([("m.txt", TEXT.encode())])[:-60],
    "too large": b"TSUNAMI " * 260_000,
}


@pytest.mark.parametrize("why", UNREADABLE)
def test_a_note_is_held_with_what_cannot_be_read(why):
    [got] = opened(carrying(UNREADABLE[why], "bulletin"))
    assert got.raw.decode() == NOTE
    assert "bulletin: " in got.doubt
    assert why in got.doubt


def test_a_bulletin_is_not_held_by_its_map_and_a_logo_raises_nothing():
    png = UNREADABLE["an image"]
    sent, held = opened(carrying(png, "map.png", "image/png", TEXT))
    assert (sent.raw.decode(), sent.doubt) == (TEXT, "")
    assert "map.png" in held.doubt
    logo = {"kind": "image/png", "disposition": "inline", "cid": "<logo>"}
    assert len(opened(carrying(png, body=TEXT, **logo))) == 1
    assert "picture" in opened(carrying(png, **logo))[1].doubt


def test_a_note_that_speaks_of_the_danger_is_held_beside_the_bulletin():
    sent, held = opened(carrying(TEXT.encode(), body="The magnitude in this one is wrong."))
    assert (sent.doubt, bool(held.doubt)) == ("", True)


def test_an_attached_mails_subject_can_declare_a_drill():
    inner = mail(TEXT)
    inner.replace_header("Subject", "TSUNAMI EXERCISE MESSAGE")
    assert opened(forwarded(inner))[0].labelled == "exercise"


def test_a_slow_document_is_given_up(monkeypatch):
    monkeypatch.setattr(bodies, "MAX_SECONDS", 0.5)
    slow = pdf("", stream=b"BT /F 9 Tf (x) Tj ET\n" * 1_000_000)
    assert "too much time" in opened(carrying(slow))[0].doubt


def test_no_document_is_opened_for_a_stranger_or_ahead_of_the_body(monkeypatch):
    monkeypatch.delattr(documents, "unpack")
    made = carrying(pdf(message(2)), body=TEXT)
    assert [got.raw.decode() for got in opened(made, documents=False)] == [TEXT]
    assert opened(carrying(pdf(TEXT)), documents=False) == []
    assert opened(carrying(pdf(TEXT)), senders="other@provider.example")[0].distrust


@pytest.mark.parametrize(
    ("place", "encoding", "form", "pages"),
    [
        ("Άνδρος", "iso8859-7", "html", {"page": 28597}),
        ("Kuşadası", "iso8859-9", "html", {"page": 28599}),
        ("石垣島", "iso2022-jp", "html", {"page": 50220}),
        ("Άνδρος", "cp1253", "body", {"page": 28597, "own_page": 1253}),
        ("ANDROS", "ascii", "html", {"page": 29001}),
    ],
)
def test_a_winmail_body_is_read_in_its_code_page(place, encoding, form, pages):
    text = TEXT.replace("PYLOS", place)
    content = (f"<html><pre>{text}</pre></html>" if form == "html" else text).encode(encoding)
    [got] = opened(carrying(winmail(**{form: content}, **pages), "winmail.dat", body=""))
    assert (lines(got.raw.decode()), got.doubt) == (lines(text), "")


def test_a_winmail_body_in_an_unknown_code_page_is_held_and_its_file_goes_on():
    file = winmail([("m.txt", TEXT.encode())], html=b"<p>\xc1\xed</p>", page=29001)
    bulletin, rest = opened(carrying(file, "winmail.dat", body=""))
    assert (bulletin.raw.decode(), bulletin.doubt) == (TEXT, "")
    assert "code page, cp29001" in rest.doubt
