"""Rate limits, batches, slow servers and BDAT: everyone gets one copy, or a true verdict."""

import asyncio
import json
import time
from collections import Counter
from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

import pytest

from relayd.channels.base import Outcome, Verdict
from relayd.channels.email import batches, pace
from relayd.channels.email import server as route_module
from relayd.clock import now
from tests.benchmarks.running import email_roster
from tests.channels.email.provider import AMAZON_SES, TOO_FAST, Provider
from tests.channels.email.support import addresses, burst, job, mail, route_to, settings, until
from tests.lab.needs import free_port
from tests.live import Site, wait_for
from tests.web.centre import TOKENS

ACCEPTED = Verdict.ACCEPTED


class Memory(dict):
    async def recall(self, key):
        return self.get(key)

    def remember(self, key, value):
        self[key] = json.loads(json.dumps(value))

    def wake(self):
        pass


async def together(route, everyone, **keys):
    payload, keys = mail(), {"batch": route.batch(len(everyone), "link" in keys), **keys}
    return await asyncio.gather(*(route.send(payload, job(each, **keys)) for each in everyone))


@pytest.mark.parametrize(
    ("step", "words"),
    [("MAIL", TOO_FAST), ("RCPT", "450 4.7.1 too much mail"), ("MAIL", "451 4.7.0 Plus tard")],
)
async def test_a_limit_is_learnt_and_outlasts_a_restart(step, words, monkeypatch):
    skew, memory, everyone = [0], Memory(), addresses(150)
    clock = SimpleNamespace(monotonic=lambda: time.monotonic() + skew[0])
    monkeypatch.setattr(route_module, "time", clock)
    keys = {"name": "provider", "services": memory, "connections": 3}
    async with Provider((30, 3600), step=step, words=words) as server:
        async with route_to(server, **keys) as route:
            sending = asyncio.create_task(burst(route, everyone, personal=True))
            await until(lambda: server.refusals and not route.slots)
            skew[0] += pace.SCARCE_SECONDS + 1
            await until(lambda: memory)
            server.rate, skew[0] = None, skew[0] + 61
            assert await sending == {ACCEPTED: 150}
        assert server.copies == Counter(everyone)
        assert len(server.taken) <= 33

        for days, sizes in [(0, [100, 50]), (500, [1] * 150)]:
            server.taken.clear()
            monkeypatch.setattr(batches, "now", lambda days=days: now() + timedelta(days))
            async with route_to(server, **keys) as route:
                await route.probe()
                assert await burst(route, everyone, personal=True) == {ACCEPTED: 150}
            assert sorted((len(each.recipients) for each in server.taken), reverse=True) == sizes


@pytest.mark.parametrize(
    ("stored", "size"),
    [
        ({"rate": [30, 60], "rate_until": 4e9, "slow_until": 0}, 100),
        ({"rate": None, "rate_until": 0, "slow_until": 4e9}, 100),
        ({"rate": [14, 1], "rate_until": 4e9, "slow_until": 0}, 1),
        ({"rate": [30, 60], "rate_until": 1e9, "slow_until": 0}, 1),
        ({"rate": "damaged"}, 1),
    ],
)
async def test_a_limit_that_a_released_version_learnt_still_holds(stored, size):
    memory = Memory({"email:limits:provider": stored | {"recipients": None, "quick": True}})
    async with Provider() as server, route_to(server, name="provider", services=memory) as route:
        await route.probe()
        assert route.batch(62, personal=True) == size


@pytest.mark.parametrize(
    ("count", "personal", "server", "sizes"),
    [
        (100, False, {}, {1: 100}),
        (230, False, {}, {100: 2, 30: 1}),
        (101, True, {}, {1: 101}),
        (101, False, {"extensions": ()}, {1: 101}),
        (101, False, {"banner": "mx ESMTP Exim 4.96"}, {1: 101}),
        (101, False, {"banner": "mx ESMTP Sendmail 8.17"}, {1: 101}),
    ],
)
async def test_many_equal_copies_go_in_batches_where_that_is_quicker(
    count, personal, server, sizes
):
    async with Provider(**server) as server, route_to(server) as route:
        await route.probe()
        assert await burst(route, addresses(count), personal) == {ACCEPTED: count}
    assert Counter(len(each.recipients) for each in server.taken) == sizes


