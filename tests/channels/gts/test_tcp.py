import asyncio
import socket
import subprocess
import sys

import pytest

from relayd.channels.base import Verdict
from relayd.channels.gts import tcp
from relayd.net import lookup
from tests import ROOT
from tests.channels.gts.rig import envelope, gateway, until
from tests.faulty.gts import Fault, SocketStub
from tests.lab import needs


@pytest.fixture
def patient(monkeypatch):
    """On a loaded machine a peer's answer may take longer than it would in service."""
    monkeypatch.setattr(tcp, "SETTLE", 20)
    monkeypatch.setattr(tcp, "DOUBT_AFTER_CLOSE", 60)


async def test_probes_and_messages_share_one_link():
    async with SocketStub() as stub, gateway(stub.url, sequence_digits=5) as rig:
        outcomes = [*await asyncio.gather(rig.route.probe(), rig.send()), await rig.send()]
        await until(lambda: len(stub.messages) == 2)
    assert {outcome.verdict for outcome in outcomes} == {Verdict.ACCEPTED}
    assert "written to the link" in outcomes[1].detail
    assert stub.messages == [envelope("00000"), envelope("00001")]
    assert (stub.connections, rig.doubted) == (1, [])


async def test_a_link_that_is_down_burns_no_number_and_comes_back_by_itself():
    stub = SocketStub(port=needs.free_port())
    async with gateway(stub.url) as rig:
        for outcome in (await rig.route.probe(), await rig.send()):
            assert outcome.verdict is Verdict.ROUTE_DOWN
            assert "Connection refused" in outcome.detail
        async with stub:
            await until(lambda: stub.connections)
            await rig.send()
            await until(lambda: stub.messages == [envelope("000")])


async def test_the_link_comes_back_while_the_dns_is_down(monkeypatch):
    answers, look_up = ["127.0.0.1"], socket.getaddrinfo

    def once(host, *arguments, **keys):
        if not answers:
            raise socket.gaierror(socket.EAI_AGAIN, "no answer")
        return look_up(answers.pop(), *arguments, **keys)

    monkeypatch.setattr(socket, "getaddrinfo", once)
    monkeypatch.setattr(lookup, "LIFETIME", 0)
    async with SocketStub() as stub, gateway(f"tcp://gts.example:{stub.port}") as rig:
        assert (await rig.route.probe()).verdict is Verdict.ACCEPTED
        stub.close_links()
        await until(lambda: stub.connections == 2)


async def test_a_backup_goes_on_with_the_same_numbers():
    async with SocketStub() as first, SocketStub() as second:  # noqa: SIM117
        async with gateway(first.url, backup=second.url) as rig:
            await rig.send()
            await rig.send(route=1)
            await until(lambda: second.messages == [envelope("001")])


async def test_an_orderly_close_long_after_is_mended_without_a_resend(monkeypatch):
    monkeypatch.setattr(tcp, "DOUBT_AFTER_CLOSE", 0)
    async with SocketStub() as stub, gateway(stub.url) as rig:
        await rig.send("d1")
        await rig.send("d2")
        await until(lambda: len(stub.messages) == 2)
        stub.close_links()
        await until(lambda: stub.connections == 2)
    assert rig.doubted == []


async def test_an_orderly_close_in_mid_traffic_is_doubted(patient):
    async with SocketStub() as stub, gateway(stub.url) as rig:
        await rig.send("d1")
        await rig.send("d2")
        await until(lambda: len(stub.messages) == 2)
        stub.close_links()
        await until(lambda: rig.doubted == ["d1", "d2"])


@pytest.fixture(params=["during the send", "after the send"])
def deliver(request, monkeypatch, patient):
    """Sends as the dispatcher does, to a gateway that closes the link. True if that settles it."""
    monkeypatch.setattr(tcp, "TRIAL", 0.01)
    is_early = request.param == "during the send"
    monkeypatch.setattr(tcp, "SETTLE", 20 if is_early else 0)
    monkeypatch.setattr(tcp, "FIRST_ANSWER", 20 if is_early else 0)

    async def deliver(rig, stub, delivery):
        links = stub.connections
        outcome = await rig.send(delivery)
        await until(lambda: stub.connections > max(links, 1))
        is_doubted = delivery in rig.doubted
        rig.doubted.clear()
        return outcome.verdict is Verdict.ACCEPTED and not is_doubted

    return deliver


async def test_a_message_that_is_read_and_dropped_at_an_orderly_close_is_sent_again(deliver):
    async with SocketStub(fault=Fault.DISCARD) as stub, gateway(stub.url) as rig:
        assert not await deliver(rig, stub, "d1")
        stub.fault = Fault.HANG_UP
        assert await deliver(rig, stub, "d1")
    assert stub.messages == [envelope("001")]


