"""Attempts, route faults, restarts and expiry, as timelines."""

import asyncio
from datetime import timedelta

import pytest

from relayd.channels.base import Verdict
from relayd.dispatch.active import move
from relayd.journal.records import State
from relayd.roster.model import Contact
from tests.harness import (
    ACCEPT,
    BUSY,
    DOWN,
    EPOCH,
    GATEWAY,
    REFUSE,
    UNKNOWN,
    bulletin,
    email,
    fax,
    on_virtual_clock,
    rig,
)

FAX, MAIL = fax("Greece", 11), email("Greece", "duty")


def starts(r, contact):
    return [round(call.started) for call in r.calls if call.address == contact.address]


@on_virtual_clock
async def test_a_busy_number_is_called_again_on_another_line_and_the_email_goes_once(tmp_path):
    async with rig(tmp_path, [FAX, MAIL], lines=2) as r:
        r.script[FAX.address] = [(BUSY, 5), (ACCEPT, 30)]
        id = await r.send(bulletin())
        await r.settle()
        sent = (await r.deliveries(id))[FAX.address]
    assert (starts(r, FAX), starts(r, MAIL)) == ([0, 25], [0])
    assert [attempt.route for attempt in sent.attempts] == ["line 1", "line 2"]
    assert round((sent.ts1 - EPOCH).total_seconds()) == 55
    assert not sent.possible_duplicate


@on_virtual_clock
async def test_three_calls_then_failed_and_retry_gives_three_more(tmp_path):
    async with rig(tmp_path, [FAX, MAIL]) as r:
        r.script[FAX.address] = [BUSY] * 5 + [ACCEPT]
        id = await r.send(bulletin())
        await r.settle()
        assert ((await r.deliveries(id))[FAX.address].state, len(r.dialled())) == ("failed", 3)
        assert await r.queue.transact(lambda txn: txn.retry(id, "ana")) == 1
        await r.settle()
        assert (await r.deliveries(id))[FAX.address].state == "delivered"
    assert len(r.received(MAIL.address)) == 1


@on_virtual_clock
async def test_route_faults_use_up_no_attempt(tmp_path):
    async with rig(tmp_path, [FAX], lines=2) as r:
        r.script[FAX.address] = [(DOWN, 1)] * 6 + [BUSY, BUSY, ACCEPT]
        id = await r.send(bulletin())
        await r.settle()
        sent = (await r.deliveries(id))[FAX.address]
    assert (sent.state, sent.tries, len(sent.attempts)) == ("delivered", 3, 9)
    assert starts(r, FAX)[:2] == [0, 1]


@on_virtual_clock
async def test_a_number_that_upsets_the_only_modem_does_not_starve_the_others(tmp_path):
    other = fax("Italy", 12)
    async with rig(tmp_path, [FAX, other]) as r:
        r.script[FAX.address] = [(DOWN, 1)]
        await r.send(bulletin())
        await asyncio.sleep(60)
    assert len(r.received(other.address)) == 1


@on_virtual_clock
async def test_a_dead_channel_delays_no_other_and_is_used_when_it_returns(tmp_path):
    async with rig(tmp_path, [FAX, MAIL]) as r:
        r.down = {"smtp 1", "smtp 2"}
        await r.send(bulletin())
        await asyncio.sleep(100)
        assert "no route is up" in r.dispatcher.routes.obstacle("email", MAIL.address)
        r.down = {"smtp 1"}
        await r.settle()
    assert starts(r, FAX) == [0]
    assert len(r.received(GATEWAY)) == 1
    (call,) = [call for call in r.calls if call.channel == "email"]
    assert call.route == "smtp 2"
    assert 100 <= call.started <= 110


@on_virtual_clock
async def test_mail_waits_for_the_first_server_rather_than_spilling_to_the_second(tmp_path):
    async with rig(tmp_path, [email("Greece", f"n{n}") for n in range(20)]) as r:
        await r.send(bulletin())
        await r.settle()
    assert {call.route for call in r.calls if call.channel == "email"} == {"smtp 1"}


