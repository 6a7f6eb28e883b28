"""The watcher against a server that misbehaves."""

from datetime import UTC, datetime

import pytest
from pydantic import ValidationError

from relayd.config.mailbox import MailboxSettings, ReceiptsSettings
from relayd.net import imap
from relayd.receipts import mailbox
from tests.faulty.imap import ImapStub
from tests.receipts.letters import mail, probe, settings_of, until, watching

LONG_AGO = datetime(2020, 1, 5, 3, 4, 5, tzinfo=UTC)


@pytest.fixture
async def stub(monkeypatch):
    monkeypatch.setattr(mailbox, "RECONNECT_SECONDS", (0.01,))
    async with ImapStub() as server:
        yield server


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(imap, "IDLE_SECONDS", 0.05)
    monkeypatch.setattr(imap, "POLL_SECONDS", 0.05)
    monkeypatch.setattr(mailbox, "STUCK_SECONDS", 0.05)


async def test_a_notice_wakes_it_and_a_restart_repeats_nothing(tmp_path, stub, monkeypatch):
    monkeypatch.setattr(imap, "IDLE_SECONDS", 3600)
    stub.add(mail("old", subject="one ( bracket {5}"), LONG_AGO)
    async with watching(tmp_path, settings_of(stub)) as w:
        await until(lambda: "IDLE" in stub.commands)
        stub.add(mail("new"))
        assert await w.bodies(2) == ["old", "new"]
        await w.reached(new=2)
    assert [each.backlog for each in w.letters] == [True, False]
    assert w.letters[0].received == LONG_AGO
    stub.add(mail("while down"))
    async with watching(tmp_path, settings_of(stub)) as w:
        assert await w.bodies(1) == ["while down"]
        assert not w.letters[0].backlog


async def test_new_mail_goes_ahead_of_a_backlog_that_stays_one_after_a_restart(tmp_path, stub):
    for number in range(60):
        stub.add(mail(f"old {number}"))
    async with watching(tmp_path, settings_of(stub)) as first:
        first.letters = Tripwire(lambda: stub.add(mail("new")))
        await until(lambda: any(not each.backlog for each in first.letters))
    assert [each.backlog for each in first.letters].index(False) == mailbox.OLD_AT_A_TIME
    async with watching(tmp_path, settings_of(stub)) as second:
        await second.reached(old=60, new=61)
    letters = {each.key: each for each in first.letters + second.letters}
    assert sum(each.backlog for each in letters.values()) == 60
    assert len(letters) == 61


class Tripwire(list):
    """Calls a function at the first append."""

    def __init__(self, then):
        self.then = then

    def append(self, item):
        if not self:
            self.then()
        super().append(item)


@pytest.mark.parametrize("admit", [True, False])
async def test_renumbering_loses_and_repeats_nothing(tmp_path, stub, admit):
    for body in "abcd":
        stub.add(mail(body), LONG_AGO)
    async with watching(tmp_path, settings_of(stub)) as w:
        await w.reached(old=4)
    del stub.mail[1], stub.mail[2], stub.mail[4]
    stub.mail[3] = b"X-UID: 3\r\nStatus: RO\r\n" + stub.mail[3][0], LONG_AGO
    stub.add(mail("moved in"), LONG_AGO)
    stub.add(mail("fresh"))
    stub.renumber(admit)
    async with watching(tmp_path, settings_of(stub)) as w:
        await w.reached(old=2, new=3)
        assert await w.bodies(2) == ["fresh", "moved in"]
        assert not any(each.backlog for each in w.letters)


@pytest.mark.parametrize("fault", ["no notices", "no IDLE", "IDLE refused", "IDLE hangs up"])
async def test_mail_is_found_without_notices(tmp_path, stub, impatient, fault):
    stub.notices, stub.idle = False, fault != "no IDLE"
    stub.replies = {"IDLE refused": {"IDLE": b"TAG NO\r\n"}, "IDLE hangs up": {"IDLE": None}}.get(
        fault, {}
    )
    async with watching(tmp_path, settings_of(stub)) as w:
        await until(lambda: {"IDLE", "NOOP"} & set(stub.commands))
        stub.add(mail("quiet"))
        assert await w.bodies(1) == ["quiet"]
        assert not w.problems


