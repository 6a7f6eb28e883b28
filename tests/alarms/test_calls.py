"""Calls about alarms, and alarms about calls."""

import pytest

from relayd.alarms import state as alarms
from relayd.alarms.state import Alarm
from relayd.alarms.wording import speech
from relayd.channels.voice.script import _spoken
from relayd.journal.arrivals import Disposition
from tests.alarms.centre import GREECE, ITALY, NORWAY, PHONES, centre
from tests.harness import ACCEPT, BUSY, REFUSE, bulletin, exchanges, fax, on_virtual_clock, phone

DESK, MOBILE, BOB = "+12025550190", "+12025550191", "+12025550192"
VOICE = {"voice": exchanges(8)}
LIST = {
    "config": VOICE,
    "repeat_after": 180,
    "voice": [DESK, MOBILE],
    "escalation": [{"name": "Bob", "voice": [BOB]}],
}


def rung(r, number):
    return [each for each in r.calls if each.address == number]


@on_virtual_clock
async def test_a_held_warning_rings_the_next_person_whose_key_takes_it(tmp_path):
    async with centre(tmp_path, **LIST) as (c, r):
        r.script = {DESK: [BUSY], MOBILE: [BUSY]}
        await c.hold()
        await c.at(60)
        await c.restart()
        await c.at(1000)
        (call,) = rung(r, BOB)
        assert (
            call.message.bulletin.title
            == "There is an alarm. A bulletin from mail waits for your decision"
        )
        assert (await c.alarms())[0]["taken_by"] == f"Bob ({BOB})"
        assert max(each.started for each in r.calls if each.channel == "voice") < call.ended + 15
        assert c.heard() == ["ALARM", "ALARM", f"TAKEN by Bob ({BOB})"]
        await c.hold(fate=Disposition.DISCARDED)
        await c.at(1100)
        assert (c.heard()[-1], len(rung(r, BOB))) == ("CLEARED", 1), "a recovery rings nobody"


@on_virtual_clock
async def test_a_key_takes_only_what_the_call_spoke_of_and_only_once(tmp_path):
    async with centre(tmp_path, **{**LIST, "voice": [DESK]}) as (c, r):
        r.script = {DESK: [(ACCEPT, 40), BUSY], BOB: [BUSY]}
        await c.hold("a1")
        await c.at(20)
        await c.hold("a2", source="gts")
        await c.at(60)
        takers = {each["key"]: each["taken_by"] for each in await c.alarms()}
        assert takers == {"held:a1": f"the duty officer ({DESK})", "held:a2": None}
        assert rung(r, DESK)[1].message.bulletin.title.endswith(
            "alarm. A bulletin from gts waits for your decision"
        )
        await c.take("held:a1", undo=True)
        await c.at(200)
        assert [each["taken_by"] for each in await c.alarms()] == [None, None]


@pytest.mark.parametrize("how", ["take", "silence", "clear"])
@on_virtual_clock
async def test_the_calls_stop_with_their_alarm(tmp_path, how):
    async with centre(tmp_path, **LIST) as (c, r):
        r.script = {DESK: [BUSY], MOBILE: [BUSY]}
        await c.hold()
        await c.at(15)
        if how == "take":
            await c.take("held:a1")
        elif how == "silence":
            await c.act(lambda txn: alarms.silence(txn.journal, "held:a1", 60, "ana", txn.now))
        else:
            await c.hold(fate=Disposition.DISCARDED)
        await c.at(1000)
        assert [len(rung(r, each)) for each in (DESK, MOBILE, BOB)] == [1, 1, 0]
        assert await r.journal.read(lambda tx: tx.mark("alarm_calls")) == {}


@on_virtual_clock
async def test_repeats_leave_one_call_for_a_dead_exchange_to_make(tmp_path):
    async with centre(tmp_path, **{**LIST, "voice": [DESK]}) as (c, r):
        r.down.add("pbx 1")
        r.script = {BOB: [BUSY]}
        await c.hold()
        await c.at(1500)
        assert len(r.queue.open) == 2
        r.down.clear()
        await c.at(3000)
        (call,) = rung(r, DESK)
        assert call.message.bulletin.title.startswith("There are 2 alarms. A bulletin from mail")


def test_a_call_names_each_alarm_that_its_key_takes():
    many = [
        Alarm(
            f"unreached:e:{n}",
            f"St. Port {n} (watch) is lost. Ring.",
            "",
            recipient=f"St. Port {n}",
        )
        for n in range(80)
    ]
    assert speech(many[:1])[0] == "There is an alarm. St. Port 0, watch, is lost"
    words, spoken = speech(many)
    assert 1 < len(spoken) < 80
    assert f"Not reached: {', '.join(each.recipient for each in spoken)}. And " in words
    assert _spoken(f"DRY RUN {words}").endswith(words), "the channel cuts none of it"


@on_virtual_clock
async def test_a_key_after_the_fixed_recording_takes_nothing(tmp_path):
    async with centre(tmp_path, **{**LIST, "voice": [DESK]}) as (c, r):
        r.facts[DESK] = {"speech": "the fixed recording"}
        await c.hold()
        await c.at(300)
        assert (len(rung(r, DESK)), (await c.alarms())[0]["taken_by"]) == (2, f"Bob ({BOB})")


@pytest.mark.parametrize(
    ("others", "kind"),
    [([], "unreached"), ([GREECE], "unreached"), ([fax("Greece", 11)], "unacknowledged")],
)
@on_virtual_clock
async def test_one_who_was_rung_in_every_round_raises_one_alarm(tmp_path, others, kind):
    first, second = (each.address for each in PHONES[:2])
    async with centre(tmp_path, [*others, *PHONES[:2], ITALY], config=VOICE) as (c, r):
        r.script = {first: [(REFUSE, 1)], second: [(BUSY, 10)]}
        await r.send(bulletin())
        assert await c.at(85) == [], "the second number is still being tried"
        assert await c.at(110) == await c.at(2000) == [kind]
        (told,) = c.told()
        assert f"Ring {first}, {second}." in told.text


@on_virtual_clock
async def test_a_wrong_number_raises_none_when_another_institution_confirms(tmp_path):
    numbers = [phone("Greece", 51), phone("Greece", 52, "Navy"), ITALY, NORWAY]
    async with centre(tmp_path, numbers, config=VOICE) as (c, r):
        r.script[numbers[0].address] = [REFUSE]
        r.script[numbers[1].address] = [BUSY, ACCEPT]
        await r.send(bulletin())
        assert await c.at(1000) == []
        assert c.told() == []


@on_virtual_clock
async def test_without_an_exchange_one_who_has_only_a_telephone_raises_one_at_once(tmp_path):
    async with centre(tmp_path, [PHONES[0], ITALY], unacknowledged_after=600) as (c, r):
        id = await r.send(bulletin())
        assert await c.at(5) == ["unreached"]
        await r.send(bulletin(2))
        assert await c.at(1000) == ["unreached"]
        (told,) = c.told()
        assert "ring it yourself" in told.text and "Ring +12025550151." in told.text
        await c.acknowledge(id, PHONES[0].address)
        assert await c.at(1020) == []
