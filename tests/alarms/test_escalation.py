"""Repeats, the list of people, taking an alarm, and the news of that."""

import asyncio
import re
from datetime import timedelta
from types import SimpleNamespace

import pytest

from relayd.alarms import service
from relayd.alarms import state as alarms
from relayd.errors import InputError, NotFoundError
from relayd.journal.arrivals import Disposition
from relayd.roster.model import Contact
from relayd.status.health import Health
from tests.alarms.centre import centre
from tests.alarms.test_alarms import Host
from tests.harness import EPOCH, bulletin, on_virtual_clock, seconds

BOB, CHIEF = "bob@centre.example", "chief@centre.example"
LIST = {
    "repeat_after": 180,
    "urls": ["json://officer.example"],
    "escalation": [
        {"name": "Bob", "emails": [BOB], "urls": ["json://bob.example"]},
        {"name": "the chief", "emails": [CHIEF, BOB]},
    ],
}


@on_virtual_clock
async def test_an_alarm_goes_down_the_list_and_then_ever_less_often(tmp_path):
    async with centre(tmp_path, **LIST) as (c, r):
        await c.hold()
        await c.at(250)
        await c.restart()
        await c.at(3300)
        assert c.minutes() == c.minutes("pager-1") == [0, 3, 6, 9, 15, 27, 51]
        assert c.minutes(BOB) == c.minutes("pager-2-1") == [3, 6, 9, 15, 27, 51]
        assert c.minutes(CHIEF) == [6, 9, 15, 27, 51]
        (alarm,) = await c.alarms()
        assert f"`relayd take {alarm['name']}`" in c.told(BOB)[0].text
        assert "Raised at 14:30 UTC, 10 Mar, and nobody has taken it." in c.told(BOB)[0].text
        for _ in range(3 * 24):
            r.clock_offset += timedelta(hours=1)
            await c.at(seconds() + 20)
        assert 17 <= len(c.told()) - 7 <= 20, "six a day"
        assert len(await c.events("alarm")) == 1


@on_virtual_clock
async def test_taking_one_alarm_hides_neither_another_nor_a_new_one(tmp_path):
    async with centre(tmp_path, **LIST) as (c, _):
        await c.hold("a1", source="mail")
        await c.hold("a2", source="gts")
        await c.at(200)
        first, second = await c.alarms()
        assert re.fullmatch(r"[A-Z]{2}\d{4}", first["name"])
        taken = await c.take(first["name"].lower())
        assert (taken["key"], taken["taken_by"]) == (first["key"], "ana")
        await c.take(first["key"])
        await c.restart()
        await c.at(400)
        assert first["name"] not in c.told(CHIEF)[0].text
        assert f"{first['name']} TAKEN by ana" in c.told(BOB)[-1].text
        await c.take(second["name"], "bob")
        await c.at(420)
        assert c.heard() == ["ALARM", "ALARM", "ALARM", "TAKEN by bob"]
        assert c.told(CHIEF)[-1].title == c.told()[-1].title
        await c.at(2000)
        await c.hold("a3")
        await c.at(2020)
        assert (c.heard()[4:], len(c.told(BOB))) == (["ALARM"], 3)
        assert [each["taken_by"] is None for each in await c.alarms()] == [True, False, False]
        assert [each.actor for each in await c.events("take")] == ["ana", "bob"]


@on_virtual_clock
async def test_an_alarm_that_is_given_back_starts_again_with_the_first_person(tmp_path):
    async with centre(tmp_path, **LIST) as (c, _):
        await c.hold()
        await c.at(20)
        await c.take("held:a1")
        await c.at(600)
        assert (await c.take("held:a1", undo=True))["taken_by"] is None
        await c.at(800)
        assert c.heard() == ["ALARM", "TAKEN by ana", "ALARM", "ALARM"]
        assert c.minutes(BOB) == [13]
        assert (await c.events("take_undone"))[0].data["was_taken_by"] == "ana"


@on_virtual_clock
async def test_a_silence_by_name_stops_the_repeats_for_its_time(tmp_path):
    async with centre(tmp_path, **LIST) as (c, _):
        await c.hold()
        await c.at(60)
        name = (await c.alarms())[0]["name"]
        await c.act(lambda txn: alarms.silence(txn.journal, name.lower(), 10, "ana", txn.now))
        await c.at(900)
        assert (c.minutes(), c.minutes(BOB)) == ([0, 11, 14], [14])


@on_virtual_clock
async def test_the_name_of_an_alarm_that_has_cleared_does_not_fit_its_return(tmp_path):
    async with centre(tmp_path) as (c, r):
        r.problems.report("spool", "the spool is full")
        await c.at(5)
        old = await c.take("problem:spool")
        r.problems.clear("spool")
        assert await c.at(100) == []
        r.problems.report("spool", "the spool is full")
        await c.at(130)
        with pytest.raises(NotFoundError, match="it may have cleared"):
            await c.take(old["name"])
        assert (await c.alarms())[0]["taken_by"] is None


@on_virtual_clock
async def test_a_name_that_two_alarms_share_takes_neither(tmp_path, monkeypatch):
    monkeypatch.setattr(alarms.Alarm, "name", "AA0000")
    async with centre(tmp_path) as (c, _):
        await c.hold("a1")
        await c.hold("a2")
        await c.at(20)
        with pytest.raises(InputError, match="give the key instead"):
            await c.take("aa 0000")