@pytest.mark.parametrize("reply", [None, b"", b"OTHER OK what\r\n", b"TAG NO busy\r\n"])
async def test_a_broken_server_is_a_trouble_until_it_mends(tmp_path, stub, monkeypatch, reply):
    monkeypatch.setattr(imap, "REPLY_SECONDS", 0.5)
    async with watching(tmp_path, settings_of(stub)) as w:
        await until(lambda: "IDLE" in stub.commands)
        stub.replies["SEARCH"] = reply
        stub.add(mail("kept"))
        await until(lambda: w.problems)
        assert "the mailbox box cannot be read" in str(list(w.problems))
        stub.replies.clear()
        assert await w.bodies(1) == ["kept"]
        await until(lambda: not w.problems)


@pytest.mark.parametrize("fault", ["handler", "refused", "hangs up"])
async def test_a_bad_message_holds_up_no_other_and_is_not_lost(tmp_path, stub, impatient, fault):
    stub.add(mail("bad"))
    stub.add(mail("good"))
    if fault != "handler":
        stub.replies["FETCH 1 (BODY"] = b"TAG NO damaged\r\n" if fault == "refused" else None
    poison = b"\nbad" if fault == "handler" else None
    async with watching(tmp_path, settings_of(stub), poison) as w:
        await w.reached(old=2, stuck=[1])
        await until(lambda: "UID 1" in str(list(w.problems)))
        assert await w.bodies(1) == ["good"]
    stub.replies.clear()
    async with watching(tmp_path, settings_of(stub)) as w:
        await w.reached(stuck=[])
        assert await w.bodies(1) == ["bad"]
        assert w.letters[0].backlog


async def test_sizes_and_a_flood_of_lines(tmp_path, stub, monkeypatch):
    monkeypatch.setattr(imap, "MAX_BYTES", 50_000)
    stub.replies["EXAMINE"] = b"* OK noise\r\n" * 5000 + b"* OK [UIDVALIDITY 7]\r\nTAG OK\r\n"
    stub.add(mail("x" * 50_000))
    stub.add(b"")
    stub.add(mail("A1 OK (\n" * 5000))
    async with watching(tmp_path, settings_of(stub)) as w:
        assert await w.bodies(3) == ["", "", ("A1 OK (\r\n" * 5000).strip()]
    assert [each.oversize for each in w.letters] == [True, False, False]
    assert w.letters[0].raw.startswith(b"From: ")


async def test_an_endless_reply_is_cut_off(stub, monkeypatch):
    monkeypatch.setattr(imap, "MAX_REPLY_BYTES", 1000)
    stub.replies["EXAMINE"] = b"* OK {99999999}\r\n" + b"x" * 2000
    assert await probe(settings_of(stub)) == "the server's reply is too long"


async def test_no_password_goes_to_a_server_without_tls(stub):
    login = {"username": "relayd", "password": "secret"}
    fault = await probe(MailboxSettings(host="127.0.0.1", port=stub.port, **login))
    assert "does not offer STARTTLS" in fault
    assert stub.commands == ["CAPABILITY"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
async def test_the_stub_takes_files_as_editors_save_them(tmp_path, encoding):
    async with ImapStub(tmp_path) as stub:
        (tmp_path / "A.EML").write_text("\nSubject: a\n\nb\n", encoding)
        await until(lambda: stub.mail)
    assert stub.mail[1][0] == b"Subject: a\r\n\r\nb\r\n"


def test_settings():
    def made(**table):
        settings = MailboxSettings(host="mail.example", **table)
        return settings.security, settings.port, settings.name

    assert made() == ("tls", 993, "imap://mail.example/INBOX")
    assert made(port=143) == made(security="STARTTLS") == ("starttls", 143, made()[2])
    assert made(username="a", password="secret", folder="In")[2] == "imap://a@mail.example/In"
    with pytest.raises(ValidationError, match="in clear"):
        made(security="none", username="a", password="secret")
    with pytest.raises(ValidationError, match="listed twice"):
        ReceiptsSettings(mailboxes=[{"host": "mail.example"}] * 2)