async def test_a_peer_that_closes_after_each_message_gets_each_twice_and_no_more(deliver):
    async with SocketStub(fault=Fault.HANG_UP) as stub, gateway(stub.url) as rig:
        settled = [await deliver(rig, stub, each) for each in ("d1", "d1", "d2", "d2")]
    assert settled == [False, True, False, True]
    assert stub.messages == [envelope(f"00{n}") for n in range(4)]


async def test_the_second_copy_is_not_spent_on_a_peer_that_turns_us_away(deliver, monkeypatch):
    async with SocketStub(fault=Fault.DISCARD) as stub, gateway(stub.url) as rig:
        assert not await deliver(rig, stub, "d1")
        monkeypatch.setattr(tcp, "TRIAL", 60)
        stub.fault = Fault.TURN_AWAY
        stub.close_links()
        assert (await rig.send("d1")).verdict is Verdict.ROUTE_DOWN
    assert sum(rig.counters.values()) == 1


async def test_a_message_lost_in_a_reset_is_never_left_as_accepted():
    async with SocketStub(fault=Fault.DROP) as stub, gateway(stub.url) as rig:
        outcome = await rig.send()
        await until(lambda: stub.connections == 2)
        assert (outcome.verdict, rig.doubted) in [(Verdict.ACCEPTED, ["d1"]), (Verdict.UNKNOWN, [])]
        assert (await rig.send()).verdict is Verdict.ACCEPTED
        await until(lambda: stub.messages == [envelope("001")])


async def test_resets_cause_no_endless_resending():
    async with SocketStub() as stub, gateway(stub.url) as rig:
        for count in range(1, 4):
            assert (await rig.send()).verdict is Verdict.ACCEPTED
            await until(lambda n=count: len(stub.messages) == n)
            stub.close_links(reset=True)
            await until(lambda n=count: stub.connections > n)
    assert rig.doubted == ["d1", "d1"]


async def test_a_peer_that_turns_us_away_is_down(patient):
    async with SocketStub(fault=Fault.TURN_AWAY) as stub, gateway(stub.url) as rig:
        assert (await rig.route.probe()).verdict is Verdict.ROUTE_DOWN
        assert (await rig.send()).verdict is Verdict.ROUTE_DOWN
    assert not rig.counters


async def test_a_stalled_peer_ends_in_unknown_and_doubt(monkeypatch):
    async with SocketStub(fault=Fault.STALL) as stub, gateway(stub.url) as rig:
        assert (await rig.send("small")).verdict is Verdict.ACCEPTED
        monkeypatch.setattr(tcp, "SILENCE", 0.3)
        outcome = await rig.send("large", text=("X" * 69 + "\n") * 200_000)
    assert (outcome.verdict, rig.doubted) == (Verdict.UNKNOWN, ["small"])


async def test_a_peer_that_talks_is_ignored():
    async with SocketStub(fault=Fault.GARBAGE) as stub, gateway(stub.url) as rig:
        assert [(await rig.send()).verdict for _ in range(2)] == [Verdict.ACCEPTED] * 2
        await until(lambda: len(stub.messages) == 2)
    assert stub.connections == 1


@pytest.mark.peer
def test_a_link_that_dies_in_silence_is_noticed():
    needs.root("a network namespace")
    needs.program("ip")
    command = [
        needs.program("unshare"),
        "--net",
        sys.executable,
        "-m",
        "tests.channels.gts.dead_link",
    ]
    subprocess.run(command, cwd=ROOT, check=True, timeout=120)


@pytest.mark.parametrize(
    ("answers", "delay", "verdicts", "doubted"),
    [
        ([b"AK", b"NA", b"AK"], 0, ["accepted", "try_later", "accepted"], []),
        ([b"NA"], 0.5, None, ["d0"]),  # too late for the first send, which is then in doubt
    ],
)
async def test_a_negative_acknowledgement_is_no_delivery(
    monkeypatch, answers, delay, verdicts, doubted
):
    if verdicts:
        monkeypatch.setattr(tcp, "FIRST_ANSWER", 20)

    async def answer(reader, writer):
        for word in answers:
            await reader.readuntil(b"\x03")
            await asyncio.sleep(delay)
            writer.write(b"00000000" + word)
        await reader.read()
        writer.close()

    server = await asyncio.start_server(answer, "127.0.0.1", 0)
    async with server, gateway(f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}") as rig:
        got = [(await rig.send(f"d{n}")).verdict for n in range(len(answers))]
        if verdicts:
            assert (got, rig.doubted) == (verdicts, doubted)
        else:
            await until(lambda: got == ["try_later"] or rig.doubted == doubted)