@pytest.mark.parametrize("words", [AMAZON_SES["words"], "451 4.7.1 Slow down"])
async def test_batches_shrink_until_they_fit_a_limit_that_counts_recipients(words):
    limit = {"rate": (14, 1), "counts_recipients": True, "step": "body", "words": words}
    async with Provider(**limit) as server, route_to(server, recipients_per_message=50) as route:
        assert await burst(route, addresses(16)) == {ACCEPTED: 16}
    assert server.copies == Counter(addresses(16))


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
            jobs = [job(address, earlier=past, batch=16) for address, past in earlier.items()]
            outcomes = await asyncio.gather(*(route.send(payload, each) for each in jobs))
            earlier = {
                each.address: (*each.earlier, outcome)
                for each, outcome in zip(jobs, outcomes, strict=True)
                if outcome.verdict not in (ACCEPTED, Verdict.REFUSED)
            }
    assert server.copies == Counter(set(everyone) - {everyone[5]})


async def test_a_slow_250_causes_no_duplicate_and_turns_to_batches(monkeypatch):
    monkeypatch.setattr(route_module, "SLOW", 0.05)
    monkeypatch.setattr(route_module, "QUICK", 0.05)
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
        outcome = await route.send(mail(), attempt := job())
        assert outcome.verdict == first
        assert (await route.send(mail(), replace(attempt, earlier=(outcome,)))).verdict == again


async def test_a_server_that_refuses_every_recipient_for_reasons_of_its_own_is_down():
    server = Provider(replies={("RCPT", each): "550 account blocked" for each in addresses(9)})
    async with server, route_to(server, has_backup=True) as route:
        verdicts = await burst(route, addresses(9))
    assert verdicts == {Verdict.TRY_LATER: 2, Verdict.ROUTE_DOWN: 7}


async def rounds(route, everyone, times):
    """The verdicts of each of so many attempts at these addresses, as the dispatcher makes them."""
    payload, seen = mail(), []
    jobs = [job(each, batch=route.batch(len(everyone), False)) for each in everyone]
    for _ in range(times):
        outcomes = await asyncio.gather(*(route.send(payload, each) for each in jobs))
        seen.append(Counter(each.verdict for each in outcomes))
        jobs = [
            replace(each, earlier=(*each.earlier, outcome))
            for each, outcome in zip(jobs, outcomes, strict=True)
            if outcome.verdict not in (ACCEPTED, Verdict.REFUSED)
        ]
    return seen


@pytest.mark.parametrize("size", [1, 50])
@pytest.mark.parametrize(
    ("step", "words"),
    [("body", "554 Compte suspendu"), ("RCPT", "550 5.7.0 Kontingent erschoepft")],
)
async def test_the_last_server_is_down_if_it_refuses_all_and_nobody_is_given_up(step, words, size):
    server = Provider(replies={(step, "*"): words})
    async with server, route_to(server, recipients_per_message=size) as route:
        first, *later = await rounds(route, addresses(9), 4)
        assert first == {Verdict.TRY_LATER: 9}
        assert later == [{Verdict.ROUTE_DOWN: 9}] * 3
        assert (await route.probe()).detail == f"connected, but it refused the last mail: {words}"
        server.replies.clear()
        assert await burst(route, addresses(9)) == {ACCEPTED: 9}
        assert (await route.probe()).detail == "connected"


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ("body", "554 Access denied: User 'a' is not authorized to perform 'ses:SendRawEmail'"),
        ("body", "554 Sending paused for this account."),
        ("RCPT", "550 5.7.0 Daily SMTP relay limit exceeded for user."),
    ],
)
async def test_known_words_for_a_paused_account_give_up_not_even_a_lone_recipient(step, words):
    async with Provider(replies={(step, "*"): words}) as server, route_to(server) as route:
        assert await rounds(route, addresses(1), 3) == [{Verdict.ROUTE_DOWN: 1}] * 3


