"""What hosted providers and Exchange do, and Postfix does not."""

import asyncio
from contextlib import asynccontextmanager, closing, suppress

import pytest

from relayd.channels.base import Verdict
from relayd.channels.email import connect, pool
from relayd.channels.email.channel import EmailChannel
from tests.channels.email.support import addresses, burst, job, mail, route_to, settings
from tests.faulty.smtp import Fault, SmtpStub
from tests.lab.tokens import token_server


@pytest.mark.parametrize("pipelining", [True, False])
async def test_a_limit_on_messages_at_once_fails_nobody(pipelining, monkeypatch):
    monkeypatch.setattr(pool, "REGROW_AFTER", -1)
    async with SmtpStub(max_at_once=3, pipelining=pipelining) as stub, route_to(stub) as route:
        assert await burst(route, addresses(30)) == {Verdict.ACCEPTED: 30}
        assert (await route.probe()).verdict is Verdict.ACCEPTED
        assert route.slots == 2 * 3
    assert sorted(each.recipient for each in stub.received) == sorted(addresses(30))


async def test_that_limit_is_waited_out_where_others_use_it_up():
    stub = SmtpStub(Fault("body", "defer"), words="432 4.3.2 Concurrent connections limit")
    async with stub, route_to(stub) as route:
        assert await burst(route, addresses(10)) == {Verdict.TRY_LATER: 10}


@pytest.mark.parametrize(
    ("step", "words", "verdict"),
    [
        ("body", "550 5.7.60 SMTP; Client does not have permissions to send as", "route_down"),
        ("body", "554 5.2.252 SendAsDenied", "route_down"),
        ("body", "554 5.2.2 full; STOREDRV.Submission.Exception:QuotaExceeded", "route_down"),
        ("body", "554 Message rejected: Email address is not verified.", "route_down"),
        ("DATA", "550 5.4.5 Daily user sending limit exceeded.", "route_down"),
        ("RCPT", "552 5.2.2 mailbox full", "refused"),
        ("body", "550 5.2.0 STOREDRV.Submission.Exception:InvalidRecipients", "try_later"),
    ],
)
async def test_a_refusal_of_our_account_is_not_put_down_to_the_recipient(step, words, verdict):
    async with SmtpStub(Fault(step, "refuse"), words=words) as stub, route_to(stub) as route:
        outcome = await route.send(mail(), job())
    assert outcome.verdict == verdict
    assert words in outcome.detail


@pytest.mark.parametrize("words", ["554 5.7.1 Relay access denied", "550 5.7.54 Unable to relay"])
async def test_a_server_that_will_not_relay_gives_way_to_the_next_if_there_is_one(words):
    async with SmtpStub(Fault("RCPT", "refuse"), words=words) as stub:
        server = {"host": "127.0.0.1", "port": stub.port, "security": "none"}
        both = settings(servers=[server | {"name": "first"}, server | {"name": "last"}])
        verdicts = []
        for route in EmailChannel(both, "Centre").routes:
            verdicts.append((await route.send(mail(), job())).verdict)
            await route.close()
    assert verdicts == [Verdict.ROUTE_DOWN, Verdict.TRY_LATER]


@pytest.mark.parametrize(
    ("offered", "tried", "detail"),
    [
        ("CRAM-MD5 LOGIN PLAIN", ["PLAIN"], "login refused"),
        ("GSSAPI NTLM LOGIN", ["LOGIN"], "login refused"),
        ("NTLM XOAUTH2", [], "no login by password (it offers: NTLM XOAUTH2)"),
    ],
)
async def test_a_password_is_tried_once_and_once_more_for_an_alert(
    offered, tried, detail, monkeypatch
):
    heard = []

    async def serve(reader, writer):
        with closing(writer):
            writer.write(b"220 ready\r\n")
            while words := (await reader.readline()).decode().split():
                if words[0] == "AUTH":
                    heard.append(words[1])
                    writer.write(b"535 wrong\r\n")
                else:
                    writer.write(f"250-hello\r\n250 AUTH {offered}\r\n".encode())

    monkeypatch.setattr(connect, "_start_tls", lambda _: asyncio.sleep(0))
    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        place = {"host": "127.0.0.1", "port": server.sockets[0].getsockname()[1]}
        async with route_to(place, security="starttls", username="me", password="sesame") as route:
            for _ in range(5):
                assert detail in (await route.probe()).detail
            assert heard == tried
            route.expect_alert()
            assert await burst(route, addresses(10)) == {Verdict.ROUTE_DOWN: 10}
    assert heard == tried * 2


@asynccontextmanager
async def slow_login(monkeypatch, seconds, **keys):
    """A route to a server that refuses each login after so long, and the logins that it heard."""
    heard = []

    async def serve(reader, writer):
        with closing(writer), suppress(ConnectionError, asyncio.CancelledError):
            writer.write(b"220 ready\r\n")
            while line := await reader.readline():
                if line.startswith(b"EHLO"):
                    writer.write(b"250-hello\r\n250 AUTH XOAUTH2\r\n")
                elif line == b"AUTH XOAUTH2\r\n":
                    writer.write(b"334 \r\n")
                else:
                    heard.append(line)
                    await asyncio.sleep(seconds)
                    writer.write(b"535 5.7.3 Authentication unsuccessful\r\n")

    monkeypatch.setattr(connect, "_start_tls", lambda _: asyncio.sleep(0))
    with token_server() as tokens:
        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            place = {"host": "127.0.0.1", "port": server.sockets[0].getsockname()[1]}
            login = {"security": "starttls", "username": "me", "oauth": tokens.table()}
            async with route_to(place, **login, **keys) as route:
                yield route, heard


async def test_two_slow_refusals_of_a_token_are_told_as_a_refusal_and_start_a_pause(monkeypatch):
    async with slow_login(monkeypatch, 1.55, timeout=3) as (route, heard):
        outcomes = await asyncio.gather(*(route.send(mail(), job()) for _ in range(5)))
        assert all("login refused: 535 5.7.3" in each.detail for each in outcomes)
        assert "the next try is in" in (await route.probe()).detail
    assert len(heard) == 2


async def test_those_in_line_behind_a_login_without_an_answer_do_not_each_wait(monkeypatch):
    async with slow_login(monkeypatch, 600, timeout=1) as (route, heard):
        assert await burst(route, addresses(10)) == {Verdict.ROUTE_DOWN: 10}
    assert len(heard) == 1
