"""The route against a real Exim with its default limits, judged by what Exim passes on."""

import asyncio
from collections import Counter

import pytest

from relayd.channels.base import Verdict
from relayd.channels.email import pool
from tests.channels.email.support import addresses, burst, job, mail, route_to, until
from tests.faulty.smtp import Fault, SmtpStub
from tests.lab.exim import exim
from tests.live import Site, wait_for

pytestmark = pytest.mark.peer
LEFT_BEHIND = "no immediate delivery"


@pytest.mark.parametrize("options", ["", "smtp_banner = mail.centre.example"])
def test_exim_passes_on_every_message_of_a_night_at_once(tmp_path, options):
    everyone = addresses(14)
    rows = [f"Greece,{each}" for each in everyone]
    with exim(options) as server:
        config = f"""
            recipients = "recipients.csv"
            [email]
            from = "relayd@example.test"
            [[email.servers]]
            host = "127.0.0.1"
            port = {server.port}
            security = "none"
            connections = 2
        """
        site = Site(tmp_path, config, "\n".join(["country,email", *rows]))
        with site.daemon():
            for _ in range(3):
                site.run("send", "bulletin.txt", "--yes", "--again")
            assert LEFT_BEHIND not in server.log()
            wait_for(lambda: server.count() == 3 * len(everyone))
        assert Counter(each["Envelope-to"] for each in server.mail()) == Counter(3 * everyone)


async def test_without_the_cap_exim_accepts_an_eleventh_message_and_leaves_it():
    with exim() as server:
        async with route_to(server, connections=1, messages_per_connection=11) as route:
            assert await burst(route, addresses(11)) == {Verdict.ACCEPTED: 11}
        await until(lambda: LEFT_BEHIND in server.log() and server.count() == 10)


@pytest.mark.parametrize("chunking", [True, False])
async def test_refusals_cost_the_others_nothing_and_the_text_is_unchanged(chunking):
    everyone = ["alice@example.test", "no@refuse.test", "bob@example.test"] * 4
    payload = mail(body := ".\n..\nTSUNAMI TEST\n")
    with exim() as server:
        async with route_to(server, connections=1, chunking=chunking) as route:
            outcomes = await asyncio.gather(*(route.send(payload, job(each)) for each in everyone))
        assert [each.verdict for each in outcomes] == ["accepted", "refused", "accepted"] * 4
        assert ("byte chunk" in outcomes[0].detail) == chunking
        await until(lambda: server.count() == 8)
        received = server.mail()
    assert all(each["To"] == each["Envelope-to"] for each in received)
    assert [each.get_content() for each in received] == [body] * 8


async def test_exim_has_room_for_other_clients_after_a_burst(monkeypatch):
    monkeypatch.setattr(pool, "SHARE_AFTER", 0.2)
    with exim() as server:
        async with route_to(server) as route:
            assert await burst(route, addresses(45)) == {Verdict.ACCEPTED: 45}
            assert "too many connections" in server.log()
            await until(lambda: route._pool.connections <= 10)
            await until(server.greets)


async def test_dead_domains_hold_up_a_batch_at_exim_and_so_it_gets_none_unasked():
    everyone = [f"duty@{n}.remote.test" for n in range(3)]
    for size, stalls_all in (("auto", False), (3, True)):
        async with SmtpStub(stall := Fault("MAIL", "stall", times=2)) as remote:
            with exim(remote_port=remote.port) as server:
                async with route_to(server, recipients_per_message=size) as route:
                    await route.probe()
                    assert route.batch(620, personal=False) == (3 if stalls_all else 1)
                    assert await burst(route, everyone) == {Verdict.ACCEPTED: 3}
                await until(lambda stall=stall: stall.times == 0)
                if stalls_all:
                    await asyncio.sleep(0.5)
                    assert remote.opened == 2
                else:
                    await until(lambda remote=remote: remote.received)