@on_virtual_clock
async def test_a_refusal_is_final_a_deferral_is_not_and_no_room_is_no_attempt(tmp_path):
    gone, full = email("Italy", "gone"), email("Spain", "full")
    async with rig(tmp_path, [MAIL, gone, full]) as r:
        r.script = {
            gone.address: [REFUSE],
            MAIL.address: [BUSY, BUSY, ACCEPT],
            full.address: [Verdict.NO_ROOM] * 40 + [ACCEPT],
        }
        id = await r.send(bulletin())
        await r.settle()
        sent = await r.deliveries(id)
    assert (starts(r, gone), sent[gone.address].state) == ([0], "failed")
    assert starts(r, MAIL) == [0, 2, 6]
    assert [attempt.outcome for attempt in sent[full.address].attempts] == ["accepted"]


@on_virtual_clock
async def test_an_unknown_outcome_is_sent_again_and_marked(tmp_path):
    async with rig(tmp_path, [MAIL]) as r:
        r.script[MAIL.address] = [UNKNOWN, ACCEPT]
        id = await r.send(bulletin())
        await r.settle()
        sent = (await r.deliveries(id))[MAIL.address]
    assert (sent.state, sent.possible_duplicate) == ("delivered", True)


@on_virtual_clock
async def test_a_crash_in_the_third_call_allows_a_fourth_and_repeats_nothing_else(tmp_path):
    async with rig(tmp_path, [FAX, MAIL]) as r:
        r.script[FAX.address] = [BUSY]
        id = await r.send(bulletin())
        await asyncio.sleep(130)
        await r.crash()
        r.start()
        await r.settle()
        sent = (await r.deliveries(id))[FAX.address]
    assert [a.outcome for a in sent.attempts] == ["try_later", "try_later", "unknown", "try_later"]
    assert sent.possible_duplicate
    assert starts(r, MAIL) == [0]


@on_virtual_clock
async def test_work_that_is_stale_after_an_outage_expires_unsent(tmp_path):
    later = fax("Italy", 12)
    async with rig(tmp_path, [FAX, later]) as r:
        id = await r.send(bulletin())
        await asyncio.sleep(10)
        await r.crash()
        await asyncio.sleep(2 * 3600)
        r.start()
        await r.settle()
        sent = await r.deliveries(id)
    assert r.dialled() == [FAX.address]
    assert [sent[c.address].state for c in (FAX, later)] == ["expired", "expired"]


@pytest.mark.parametrize("hours", [-5, 5])
@on_virtual_clock
async def test_setting_the_clock_neither_expires_nor_delays_a_retry(tmp_path, hours):
    async with rig(tmp_path, [FAX]) as r:
        r.script[FAX.address] = [BUSY, ACCEPT]
        await r.send(bulletin())
        await asyncio.sleep(45)
        r.clock_offset = timedelta(hours=hours)
        await r.settle()
    assert starts(r, FAX) == [0, 60]


@pytest.mark.parametrize("hours", [-5, 5])
@on_virtual_clock
async def test_an_alert_just_after_the_clock_was_set_goes_at_once(tmp_path, hours):
    async with rig(tmp_path, [FAX]) as r:
        await asyncio.sleep(11)
        r.clock_offset = timedelta(hours=hours)
        await r.send(bulletin())
        await r.settle()
    assert starts(r, FAX) == [11]


@on_virtual_clock
async def test_a_clock_set_back_during_a_reboot_delays_nothing(tmp_path):
    later = fax("Italy", 12)
    async with rig(tmp_path, [FAX, later]) as r:
        await r.send(bulletin())
        await asyncio.sleep(10)
        await r.crash()
        r.clock_offset = timedelta(hours=-5)
        r.start()
        await r.settle()
    assert (starts(r, FAX), starts(r, later)) == ([0, 10], [50])


@on_virtual_clock
async def test_cancel_lets_the_running_call_end_and_starts_no_other(tmp_path):
    later = fax("Italy", 12)
    async with rig(tmp_path, [FAX, later]) as r:
        r.script[FAX.address] = [BUSY]
        id = await r.send(bulletin())
        await asyncio.sleep(10)
        await r.queue.transact(lambda txn: txn.cancel(id, "ana"))
        await r.settle()
        sent = await r.deliveries(id)
    assert r.dialled() == [FAX.address]
    assert [sent[c.address].state for c in (FAX, later)] == ["cancelled", "cancelled"]
    assert sent[later.address].detail == "cancelled by ana"


