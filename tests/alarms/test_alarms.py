"""Alarms as timelines, on the virtual clock."""

import asyncio
import sqlite3
from datetime import timedelta
from types import SimpleNamespace

import pytest
from sqlalchemy.exc import DBAPIError

from relayd.alarms import service
from relayd.alarms import state as alarms
from relayd.journal import arrivals, store
from relayd.journal.arrivals import Arrival, Disposition
from relayd.roster.model import Contact
from relayd.status.health import Health
from tests.alarms.centre import GREECE, ITALY, NORWAY, OFFICER, Centre, centre
from tests.harness import (
    ACCEPT,
    BUSY,
    DOWN,
    EPOCH,
    REFUSE,
    bulletin,
    email,
    fax,
    on_virtual_clock,
    rig,
    seconds,
)


@on_virtual_clock
async def test_a_route_that_stays_down_is_told_once_and_so_is_its_return(tmp_path):
    async with centre(tmp_path, urls=["json://pager.example"]) as (c, r):
        r.down.add("line 1")
        assert await c.at(25) == []
        assert await c.at(40) == ["route"]
        await c.restart()
        assert await c.at(200) == ["route"]
        r.down.clear()
        assert await c.at(300) == []
        assert [each.title for each in c.told()] == [
            "ALARM: The fax route line 1 is down",
            "CLEARED: The fax route line 1 is down",
        ]
        assert c.told("pager-1") == c.told()
        assert len(await c.events("alarm")) == len(await c.events("alarm_cleared")) == 1


@pytest.mark.parametrize(("flaps", "heard"), [(1, []), (10, ["ALARM", "CLEARED"])])
@on_virtual_clock
async def test_a_blip_is_no_alarm_and_flapping_is_one(tmp_path, flaps, heard):
    async with centre(tmp_path) as (c, r):
        for _ in range(flaps):
            r.down.add("line 1")
            r.dispatcher.routes.probe_idle()
            await asyncio.sleep(0.3)
            r.down.clear()
            await asyncio.sleep(12)
        assert await c.at(seconds() + 100) == []
        assert c.heard() == heard


@on_virtual_clock
async def test_unreached_countries_come_in_one_message_with_the_numbers_to_ring(tmp_path):
    async with centre(tmp_path) as (c, r):
        r.script = {each.address: [BUSY] for each in (GREECE, ITALY, NORWAY)}
        id = await r.send(bulletin(advisory=["ITALY"]))
        assert await c.at(118) == []
        assert await c.at(124) == ["unreached", "unreached"]
        greece, _ = await c.alarms()
        assert (greece["bulletin"], greece["voice"]) == (id, ["+12025550151", "+12025550152"])
        (told,) = c.told()
        assert told.title == "ALARM: Greece (watch) has not been reached (and 1 more)"
        assert "Ring +12025550151, +12025550152." in told.text
        assert "Ring +12025550153." in told.text
        await c.restart()
        r.script.clear()
        assert await c.at(220) == []
        assert c.heard() == ["ALARM", "CLEARED"]
        assert "Ring" not in c.told()[1].text


@on_virtual_clock
async def test_a_bounce_makes_a_country_unreached_until_a_later_message_gets_there(tmp_path):
    async with centre(tmp_path) as (c, r):
        id = await r.send(bulletin())
        assert await c.at(200) == []
        delivery = (await r.deliveries(id))[GREECE.address]
        await c.act(lambda txn: txn.bounce(delivery.id, "550 no such user"))
        assert await c.at(205) == ["unreached"]
        assert "550 no such user" in c.told()[0].text
        await r.send(bulletin(1, origin="1300"))
        assert await c.at(230) == ["unreached"], "another event does not count"
        await r.send(bulletin(2))
        assert await c.at(250) == []