@on_virtual_clock
async def test_a_raised_level_is_a_new_alarm_and_each_event_has_its_own(tmp_path):
    async with centre(tmp_path, unacknowledged_after=30, repeat_after=180) as (c, r):
        await r.send(bulletin(1, watch=(), advisory=["GREECE"]))
        await r.send(bulletin(1, watch=(), advisory=["GREECE"], origin="1300"))
        await c.at(50)
        before = [await c.take(each["name"]) for each in await c.alarms()]
        await r.send(bulletin(2, watch=(), advisory=["GREECE"]))
        await c.at(100)
        assert {each["name"] for each in await c.alarms()} == {each["name"] for each in before}
        await r.send(bulletin(3))
        await c.at(120)
        new, other = await c.alarms()
        assert (new["taken_by"], other["taken_by"]) == (None, "ana")
        assert new["name"] not in {each["name"] for each in before}
        assert c.told()[-1].title == "ALARM: Greece (watch) has not acknowledged"
        assert "CLEARED" not in "".join(each.text for each in c.told())


@pytest.mark.parametrize(("is_taken", "most"), [(True, 5), (False, 7)])
@on_virtual_clock
async def test_31_answers_in_a_quarter_of_an_hour_are_a_few_pages(tmp_path, is_taken, most):
    ports = [Contact("email", f"n{n}@agency.example", "Greece", f"Port {n}") for n in range(31)]
    async with centre(tmp_path, ports, unacknowledged_after=30, **LIST) as (c, r):
        id = await r.send(bulletin())
        assert len(await c.at(50)) == 31
        for each in await c.alarms() if is_taken else ():
            await c.take(each["name"])
        for number, port in enumerate(ports):
            await c.at(60 + 30 * number)
            await c.acknowledge(id, port.address)
            if number == 10:
                await c.restart()
        assert await c.at(seconds() + 20) == []
        pages = c.told("pager-1")
        assert len(pages) <= most
        assert sum(each.text.count("CLEARED") for each in pages) == 31
        assert bool(c.told(BOB)) is not is_taken


@on_virtual_clock
async def test_alarms_of_different_ages_come_to_repeat_together(tmp_path):
    async with centre(tmp_path, repeat_after=180) as (c, _):
        for number in range(6):
            await c.at(number * 25)
            await c.hold(f"a{number}")
        await c.at(900)
        assert len(c.told()) - 6 <= 4


@on_virtual_clock
async def test_a_recovery_that_waits_is_dropped_if_the_alarm_comes_back(tmp_path):
    async with centre(tmp_path) as (c, _):
        await c.hold("a1")
        await c.hold("a2")
        await c.at(20)
        await c.hold("a1", Disposition.DISCARDED)
        await c.at(60)
        await c.hold("a1")
        await c.at(1000)
        assert "CLEARED" not in "".join(each.text for each in c.told())


@on_virtual_clock
async def test_a_clock_that_is_set_back_does_not_stop_the_repeats(tmp_path):
    async with centre(tmp_path, repeat_after=180) as (c, r):
        await c.hold()
        await c.at(20)
        r.clock_offset = timedelta(days=-1)
        await c.at(260)
        assert len(c.told()) == 2


@on_virtual_clock
async def test_two_hosts_whose_clocks_differ_repeat_an_alarm_once(tmp_path, monkeypatch):
    hosts = [{"name": name, "alive": True, "seen": EPOCH.isoformat()} for name in "ab"]
    monkeypatch.setattr(Health, "hosts", lambda self: hosts)
    monkeypatch.setattr(Health, "problems", lambda self: list(self.reported))
    async with centre(tmp_path, **LIST) as (c, r):
        await c.stop()
        r.problems.report("test_missed", "a test was missed", common=True)
        for name, ahead in ("a", 0), ("b", 600):
            r.config["host_name"] = name
            replica = SimpleNamespace(attached=True, time=r.now)
            host = Host(r.queue, SimpleNamespace(replica=replica, read=r.journal.read), r.setup())
            host.now = lambda ahead=ahead: r.now() + timedelta(seconds=ahead)
            c.tasks.append(asyncio.create_task(service.run(host, r.health, c.settings)))
        await c.at(400)
        await c.take((await c.alarms())[0]["name"])
        await c.at(1500)
        assert (c.minutes(), c.minutes(BOB)) == ([0, 3, 6, 7], [3, 6, 7])


@on_virtual_clock
async def test_an_alarm_that_an_earlier_release_stored_is_not_sent_as_new(tmp_path):
    async with centre(tmp_path, **LIST) as (c, _):
        await c.stop()
        await c.hold()
        old = {"key": "held:a1", "text": "Held.", "since": "2030-03-10T14:30:00.000Z"}
        old |= {"bulletin": None, "voice": [], "silenced_until": None}
        await c.act(lambda txn: txn.journal.set_mark("alarms:journal", [old]))
        c.start()
        await c.at(200)
        assert c.minutes() == c.minutes(BOB) == [3]


def test_an_unclear_message_is_counted_and_ranked():
    assert alarms.KINDS.index("unclear") < alarms.KINDS.index("route")
