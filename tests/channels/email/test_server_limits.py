"""Rate limits, batches, slow servers and BDAT: everyone gets one copy, or a true verdict."""

import asyncio
import json
import time
from collections import Counter
from datetime import timedelta
from types import SimpleNamespace

import pytest

from relayd.channels.base import Outcome, Verdict
from relayd.channels.email import limits, pool, transfer
from relayd.clock import now
from tests.channels.email.provider import AMAZON_SES, TOO_FAST, Provider
from tests.channels.email.support import addresses, burst, job, mail, route_to, settings, until
from tests.live import Site, wait_for

ACCEPTED = Verdict.ACCEPTED


class Memory(dict):
    async def recall(self, key):
        return self.get(key)

    def remember(self, key, value):
        self[key] = json.loads(json.dumps(value))

    def wake(self):
        pass


async def together(route, everyone, **keys):
    payload = mail()
    return await asyncio.gather(*(route.send(payload, job(each, **keys)) for each in everyone))


@pytest.mark.parametrize(
    ("step", "words"),
    [("MAIL", TOO_FAST), ("RCPT", "450 4.7.1 too much mail"), ("MAIL", "451 4.7.0 Plus tard")],
)
async def test_a_limit_is_learnt_and_outlasts_a_restart(step, words, monkeypatch):
    skew, memory, everyone = [0], Memory(), addresses(150)
    clock = SimpleNamespace(monotonic=lambda: time.monotonic() + skew[0])
    monkeypatch.setattr(limits, "time", clock)
    keys = {"name": "provider", "services": memory, "connections": 3}
    async with Provider((30, 3600), step=step, words=words) as server:
        async with route_to(server, **keys) as route:
            sending = asyncio.create_task(burst(route, everyone))
            await until(lambda: server.refusals and not route.slots)
            skew[0] += 2
            await until(lambda: any(each["rate"] == [30, 60] for each in memory.values()))
            server.rate, skew[0] = None, skew[0] + 61
            assert await sending == {ACCEPTED: 150}
        assert server.copies == Counter(everyone)
        assert len(server.taken) <= 33

        for days, sizes in [(0, [100, 50]), (500, [1] * 150)]:
            server.taken.clear()
            monkeypatch.setattr(limits, "now", lambda days=days: now() + timedelta(days))
            async with route_to(server, **keys) as route:
                await route.probe()
                assert await burst(route, everyone) == {ACCEPTED: 150}
            assert sorted((len(each.recipients) for each in server.taken), reverse=True) == sizes


async def test_amazon_ses_is_paced_and_keeps_personal_messages_and_its_ids():
    async with Provider(**AMAZON_SES) as server, route_to(server) as route:
        [outcome] = await together(route, addresses(1))
        assert await burst(route, addresses(20)) == {ACCEPTED: 20}
    assert outcome.facts == {"provider_id": server.taken[0].id}
    assert len(server.taken) == 21


async def test_a_drill_leaves_room_for_an_alert_and_the_rest_goes_to_the_backup():
    keys = {"messages_per_minute": 6, "recipients_per_message": 1, "has_backup": True}
    async with Provider() as server, route_to(server, **keys) as route:
        verdicts = [each.verdict for each in await together(route, addresses(6))]
        assert verdicts == [ACCEPTED] * 4 + [Verdict.NO_ROOM] * 2
        assert not route.serves("duty@agency.example")
        route.expect_alert()
        assert route.slots == 2
        assert await burst(route, addresses(2)) == {ACCEPTED: 2}


async def test_an_alert_gets_the_next_free_connection():
    async with Provider(extensions=()) as server, route_to(server, connections=1) as route:
        await asyncio.gather(
            together(route, addresses(5)), together(route, ["alert@a.example"], is_alert=True)
        )
    assert server.taken[0].recipients == ["alert@a.example"]


@pytest.mark.parametrize("extensions", [(), ("PIPELINING",)])
async def test_a_batch_shows_no_address_or_link_and_keeps_each_verdict(extensions):
    everyone = addresses(5)
    replies = {("RCPT", everyone[1]): "550 5.1.1 who?", ("RCPT", everyone[2]): "450 4.2.0 wait"}
    server = Provider(replies=replies, extensions=extensions)
    async with server, route_to(server, recipients_per_message=4, connections=1) as route:
        outcomes = await together(route, everyone, link="https://centre.example/ack")
    assert [each.detail[:3] for each in outcomes] == ["250", "550", "450", "250", "250"]
    batch, single = server.taken
    assert batch.recipients == [everyone[0], everyone[3]]
    assert b"agency" not in batch.data and b"/ack" not in batch.data
    assert f"<{outcomes[0].facts['message_id']}@".encode() in batch.data
    assert single.data.endswith(b"/ack\r\n")


async def test_a_limit_on_recipients_fails_nobody():
    async with Provider(most=7) as server, route_to(server, recipients_per_message=50) as route:
        assert await burst(route, addresses(60)) == {ACCEPTED: 60}
    assert server.copies == Counter(addresses(60))