@on_virtual_clock
async def test_a_bounce_days_later_is_still_told(tmp_path):
    async with centre(tmp_path) as (c, r):
        id = await r.send(bulletin())
        await c.at(10)
        r.clock_offset = timedelta(days=5)
        delivery = (await r.deliveries(id))[GREECE.address]

        def bounce(txn):
            txn.bounce(delivery.id, "gave up")
            txn.journal.record("receipt", bulletin=id, at=txn.now, data={"type": "bounce"})

        await c.act(bounce)
        assert await c.at(20) == ["failed"]


@on_virtual_clock
async def test_an_acknowledgement_is_awaited_from_threatened_countries_only(tmp_path):
    async with centre(tmp_path, unacknowledged_after=300) as (c, r):
        id = await r.send(bulletin())
        assert await c.at(295) == []
        assert await c.at(305) == ["unacknowledged"]
        delivery = (await r.deliveries(id))[GREECE.address]
        await c.act(lambda txn: txn.acknowledge(delivery.id, txn.now))
        assert await c.at(320) == []


@on_virtual_clock
async def test_a_telephone_call_settles_a_country_that_nothing_reached(tmp_path):
    async with centre(tmp_path, [GREECE, email("GR", "second")]) as (c, r):
        r.script = {GREECE.address: [REFUSE], "second@agency.example": [REFUSE]}
        id = await r.send(bulletin())
        assert await c.at(130) == ["unreached"]
        for delivery in (await r.deliveries(id)).values():
            if delivery.country:
                await c.act(lambda txn, id=delivery.id: txn.acknowledge(id, txn.now))
        assert await c.at(150) == []


@on_virtual_clock
async def test_a_retry_clears_a_failure_only_when_it_gets_through(tmp_path):
    async with centre(tmp_path) as (c, r):
        r.script[NORWAY.address] = [REFUSE, (ACCEPT, 30)]
        id = await r.send(bulletin())
        assert await c.at(20) == ["failed"]
        await c.act(lambda txn: txn.retry(id, "officer"))
        assert await c.at(45) == ["failed"]
        assert await c.at(60) == []


@pytest.mark.parametrize("kind", ["EXERCISE", "COMMUNICATION TEST", "cancelled"])
@on_virtual_clock
async def test_drills_and_cancelled_bulletins_wake_nobody(tmp_path, kind):
    async with centre(tmp_path, unacknowledged_after=60) as (c, r):
        r.script[GREECE.address] = [BUSY if kind == "cancelled" else REFUSE]
        id = await r.send(bulletin(kind="" if kind == "cancelled" else kind))
        if kind == "cancelled":
            await c.act(lambda txn: txn.cancel(id, "officer"))
        assert await c.at(200) == []
        assert c.told() == []


@on_virtual_clock
async def test_an_old_alarm_lapses_without_claiming_a_recovery(tmp_path):
    async with centre(tmp_path) as (c, r):
        r.script[GREECE.address] = [REFUSE]
        await r.send(bulletin())
        assert await c.at(130) == ["unreached"]
        r.clock_offset = timedelta(hours=13)
        assert await c.at(160) == []
        r.clock_offset = timedelta(hours=12.5)  # as a host whose clock is behind
        assert await c.at(200) == []
        assert c.heard() == ["ALARM", "ALARM"]
        assert [e.data["recovered"] for e in await c.events("alarm_cleared")] == [False, False]


@on_virtual_clock
async def test_a_flood_of_failures_is_one_bounded_message(tmp_path):
    contacts = [Contact("email", f"n{n}@agency.example", "Norway", f"Port {n}") for n in range(80)]
    async with centre(tmp_path, contacts) as (c, r):
        r.script = {each.address: [(REFUSE, 0.01)] for each in contacts}
        await r.send(bulletin())
        assert await c.at(60) == ["failed"] * 51
        (told,) = c.told()
        assert told.title == "ALARM: Deliveries failed for more than 50 recipients (and 50 more)"


