"""A server's limits fail nobody, and an idle pool is a good guest."""

import asyncio
from collections import Counter

import pytest

from relayd.channels.base import Verdict
from relayd.channels.email import pool
from tests.channels.email.provider import Provider
from tests.channels.email.support import addresses, burst, job, mail, route_to, until
from tests.faulty.smtp import Fault, SmtpStub


def each_got_one(stub, everyone):
    return sorted(message.recipient for message in stub.received) == sorted(everyone)


@pytest.mark.parametrize("pipelining", [True, False])
@pytest.mark.parametrize("limit", [1, 3])
@pytest.mark.parametrize("how", ["close", "refuse", "drop", "stall"])
async def test_a_connection_limit_fails_nobody(how, limit, pipelining):
    stub = SmtpStub(max_connections=limit, over_limit=how, pipelining=pipelining)
    async with stub, route_to(stub, connections=12, timeout=600) as route:
        assert await burst(route, addresses(40)) == {Verdict.ACCEPTED: 40}
        if how != "stall":
            await until(lambda: route.slots == 2 * limit)
    assert each_got_one(stub, addresses(40))


async def test_a_silent_limit_shrinks_the_pool_when_the_wait_is_over():
    stub = SmtpStub(max_connections=2, over_limit="stall", pipelining=False)
    async with stub, route_to(stub, connections=6, timeout=2) as route:
        assert await burst(route, addresses(6)) == {Verdict.ACCEPTED: 6}
        await until(lambda: route.slots == 2 * 2)


async def test_a_server_that_turns_the_whole_burst_away_takes_a_lone_connection():
    stub = SmtpStub(Fault("greeting", "close", times=10))
    async with stub, route_to(stub, connections=10) as route:
        assert await burst(route, addresses(30)) == {Verdict.ACCEPTED: 30}


async def test_a_limit_that_shows_only_at_mail_fails_nobody():
    stub = SmtpStub(Fault("MAIL", "close", times=7))
    async with stub, route_to(stub, connections=10) as route:
        assert await burst(route, addresses(30)) == {Verdict.ACCEPTED: 30}
        assert route.slots < 20


async def test_the_pool_grows_back_once_the_limit_is_lifted(monkeypatch):
    stub = SmtpStub(max_connections=2, pipelining=False)
    async with stub, route_to(stub, connections=10) as route:
        await burst(route, addresses(10))
        await until(lambda: route.slots == 2 * 2)
        stub.max_connections = None
        monkeypatch.setattr(pool, "REGROW_AFTER", 0)
        await burst(route, addresses(30))
        assert route.slots == 2 * 10
        assert len(stub.connections) > 2


@pytest.mark.parametrize("pipelining", [True, False])
@pytest.mark.parametrize("limit", [None, 2])
@pytest.mark.parametrize("messages", [1, 3])
async def test_a_limit_on_messages_per_connection_fails_nobody(messages, limit, pipelining):
    stub = SmtpStub(max_messages=messages, max_connections=limit, pipelining=pipelining)
    async with stub, route_to(stub, connections=4) as route:
        assert await burst(route, addresses(30)) == {Verdict.ACCEPTED: 30}
    assert each_got_one(stub, addresses(30))


async def test_an_address_that_makes_the_server_hang_up_fails_no_other():
    stub = SmtpStub(Fault("RCPT", "drop", "duty3@agency.example"))
    async with stub, route_to(stub, connections=4) as route:
        assert (await burst(route, addresses(60)))[Verdict.ACCEPTED] == 59


async def test_no_more_connections_are_opened_than_configured():
    async with SmtpStub() as stub, route_to(stub, connections=3) as route:
        await burst(route, addresses(30))
    assert stub.opened == 3


async def test_an_idle_route_keeps_a_few_connections_and_closing_leaves_none():
    async with SmtpStub() as stub:
        async with route_to(stub, connections=10, keep_open=3) as route:
            assert (await route.probe()).verdict is Verdict.ACCEPTED
            await until(lambda: len(stub.connections) == 3)
            await burst(route, addresses(40))
            await route.probe()  # the next bulletin may be near
            await until(lambda: len(stub.connections) == 10)
            await route.probe()
            await until(lambda: len(stub.connections) == 3)
            opened = stub.opened
            await route.probe()
            assert stub.opened == opened + 1
        await until(lambda: not stub.connections)


async def test_a_full_server_gets_half_of_its_connections_back(monkeypatch):
    monkeypatch.setattr(pool, "SHARE_AFTER", 0.05)
    async with SmtpStub(max_connections=6) as stub, route_to(stub, connections=12) as route:
        assert await burst(route, addresses(40)) == {Verdict.ACCEPTED: 40}
        await until(lambda: len(stub.connections) <= 3)


@pytest.mark.parametrize(
    ("banner", "extension", "keys", "most"),
    [
        ("mx ESMTP Exim 4.96", "DSN", {}, 10),
        ("mx ready", "PIPECONNECT", {}, 10),
        ("mx ready", "LIMITS RCPTMAX=50 MAILMAX=4", {}, 4),
        ("mx ESMTP Exim 4.98", "LIMITS MAILMAX=1000", {}, 10),
        ("mx ESMTP Exim 4.96", "DSN", {"messages_per_connection": 20}, 20),
        ("mx ESMTP Postfix", "DSN", {"messages_per_connection": 3}, 3),
        ("mx ESMTP Postfix", "LIMITS MAILMAX=0", {}, 25),
    ],
)
async def test_the_messages_on_a_connection_follow_the_greeting(banner, extension, keys, most):
    server = Provider(banner=banner, extensions=("PIPELINING", "CHUNKING", extension))
    async with server, route_to(server, connections=1, **keys) as route:
        assert await burst(route, addresses(25)) == {Verdict.ACCEPTED: 25}
    assert max(Counter(each.connection for each in server.taken).values()) == most


async def test_keep_open_0_leaves_no_connection():
    async with SmtpStub() as stub, route_to(stub, keep_open=0) as route:
        assert (await route.probe()).verdict is Verdict.ACCEPTED
        await until(lambda: not stub.connections)


async def test_a_send_does_not_wait_for_a_stalled_probe():
    fault = Fault("greeting", "stall", times=1)
    async with SmtpStub(fault) as stub, route_to(stub, timeout=600) as route:
        probing = asyncio.create_task(route.probe())
        await until(lambda: fault.times == 0)
        assert (await route.send(mail(), job())).verdict is Verdict.ACCEPTED
        probing.cancel()


async def test_a_probe_sees_the_server_go_and_come_back():
    stub = SmtpStub()
    async with stub:
        port = stub.port
    async with route_to(stub) as route:
        for _ in range(2):
            assert (await route.probe()).verdict is Verdict.ROUTE_DOWN
            async with SmtpStub(port=port):
                assert (await route.probe()).verdict is Verdict.ACCEPTED


async def test_a_probe_of_a_server_at_its_limit_is_good():
    async with SmtpStub(max_connections=1) as stub, route_to(stub) as route:
        for _ in range(3):
            assert (await route.probe()).verdict is Verdict.ACCEPTED