@pytest.mark.parametrize(("step", "reply"), [("body", "550 invalid recipients"), ("RCPT", "drop")])
async def test_an_address_that_spoils_its_batch_ends_up_alone(step, reply):
    everyone, payload = addresses(16), mail()
    earlier = dict.fromkeys(everyone, ())
    server = Provider(replies={(step, everyone[5]): reply})
    async with server, route_to(server, recipients_per_message=16) as route:
        for _ in range(4):
            jobs = [job(address, earlier=past) for address, past in earlier.items()]
            outcomes = await asyncio.gather(*(route.send(payload, each) for each in jobs))
            earlier = {
                each.address: (*each.earlier, outcome)
                for each, outcome in zip(jobs, outcomes, strict=True)
                if outcome.verdict not in (ACCEPTED, Verdict.REFUSED)
            }
    assert server.copies == Counter(set(everyone) - {everyone[5]})


async def test_a_slow_250_causes_no_duplicate_and_turns_to_batches(monkeypatch):
    monkeypatch.setattr(transfer, "SLOW", 0.05)
    monkeypatch.setattr(limits, "SLOW", 0.05)
    monkeypatch.setattr(limits, "QUICK", 0.05)
    async with Provider(scan=0.6) as server, route_to(server, connections=3) as route:
        assert await burst(route, addresses(60)) == {ACCEPTED: 60}
    assert server.copies == Counter(addresses(60))
    assert len(server.taken) < 10


@pytest.mark.parametrize(
    ("step", "words", "first", "again"),
    [
        ("body", "554 5.7.0 Compte suspendu", "route_down", "try_later"),
        ("RCPT", "550 not for you", "try_later", "try_later"),
        ("body", "552 5.2.2 mailbox full", "route_down", "try_later"),
        (
            "body",
            "454 Throttling failure: Daily message quota exceeded",
            "route_down",
            "route_down",
        ),
        ("RCPT", "550 5.1.1 inconnu", "refused", "refused"),
        ("RCPT", "550 No such user here", "refused", "refused"),
    ],
)
async def test_a_5xx_goes_to_the_next_server_unless_it_blames_the_recipient(
    step, words, first, again
):
    server = Provider(replies={(step, "duty@agency.example"): words})
    async with server, route_to(server, has_backup=True) as route:
        outcome = await route.send(mail(), job())
        assert outcome.verdict == first
        assert (await route.send(mail(), job(earlier=(outcome,)))).verdict == again


async def test_a_server_that_refuses_every_recipient_for_reasons_of_its_own_is_down():
    server = Provider(replies={("RCPT", each): "550 account blocked" for each in addresses(9)})
    async with server, route_to(server, has_backup=True) as route:
        verdicts = await burst(route, addresses(9))
    assert verdicts == {Verdict.TRY_LATER: 2, Verdict.ROUTE_DOWN: 7}


@pytest.mark.parametrize("reply", ["drop", "421 4.3.2 shutting down"])
async def test_a_lost_link_leaves_few_in_doubt_and_a_421_none(reply, monkeypatch):
    monkeypatch.setattr(limits, "QUICK", 60)
    everyone = addresses(200)
    async with Provider(delay=0.02) as server, route_to(server) as route:
        await burst(route, addresses(10, "warm.example"))
        server.replies["RCPT", everyone[0]] = reply
        server.taken.clear()
        outcomes = await together(route, everyone)
    verdicts = Counter(each.verdict for each in outcomes)
    assert server.taken[0].verb == "BDAT"
    assert verdicts[ACCEPTED] == len(server.taken) >= 200 - pool.MAX_DEPTH
    assert (verdicts[Verdict.UNKNOWN] > 1) == (reply == "drop")


async def test_a_retry_goes_by_data_and_so_does_all_once_bdat_is_refused():
    async with Provider() as server, route_to(server) as route:
        await route.send(mail(), job(earlier=(Outcome(Verdict.UNKNOWN, "connection lost"),)))
        server.replies["BDAT", "duty0@agency.example"] = "502 5.5.1 not implemented"
        assert await burst(route, addresses(1)) == {ACCEPTED: 1}
    assert [each.verb for each in server.taken] == ["DATA", "DATA"]


def test_the_limits_of_microsoft_365_need_not_be_typed():
    [server] = settings({"host": "SMTP.office365.com"}).servers
    assert (server.connections, server.messages_per_minute) == (3, 30)


@pytest.mark.parametrize("size", [0, 1001, "many", True, 2.5])
def test_a_bad_batch_size_names_the_cure(size):
    with pytest.raises(ValueError, match='write "auto", or a number'):
        settings({"host": "mail.centre.example", "recipients_per_message": size})


async def test_the_daemon_fills_its_batches_in_order_of_threat(tmp_path):
    places = {"calm": "Iceland", "near": "Greece"}
    rows = [f"{kind} {n},{places[kind]},{kind}{n}@a.example" for n in range(4) for kind in places]

    def send(port):
        config = f"""
            recipients = "recipients.csv"
            [email]
            from = "relayd@example.test"
            [[email.servers]]
            host = "127.0.0.1"
            port = {port}
            security = "none"
            recipients_per_message = 4
            connections = 1
        """
        site = Site(tmp_path, config, "\n".join(["institution,country,email", *rows]))
        with site.daemon():
            site.run("send", "bulletin.txt", "--yes")
            wait_for(lambda: len(server.taken) == 2)

    async with Provider() as server:
        await asyncio.to_thread(send, server.port)
    batches = [[address[:4] for address in each.recipients] for each in server.taken]
    assert batches == [["near"] * 4, ["calm"] * 4]
