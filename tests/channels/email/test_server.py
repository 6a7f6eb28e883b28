"""One attempt against a server that goes wrong at each step: the verdict is never a lie."""

import asyncio
import socket

import aiosmtplib
import pytest

from relayd.channels.base import Verdict
from relayd.channels.email import connect, server
from relayd.net import lookup
from tests.channels.email.support import addresses, burst, job, mail, route_to, until
from tests.faulty.smtp import Fault, SmtpStub
from tests.lab.needs import free_port

ACCEPTED, LATER, REFUSED = Verdict.ACCEPTED, Verdict.TRY_LATER, Verdict.REFUSED
UNKNOWN, DOWN = Verdict.UNKNOWN, Verdict.ROUTE_DOWN
ACTIONS = ("refuse", "defer", "close", "drop", "garbage")
VERDICTS = {
    "greeting": (DOWN, DOWN, DOWN, DOWN, DOWN),
    "EHLO": (ACCEPTED, DOWN, DOWN, DOWN, DOWN),  # HELO will do
    "MAIL": (DOWN, DOWN, DOWN, DOWN, DOWN),
    "RCPT": (LATER, LATER, LATER, DOWN, DOWN),
    "DATA": (LATER, LATER, LATER, DOWN, DOWN),
    "body": (LATER, LATER, LATER, UNKNOWN, UNKNOWN),
}
both_ways = pytest.mark.parametrize("pipelining", [True, False], ids=["pipelined", "lockstep"])


@both_ways
@pytest.mark.parametrize("action", ACTIONS)
@pytest.mark.parametrize("step", VERDICTS)
async def test_a_fault_gets_its_verdict_and_the_next_message_goes_out(step, action, pipelining):
    stub = SmtpStub(Fault(step, action), pipelining=pipelining)
    async with stub, route_to(stub) as route:
        outcome = await route.send(mail(), job())
        assert outcome.verdict is VERDICTS[step][ACTIONS.index(action)]
        assert len(stub.received) == (outcome.verdict in (ACCEPTED, UNKNOWN))

        stub.faults.clear()
        assert (await route.send(mail(), job("next@agency.example"))).verdict is ACCEPTED
        assert stub.received[-1].recipient == "next@agency.example"


@pytest.mark.parametrize("step", ["greeting", "EHLO", "MAIL", "RCPT", "DATA"])
async def test_a_stalled_server_is_down_for_the_whole_burst(step):
    stub = SmtpStub(Fault(step, "stall"))
    async with stub, route_to(stub, timeout=0.3, connections=4) as route:
        outcomes = await asyncio.gather(*(route.send(mail(), job(a)) for a in addresses(20)))
    assert {(o.verdict, o.detail) for o in outcomes} == {(DOWN, "no answer in 0.3 s")}
    assert stub.opened <= 8  # those in the queue did not each wait for a timeout of their own


async def test_silence_after_the_body_is_unknown():
    async with (
        SmtpStub(Fault("body", "stall")) as stub,
        route_to(stub, confirm_timeout=0.3) as route,
    ):
        assert (await route.send(mail(), job())).verdict is UNKNOWN
    assert len(stub.received) == 1


async def test_nobody_listening_is_down_for_all_and_the_pool_stays_whole():
    async with route_to({"host": "127.0.0.1", "port": free_port(), "security": "none"}) as route:
        assert await burst(route, addresses(40)) == {DOWN: 40}
        assert "connection refused" in (await route.probe()).detail
        assert route.slots == 2 * 40


@both_ways
async def test_replies_stay_with_their_messages_among_refusals(pipelining):
    everyone = addresses(60)
    faults = [Fault("RCPT", "refuse", a) for a in everyone[0::4]]
    faults += [Fault("RCPT", "defer", a) for a in everyone[1::4]]
    faults += [Fault("body", "refuse", a) for a in everyone[2::4]]
    stub = SmtpStub(*faults, pipelining=pipelining)
    async with stub, route_to(stub, connections=2) as route:
        outcomes = await asyncio.gather(*(route.send(mail(), job(a)) for a in everyone))
    assert [o.verdict for o in outcomes] == [LATER, LATER, LATER, ACCEPTED] * 15
    assert [o.detail[:3] for o in outcomes] == ["550", "451", "550", "250"] * 15
    assert outcomes[0].detail == "550 5.7.1 refused by the stub"
    assert sorted(m.recipient for m in stub.received) == sorted(everyone[3::4])
    assert all(m.content.startswith(f"To: {m.recipient}\r\n".encode()) for m in stub.received)