@on_virtual_clock
async def test_a_held_bulletin_is_told_with_its_title_as_one_line(tmp_path):
    async with centre(tmp_path) as (c, r):

        async def save(fate):
            title = "TSUNAMI EXERCISE\r\n\nALARM: \x1b\0" + "x" * 9000
            arrival = Arrival(
                "a1", r.now(), "mail", fate, b"", title=title, reason="unknown sender"
            )
            await c.act(lambda txn: arrivals.save(txn.journal, arrival))

        await save(Disposition.HELD)
        assert await c.at(20) == ["held"]
        (told,) = c.told()
        assert (told.title, told.mode) == (
            "ALARM: A bulletin from mail waits for your decision",
            "real",
        )
        assert len(told.text.splitlines()) == 3
        assert len(told.text) < 1000
        await save(Disposition.DISCARDED)
        assert await c.at(60) == []


@pytest.mark.parametrize("verdict", [REFUSE, DOWN])
@on_virtual_clock
async def test_an_alarm_that_fails_raises_no_other(tmp_path, verdict):
    async with centre(tmp_path, urls=["json://pager.example"]) as (c, r):
        r.script[OFFICER] = [verdict]
        r.down.add("pager")
        r.problems.report("spool", "the spool is full")
        assert await c.at(300) == ["problem"]
        assert len(await c.events("alarm")) == 1
        assert any(call.address == OFFICER for call in r.calls)


@on_virtual_clock
async def test_without_settings_alarms_stand_but_are_not_sent(tmp_path):
    async with centre(tmp_path, unset=True) as (c, r):
        r.problems.report("spool", "the spool is full")
        assert await c.at(5) == ["problem"]
        assert (await c.events("alarm"))[0].data["text"] == "The spool is full."
        assert r.calls == []


@on_virtual_clock
async def test_two_watchers_of_one_journal_tell_once(tmp_path):
    async with centre(tmp_path) as (c, r):
        c.start()
        r.script[GREECE.address] = [BUSY]
        await r.send(bulletin())
        assert await c.at(200) == ["unreached"]
        assert len(c.told()) == len(await c.events("alarm")) == 1


@on_virtual_clock
async def test_each_host_has_its_own_routes_but_common_problems_are_told_once(
    tmp_path, monkeypatch
):
    alive = {"a": True, "b": True}
    seen = EPOCH.isoformat()

    def hosts(self):
        return [{"name": name, "alive": up, "seen": seen} for name, up in alive.items()]

    monkeypatch.setattr(Health, "hosts", hosts)
    monkeypatch.setattr(Health, "problems", lambda self: list(self.reported))
    async with rig(tmp_path) as r:
        r.down.add("line 1")
        r.problems.report("test_missed", "a test was missed", common=True)
        c, tasks = Centre(r, None), {}
        for name in alive:
            r.config = {"host_name": name}
            journal = SimpleNamespace(
                replica=SimpleNamespace(attached=True, time=r.now), read=r.journal.read
            )
            host = Host(r.queue, journal, r.setup())
            tasks[name] = asyncio.create_task(service.run(host, r.health, None))
        await c.at(50)
        assert sorted(e.data["key"] for e in await c.events("alarm")) == [
            "problem:test_missed",
            "route:fax:line 1@a",
            "route:fax:line 1@b",
        ]
        tasks["b"].cancel()
        alive["b"] = False
        assert await c.at(80) == ["problem", "route", "route"], "it may only be restarting"
        r.clock_offset = timedelta(hours=1)
        assert await c.at(100) == ["problem", "route"]
        tasks["a"].cancel()


class Host:
    """One queue, seen under another host's name."""

    def __init__(self, queue, journal, setup):
        self._queue, self.journal, self.setup = queue, journal, setup

    def __getattr__(self, name):
        return getattr(self._queue, name)


