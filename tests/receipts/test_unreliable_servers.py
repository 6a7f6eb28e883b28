"""No single answer of an IMAP server is final, and a pile of reports holds up no other mail."""

import re

import pytest

from relayd.config.mailbox import MailboxSettings
from relayd.net import imap
from relayd.problems import Problems
from relayd.receipts import mailbox
from tests.faulty.imap import ImapStub
from tests.receipts.letters import dsn, mail, settings_of, until, watching
from tests.relay.kit import dropped

NOTHING = b"* SEARCH\r\n"


@pytest.fixture(autouse=True)
def only_quick_looks(monkeypatch):
    """The slow timers never fire, so whatever is found was found by the quick looks."""
    monkeypatch.setattr(imap, "IDLE_SECONDS", 3600)
    monkeypatch.setattr(mailbox, "LOOK_SECONDS", tuple(s / 20 for s in mailbox.LOOK_SECONDS))
    monkeypatch.setattr(mailbox, "QUICK_SECONDS", 0.02)
    monkeypatch.setattr(mailbox, "STUCK_SECONDS", 3600)


class Scripted(ImapStub):
    """`script` sees each command, and may give the data of its reply. None is a refusal."""

    def __init__(self, script=lambda command: ...):
        super().__init__()
        self.script = script

    def _data(self, command):
        data = self.script(command)
        return super()._data(command) if data is ... else data


def times(count, words, data):
    left = [data] * count
    return lambda command: left.pop() if left and words in command else ...


def hidden_until(words):
    seen = []

    def script(command):
        seen.extend([command] * (words in command))
        return NOTHING if "SEARCH" in command and not seen else ...

    return script


@pytest.mark.parametrize(
    "script",
    [
        lambda: times(1, "FETCH", b""),
        lambda: times(5, "FETCH", b""),
        lambda: times(2, "BODY.PEEK", b""),
        lambda: times(2, "FETCH", None),
        lambda: times(4, "SEARCH", NOTHING),
        lambda: times(1, "SEARCH", None),
        lambda: hidden_until("EXAMINE"),
        lambda: hidden_until("CAPABILITY"),  # only a new connection shows it
    ],
)
async def test_mail_that_the_server_withholds_at_first_still_comes(tmp_path, script):
    async with Scripted() as stub, watching(tmp_path, settings_of(stub)) as w:
        await until(lambda: stub.commands.count("IDLE") >= len(mailbox.LOOK_SECONDS))
        stub.script = script()
        stub.add(mail("watch"))
        assert await w.bodies(1) == ["watch"]
        await w.reached(new=1, stuck=[])
        assert not w.letters[0].backlog
        await until(lambda: not w.problems)


async def test_mail_that_is_listed_after_its_successor_still_comes(tmp_path):
    async with Scripted() as stub, watching(tmp_path, settings_of(stub)) as w:
        await w.reached(new=0)
        stub.script = times(2, "SEARCH", b"* SEARCH 2\r\n")
        stub.add(mail("one"))
        stub.add(mail("two"))
        assert sorted(await w.bodies(2)) == ["one", "two"]


async def test_the_first_mail_is_no_backlog_where_an_empty_folder_cannot_be_searched(tmp_path):
    stub = Scripted(lambda command: None if "SEARCH" in command and not stub.mail else ...)
    async with stub, watching(tmp_path, settings_of(stub)) as w:
        await until(lambda: "IDLE" in stub.commands)
        assert not w.problems
        stub.add(mail("watch"))
        await w.bodies(1)
    assert not w.letters[0].backlog


async def test_old_mail_that_the_first_search_misses_is_still_a_backlog(tmp_path):
    async with Scripted(times(1, "SEARCH", NOTHING)) as stub:
        stub.add(mail("old"))
        async with watching(tmp_path, settings_of(stub)) as w:
            await w.bodies(1)
    assert w.letters[0].backlog


async def test_removing_a_refused_mail_clears_its_alarm(tmp_path, monkeypatch):
    monkeypatch.setattr(mailbox, "STUCK_SECONDS", 0.05)
    async with Scripted(lambda command: None if "FETCH" in command else ...) as stub:
        stub.add(mail("damaged"))
        async with watching(tmp_path, settings_of(stub)) as w:
            await until(lambda: "UID 1" in str(list(w.problems)))
            stub.mail.clear()
            await w.reached(stuck=[])
            await until(lambda: not w.problems)
            assert await dropped(w.journal) == {"removed": 1}


@pytest.mark.parametrize("search", ["works", "is refused", "finds all", "finds none"])
async def test_bulletins_go_ahead_of_a_pile_of_reports_which_a_restart_keeps(tmp_path, search):
    def script(command):
        if "HEADER CONTENT-TYPE" not in command or search == "works":
            return ...
        every = stub._data(re.sub(r" OR .*", "", command))
        return {"is refused": None, "finds all": every, "finds none": NOTHING}[search]

    async with Scripted(script) as stub:
        async with watching(tmp_path, settings_of(stub)) as first:
            await first.reached(new=0)
            for raw in [*(dsn() for _ in range(30)), mail("one"), mail("two")]:
                stub.add(raw)
            for _ in range(30 * (search == "works")):
                stub.add(dsn())
            assert (await first.bodies(2))[:2] == ["one", "two"]
        async with watching(tmp_path, settings_of(stub)) as second:
            await second.reached(new=len(stub.mail))
    letters = {each.key: each for each in first.letters + second.letters}
    assert sum(each.report for each in letters.values()) == len(stub.mail) - 2


async def test_a_wrong_password_is_tried_under_five_times_in_the_first_half_hour(monkeypatch):
    pauses = []

    class HalfHourError(Exception):
        pass

    def refuse(settings, tokens):
        raise imap.LoginError("login refused")

    async def sleep(seconds):
        pauses.append(seconds)
        if sum(pauses) > 1800:
            raise HalfHourError

    monkeypatch.setattr(mailbox, "open_folder", refuse)
    monkeypatch.setattr(mailbox.asyncio, "sleep", sleep)
    with pytest.raises(HalfHourError):
        await mailbox.watch(None, Problems(), MailboxSettings(host="a.example"), "test", None)
    assert len(pauses) < 5
    assert pauses[0] < 5


@pytest.mark.parametrize("command", ["EXAMINE", "SEARCH", "FETCH"])
async def test_a_throttled_mailbox_says_so_and_is_read_afterwards(tmp_path, monkeypatch, command):
    monkeypatch.setattr(mailbox, "THROTTLED_SECONDS", 0.01)
    async with ImapStub() as stub:
        stub.add(mail("watch"))
        words = b"Request is throttled. Suggested Backoff Time: 299961 milliseconds"
        stub.replies[command] = b"TAG BAD %s\r\n" % words
        async with watching(tmp_path, settings_of(stub)) as w:
            await until(lambda: any("a pause of 300 s" in each.text for each in w.problems))
            stub.replies.clear()
            assert await w.bodies(1) == ["watch"]
            await until(lambda: not w.problems)