async def test_a_message_does_not_wait_behind_one_that_the_server_sits_on():
    stub = SmtpStub(Fault("body", "stall", "slow@agency.example"))
    async with stub, route_to(stub, timeout=600) as route:
        slow = asyncio.create_task(route.send(mail(), job("slow@agency.example")))
        await until(lambda: stub.received)
        assert (await route.send(mail(), job())).verdict is ACCEPTED
        assert not slow.done()  # its verdict may yet come
        stub.hang_up()
        assert (await slow).verdict is UNKNOWN
    assert len(stub.received) == 2


@pytest.mark.parametrize("action", ["drop", "close", "stall", "garbage", "refuse"])
async def test_a_stale_connection_is_replaced_without_a_failure(action, monkeypatch):
    monkeypatch.setattr(server, "PATIENCE", 0.05)
    async with SmtpStub() as stub, route_to(stub, keep_open=1, timeout=600) as route:
        await route.probe()
        [idle] = route._pool._open
        idle.heard_at -= 2 * server.IDLE_AFTER
        stub.faults.append(Fault("MAIL", action, times=1))
        assert (await route.send(mail(), job())).verdict is ACCEPTED
    assert (stub.opened, len(stub.received)) == (2, 1)


@pytest.mark.parametrize("step", ["greeting", "RCPT", "body"])
async def test_a_cancelled_send_leaves_no_reply_for_the_next(step):
    fault = Fault(step, "stall", times=1)
    async with SmtpStub(fault) as stub, route_to(stub, connections=1) as route:
        sending = asyncio.create_task(route.send(mail(), job()))
        await until(lambda: fault.times == 0)
        sending.cancel()
        if step == "greeting":
            stub.hang_up()  # opening goes on in the background
        stub.faults.append(Fault("RCPT", "refuse"))
        assert (await route.send(mail(), job())).detail == "550 5.7.1 refused by the stub"
        assert sending.cancelled()


@pytest.mark.parametrize(
    "address", ["a@b.example>\r\nRCPT TO:<c@d.example", "a b@c.example", "é@c.example", "", "a@"]
)
async def test_an_address_that_could_break_a_command_never_reaches_the_wire(address):
    async with SmtpStub() as stub, route_to(stub) as route:
        assert (await route.send(mail(), job(address))).verdict is REFUSED
    assert stub.opened == 0


async def test_an_international_domain_goes_as_punycode():
    async with SmtpStub() as stub, route_to(stub) as route:
        await route.send(mail(), job("duty@münchen.example"))
    assert stub.received[0].recipient == "duty@xn--mnchen-3ya.example"


async def test_a_server_without_starttls_gets_neither_password_nor_mail():
    login = {"security": "starttls", "username": "relayd", "password": "sesame"}
    async with SmtpStub() as stub, route_to(stub, **login) as route:
        outcome = await route.send(mail(), job())
    assert outcome.verdict is DOWN
    assert "offers no STARTTLS" in outcome.detail
    assert not stub.received


async def test_implicit_tls_to_a_plain_port_names_the_cure():
    async with SmtpStub() as stub, route_to(stub, security="tls") as route:
        assert "check port and security" in (await route.probe()).detail


async def test_a_bug_in_opening_leaves_no_sender_waiting(monkeypatch):
    monkeypatch.setattr(connect, "start_connection", None)
    async with SmtpStub() as stub, route_to(stub) as route:
        assert await burst(route, addresses(3)) == {DOWN: 3}


async def test_a_burst_needs_one_lookup_and_outlives_the_dns(monkeypatch):
    asked, real = [], socket.getaddrinfo

    def once(host, *args, **keys):
        asked.append(host)
        if len(asked) > 1:
            raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")
        return real("127.0.0.1", *args, **keys)

    monkeypatch.setattr(socket, "getaddrinfo", once)
    async with SmtpStub() as stub:
        async with route_to(stub, host="mail.centre.test") as route:
            assert await burst(route, addresses(20)) == {ACCEPTED: 20}
            assert len(asked) == 1
            monkeypatch.setattr(lookup, "LIFETIME", 0)
            assert (await route.probe()).verdict is ACCEPTED
            assert len(asked) > 1
        async with route_to(stub, host="other.centre.test") as route:
            assert "cannot look up other.centre.test" in (await route.probe()).detail


async def test_a_server_that_quotes_the_login_does_not_get_it_into_the_record(monkeypatch):
    async def quote(client):
        raise aiosmtplib.SMTPAuthenticationError(535, "AHJlbGF5ZABzZXNhbWU= c2VzYW1l sesame")

    monkeypatch.setattr(connect, "_start_tls", quote)
    login = {"security": "starttls", "username": "relayd", "password": "sesame"}
    async with SmtpStub() as stub, route_to(stub, **login) as route:
        assert (await route.probe()).detail == "login refused: 535 *** *** ***"