@on_virtual_clock
async def test_the_journal_in_memory_is_told_and_alarms_go_on(tmp_path, monkeypatch):
    def full(path, **_):
        raise DBAPIError(None, None, sqlite3.OperationalError("database or disk is full"))

    async with centre(tmp_path) as (c, r):
        await c.at(1)
        monkeypatch.setattr(store, "open_for_writing", full)
        r.journal._sql.connection.driver_connection.execute("PRAGMA query_only=ON")
        r.script[GREECE.address] = [BUSY]
        await r.send(bulletin())
        assert await c.at(130) == ["unreached", "problem"]
        assert "cannot be written" in c.told()[0].text
        monkeypatch.undo()
        r.journal._retry_at = 0
        assert await c.at(220) == ["unreached"]
        assert c.heard() == ["ALARM", "ALARM", "CLEARED"]


@on_virtual_clock
async def test_the_journal_is_read_by_the_clock_and_not_by_the_change(tmp_path, monkeypatch):
    looks, survey = [], service.evaluate
    monkeypatch.setattr(service, "evaluate", lambda *a: looks.append(seconds()) or survey(*a))
    async with centre(tmp_path, [email("Greece", f"n{n}") for n in range(200)]) as (c, r):
        await r.send(bulletin())
        await c.at(160)
        assert len([at for at in looks if at < 10]) <= 5
        assert len([at for at in looks if at >= 10]) <= 10


@on_virtual_clock
async def test_a_recipient_has_one_alarm_for_an_event_and_after_the_end_a_quiet_one(tmp_path):
    async with centre(tmp_path, unacknowledged_after=300) as (c, r):
        r.script[GREECE.address] = [REFUSE]
        for number in (1, 2, 3):
            await r.send(bulletin(number))
        assert await c.at(400) == ["unreached"]
        await r.send(bulletin(4, watch=(), ended=["GREECE"]))
        assert await c.at(2000) == ["no_end_message"]
        (alarm,) = await c.alarms()
        assert alarm["quiet"] and "Greece has not had the end message" in alarm["text"]
        assert c.heard() == ["ALARM", "ALARM"], "the failure, then unreached; never CLEARED"


@on_virtual_clock
async def test_an_email_does_not_reach_a_country_whose_faxes_have_all_failed(tmp_path):
    async with centre(tmp_path, [GREECE, number := fax("Greece", 11)]) as (c, r):
        r.script[number.address] = [BUSY]
        await r.send(bulletin())
        assert await c.at(150) == []
        assert await c.at(175) == ["unreached"]
        assert [each["reach"] for each in (await r.event())["recipients"]] == ["unconfirmed"]


@on_virtual_clock
async def test_an_acknowledged_advisory_does_not_cover_the_watch_that_follows(tmp_path):
    async with centre(tmp_path, unacknowledged_after=60) as (c, r):
        id = await r.send(bulletin(1, watch=(), advisory=["GREECE"]))
        delivery = (await r.deliveries(id))[GREECE.address]
        await c.act(lambda txn: txn.acknowledge(delivery.id, txn.now))
        await r.send(bulletin(2, watch=(), advisory=["GREECE"]))
        assert await c.at(100) == []
        await r.send(bulletin(3))
        assert await c.at(170) == ["unacknowledged"]


@on_virtual_clock
async def test_a_withdrawn_message_raises_no_alarm(tmp_path):
    async with centre(tmp_path) as (c, r):
        r.script[GREECE.address] = [REFUSE, ACCEPT]
        mistake = await r.send(bulletin())
        assert await c.at(130) == ["unreached"]
        await r.send("Message 1 was sent by mistake.", retracts=mistake)
        assert await c.at(400) == []


@on_virtual_clock
async def test_a_silenced_alarm_is_on_the_record_and_is_sent_again_afterwards(tmp_path):
    async with centre(tmp_path) as (c, r):
        r.down.add("line 1")
        await c.at(40)
        await c.act(lambda txn: alarms.silence(txn.journal, "route:fax:line 1", 10, "ana", txn.now))
        await c.restart()
        await c.at(600)
        assert ([each["quiet"] for each in await c.alarms()], c.heard()) == ([True], ["ALARM"])
        await c.at(660)
        assert ([each["quiet"] for each in await c.alarms()], c.heard()) == ([False], ["ALARM"] * 2)
        assert [each.actor for each in await c.events("silence")] == ["ana"]
