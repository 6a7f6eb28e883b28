"""Who gets a relayed text and its copies, and that each step of its way is taken once."""

import asyncio
from collections import Counter
from dataclasses import replace
from datetime import timedelta

import pytest

from relayd.dispatch.accept import events, prepare, settle
from relayd.relay.intake import Incoming
from tests.harness import ACCEPT, BUSY, EPOCH, REFUSE, UNKNOWN, on_virtual_clock
from tests.relay.kit import DUTY, HARBOURS, ROSTER, envelope, message, relay
from tests.sources.cap_kit import alert

DESK, PYLOS = "duty@x.example", "pylos@x.example"
END = "END OF TSUNAMI WATCH"


@pytest.mark.parametrize("raw", [envelope(message()), alert()], ids=["text", "CAP"])
@on_virtual_clock
async def test_a_relayed_bulletin_is_read_joined_and_planned_once(tmp_path, monkeypatch, raw):
    counts = Counter()

    def count(module, name):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *args: counts.update([name]) or real(*args))

    count(prepare, "parse")
    count(events, "choose_event")
    count(settle, "_deliveries")
    async with relay(tmp_path) as x:
        await x.set_clock(EPOCH + timedelta(seconds=7.25))  # no other test has read it at this time
        await x.take(raw)
        assert x.sent() == ["duty"]
    assert counts == {"parse": 1, "choose_event": 1, "_deliveries": 1}


@on_virtual_clock
async def test_a_second_copy_goes_to_the_address_where_the_first_failed(tmp_path):
    async with relay(tmp_path, DUTY, HARBOURS) as x:
        x.r.script[PYLOS] = [REFUSE, ACCEPT]
        first = await x.take(envelope(message()))
        assert x.sent() == ["duty", "pylos"]
        second = await x.take(message(), "mail")
        assert (second.state, x.sent()) == ("relayed", ["pylos"])
        delivery = (await x.r.deliveries(second.bulletin))[PYLOS]
        assert (delivery.state, delivery.possible_duplicate) == ("delivered", False)
        third = await x.take(message(), "mail")
        assert (third.reason, x.sent()) == (f"it went out as {first.bulletin}", [])


@on_virtual_clock
async def test_a_second_copy_is_a_duplicate_though_an_address_declined_both(tmp_path, monkeypatch):
    async with relay(tmp_path, DUTY, HARBOURS) as x:
        email = type(x.r.queue.setup.channels["email"])
        monkeypatch.setattr(email, "wants", lambda _, to, message: to != PYLOS, raising=False)
        first = await x.take(envelope(message()))
        assert x.sent() == ["duty"]
        second = await x.take(message(), "mail")
        assert (second.state, second.bulletin, x.sent()) == ("duplicate", first.bulletin, [])


@on_virtual_clock
async def test_a_second_copy_is_marked_if_the_first_may_have_arrived(tmp_path):
    async with relay(tmp_path) as x:
        x.r.script[DESK] = [UNKNOWN, REFUSE, ACCEPT]
        await x.take(envelope(message()))
        second = await x.take(message(), "mail")
        delivery = (await x.r.deliveries(second.bulletin))[DESK]
        assert (delivery.state, delivery.possible_duplicate) == ("delivered", True)
        assert (await x.take(message(), "mail")).reason == f"it went out as {second.bulletin}"


@on_virtual_clock
async def test_a_second_copy_of_a_failed_watch_does_not_follow_its_end(tmp_path):
    async with relay(tmp_path) as x:
        x.r.script[DESK] = [REFUSE, ACCEPT]
        await x.take(message(1))
        await x.take(message(2, alert=END, points=()))
        await x.take(message(1), "mail")
        assert [each.bulletin.number for each in x.r.received(DESK)] == [2]


@on_virtual_clock
async def test_a_second_copy_does_not_restart_what_was_cancelled(tmp_path):
    async with relay(tmp_path) as x:
        x.r.script[DESK] = [BUSY, ACCEPT]
        first = await x.intake.take(
            Incoming("a", "gts", "folder", "peer", EPOCH, envelope(message()))
        )
        await asyncio.sleep(1)
        await x.r.queue.transact(lambda txn: txn.cancel(first.bulletin, "maria"))
        second = await x.take(message(), "mail")
        assert second.reason == f"it is a copy of {first.bulletin}, which was cancelled"
        assert x.r.received(DESK) == []


@on_virtual_clock
async def test_a_second_copy_does_not_restart_what_was_withdrawn(tmp_path):
    async with relay(tmp_path) as x:
        x.r.script[DESK] = [REFUSE, ACCEPT]
        first = await x.take(message())
        by = await x.r.send("DISREGARD MESSAGE 1", retracts=first.bulletin)
        second = await x.take(message(), "mail")
        assert second.reason == f"it is a copy of {first.bulletin}, which was withdrawn by {by}"
        assert [each.id for each in x.r.received(DESK)] == [by]


@on_virtual_clock
async def test_a_copy_that_nobody_can_get_is_not_said_to_have_gone_out(tmp_path):
    async with relay(tmp_path, roster=[replace(ROSTER[0], problem="no such domain")]) as x:
        first, second = await x.take(envelope(message())), await x.take(message(), "mail")
        assert second.reason == f"it is a copy of {first.bulletin}, which reached nobody"


@on_virtual_clock
async def test_an_end_that_starts_a_new_event_still_reaches_those_who_were_warned(tmp_path):
    async with relay(tmp_path, HARBOURS) as x:
        watch = await x.take(message(1))
        assert x.sent() == ["pylos"]
        # With a used number and another origin time, it may be about a second earthquake.
        end = await x.take(message(1, alert=END, where="SPAIN", points=(), origin="1422"))
        assert x.sent() == ["pylos"]
        one, other = await x.r.entry(watch.bulletin), await x.r.entry(end.bulletin)
        assert one.event_id != other.event_id