@on_virtual_clock
async def test_stop_waits_for_the_running_call_and_leaves_the_rest_queued(tmp_path):
    later = fax("Italy", 12)
    async with rig(tmp_path, [FAX, later]) as r:
        id = await r.send(bulletin())
        await asyncio.sleep(10)
        r.dispatcher.stop()
        await r.task
        sent = await r.deliveries(id)
    assert [sent[c.address].state for c in (FAX, later)] == ["delivered", "queued"]


@on_virtual_clock
async def test_an_alert_during_a_stop_goes_by_the_quick_channels_with_a_warning(tmp_path):
    async with rig(tmp_path, [FAX, MAIL], lines=2) as r:
        await r.send(bulletin(origin="0100"), channels=("fax",))
        await asyncio.sleep(10)
        r.dispatcher.stop()
        id = await r.send(bulletin())
        await r.task
        assert "is stopping" in (await r.entry(id)).warnings[0]
        assert (await r.deliveries(id))[FAX.address].state == "queued"
    assert starts(r, MAIL) == [10]


@on_virtual_clock
async def test_a_fault_in_rendering_sends_the_bare_words_and_a_stray_doubt_is_ignored(tmp_path):
    async with rig(tmp_path, [MAIL]) as r:
        channel = r.queue.setup.channels["email"]
        channel.render = lambda message: 1 / 0 if message.bulletin.areas else message
        r.dispatcher.doubt(["lost.1"], "the link broke")
        await r.send(bulletin())
        await r.settle()
    assert "APPLIES TO GREECE" in r.received(MAIL.address)[0].bulletin.ascii


@on_virtual_clock
async def test_a_reload_leaves_the_running_call_alone_and_then_uses_the_new_line(tmp_path):
    later = fax("Italy", 12)
    async with rig(tmp_path, [FAX, later]) as r:
        await r.send(bulletin())
        await asyncio.sleep(10)
        setup = r.setup()
        setup.channels["fax"].routes[0].settings = "another baud rate"
        r.dispatcher.install(setup)
        await r.settle()
    assert (starts(r, FAX), starts(r, later)) == ([0], [40])
    assert {call.verdict for call in r.calls} == {ACCEPT}


@on_virtual_clock
async def test_a_bad_cell_fails_alone_and_an_address_listed_twice_is_sent_once(tmp_path):
    bad = Contact("fax", "12x", "Italy", place="roster row 3", problem="not a number")
    again = Contact("email", MAIL.address.upper(), "Cyprus")
    async with rig(tmp_path, [MAIL, bad, again, FAX]) as r:
        id = await r.send(bulletin())
        await r.settle()
        assert await r.queue.transact(lambda txn: txn.retry(id, "ana")) == 0
        sent, entry = await r.deliveries(id), await r.entry(id)
    assert sorted(call.address for call in r.calls) == [FAX.address, MAIL.address, GATEWAY]
    assert (sent["12x"].state, sent["12x"].detail) == ("failed", "roster row 3: not a number")
    assert "not sent: roster row 3: not a number" in entry.warnings


@pytest.mark.parametrize(
    ("heard", "warned"), [("+1 202 555 0111", False), ("2025550111", False), ("PIZZA", True)]
)
@on_virtual_clock
async def test_a_far_end_with_another_id_is_delivered_with_a_warning(tmp_path, heard, warned):
    async with rig(tmp_path, [fax("Greece", 11, station_id="+12025550111")]) as r:
        r.facts[FAX.address] = {"remote_id": heard}
        id = await r.send(bulletin())
        await r.settle()
        sent = (await r.deliveries(id))[FAX.address]
    assert (sent.state, heard in sent.detail) == ("delivered", warned)


@on_virtual_clock
async def test_a_fault_in_a_route_is_an_outcome_and_an_illegal_move_raises(tmp_path):
    async with rig(tmp_path, [FAX, MAIL]) as r:
        r.script[FAX.address] = [(ACCEPT, "not a number of seconds")]
        id = await r.send(bulletin())
        await r.settle()
        sent = await r.deliveries(id)
    assert (sent[FAX.address].state, sent[MAIL.address].state) == ("failed", "delivered")
    with pytest.raises(ValueError, match="cannot go from delivered to sending"):
        move(sent[MAIL.address], State.SENDING)