async def test_an_account_that_is_stopped_in_the_middle_of_a_batch_gives_nobody_up():
    everyone = addresses(9)
    replies = {("RCPT", each): "550 5.7.0 Kontingent erschoepft" for each in everyone[4:]}
    server = Provider(replies=replies | {("RCPT", everyone[1]): "550 5.7.1 not for you"})
    async with server, route_to(server, recipients_per_message=50) as route:
        first, second = await rounds(route, everyone, 2)
    assert first == {ACCEPTED: 3, Verdict.REFUSED: 1, Verdict.TRY_LATER: 5}
    assert second == {Verdict.ROUTE_DOWN: 5}


async def test_a_rule_against_some_addresses_fails_only_those_at_their_second_try():
    everyone = addresses(12)
    server = Provider(replies={("RCPT", each): "550 5.7.1 not for you" for each in everyone[::3]})
    async with server, route_to(server, connections=1) as route:
        verdicts = await rounds(route, everyone, 2)
    assert verdicts == [{ACCEPTED: 8, Verdict.TRY_LATER: 4}, {Verdict.REFUSED: 4}]


@pytest.mark.parametrize("reply", ["drop", "421 4.3.2 shutting down"])
async def test_a_lost_link_leaves_one_in_doubt_and_a_421_none(reply):
    everyone = addresses(80)
    server = Provider(delay=0.02, replies={("RCPT", everyone[0]): reply})
    async with server, route_to(server, connections=8) as route:
        verdicts = Counter(each.verdict for each in await together(route, everyone))
    assert server.taken[0].verb == "BDAT"
    assert verdicts[ACCEPTED] == len(server.taken) >= 79 - verdicts[Verdict.NO_ROOM]
    assert verdicts[Verdict.UNKNOWN] == (reply == "drop")


@pytest.mark.parametrize("reset", [None, "502 5.5.1 no RSET here"])
@pytest.mark.parametrize("extensions", [("PIPELINING", "CHUNKING"), ("PIPELINING",)])
async def test_nothing_is_written_behind_a_message_that_may_yet_fail(extensions, reset):
    everyone, payload = addresses(12), mail()
    replies = {("body", everyone[3]): "451 4.3.0 scanner down", "RSET": reset}
    server = Provider(replies=replies, extensions=extensions, keeps_failed=True, scan=0.005)
    async with server, route_to(server, connections=1) as route:
        jobs = [job(each, link=f"https://centre.example/{each}") for each in everyone]
        outcomes = await asyncio.gather(*(route.send(payload, each) for each in jobs))
    assert [each.detail[:3] for each in outcomes] == ["250"] * 3 + ["451"] + ["250"] * 8
    assert server.written_ahead == 0
    for message in server.taken:
        [address] = message.recipients
        assert message.data.endswith(f"/{address}\r\n".encode())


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


@pytest.mark.parametrize(("has_links", "sizes"), [(False, {100: 1, 30: 1}), (True, {1: 130})])
async def test_the_daemon_batches_many_copies_unless_each_has_its_link(tmp_path, has_links, sizes):
    def send(port):
        config = f"""
            recipients = "recipients.csv"
            [email]
            from = "relayd@example.test"
            servers = [{{ host = "127.0.0.1", port = {port}, security = "none" }}]
            [web]
            port = {free_port()}
            tokens = [{{ name = "script", token_hash = "{TOKENS[0]["token_hash"]}" }}]
        """
        if has_links:
            config += f'links = {{ url = "https://ack.centre.example", secret = "{"01" * 16}" }}'
        site = Site(tmp_path, config, email_roster(130))
        with site.daemon():
            wait_for(lambda: all(each["probed"] for each in site.json("status")["routes"]))
            site.run("send", "bulletin.txt", "--yes")

    async with Provider() as server:
        await asyncio.to_thread(send, server.port)
    assert Counter(len(each.recipients) for each in server.taken) == sizes
    assert all((b"ack.centre.example/a/" in each.data) == has_links for each in server.taken)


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
