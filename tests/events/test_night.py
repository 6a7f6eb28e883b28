"""A night of messages through the real dispatcher: events, alert states and mistakes."""

import asyncio
from datetime import timedelta

import pytest

from relayd.bulletin.model import Mode
from relayd.errors import InputError
from relayd.roster.model import Contact
from tests.harness import (
    ACCEPT,
    BUSY,
    GATEWAY,
    bulletin,
    email,
    fax,
    on_virtual_clock,
    rig,
    seconds,
)

GREECE, ITALY, MAIL = fax("Greece", 11), fax("Italy", 12), email("Greece", "duty")
COUNTRIES = [
    "Albania",
    "Algeria",
    "Belgium",
    "Bulgaria",
    "Croatia",
    "Cyprus",
    "Denmark",
    "Egypt",
    "Estonia",
    "Finland",
    "France",
    "Germany",
    "Greece",
    "Ireland",
    "Israel",
    "Italy",
    "Lebanon",
    "Malta",
    "Portugal",
    "Tunisia",
]
MANY = [fax(name, 10 + n) for n, name in enumerate(COUNTRIES)]


async def alerts(r, id="last"):
    """The countries that have, or had, a watch or an advisory."""
    places = (await r.event(id))["places"]
    return {
        each["country"]: f"{each['level']} {each['state']}"
        for each in places
        if not each["point"] and each["level"] != "information"
    }


def numbers(r, address):
    return [message.bulletin.number for message in r.received(address)]


@pytest.mark.parametrize(
    ("second", "options", "joins"),
    [
        (bulletin(2, origin="1422", epicentre="35.90 NORTH 25.40 EAST"), {}, True),
        (bulletin(1, origin="1422", epicentre="35.90 NORTH 25.40 EAST"), {}, False),
        (bulletin(2, origin="1422", epicentre="36.00 NORTH 10.00 WEST"), {}, False),
        (bulletin(1, origin="1420", epicentre="36.00 NORTH 10.00 WEST"), {}, False),
        (bulletin(2, origin="1421", epicentre="36.00 NORTH 10.00 WEST"), {}, False),
        (bulletin(2, origin="1420", epicentre="36.00 NORTH 10.00 WEST"), {}, True),
        (bulletin(2, origin="1426"), {}, False),
        (bulletin(2, origin=None), {}, False),
        (bulletin(2, origin=None), {"event": "last"}, True),
        (bulletin(2), {"new_event": True}, False),
        (bulletin(2, kind="EXERCISE"), {}, False),
    ],
    ids=[
        "revised",
        "second quake",
        "far away",
        "far away at once",
        "far away, and its first message was missed",
        "mistyped epicentre",
        "later",
        "no origin",
        "named",
        "new",
        "drill",
    ],
)
@on_virtual_clock
async def test_which_event_a_message_joins(tmp_path, second, options, joins):
    async with rig(tmp_path) as r:
        first = await r.send(bulletin(1, epicentre="36.00 NORTH 25.00 EAST"))
        await r.send(second, **options)
        assert ((await r.event(first))["id"] == (await r.event())["id"]) is joins


@on_virtual_clock
async def test_two_earthquakes_minutes_apart_each_keep_their_later_messages(tmp_path):
    async with rig(tmp_path) as r:
        ids = [
            await r.send(bulletin(number, origin=origin))
            for number in (1, 2)
            for origin in ("1420", "1422")
        ]
        events = [[m["id"] for m in (await r.event(id))["messages"]] for id in ids[:2]]
    assert events == [ids[::2], ids[1::2]]


@pytest.mark.parametrize(("origin", "joins"), [("1410", True), ("1320", False)])
@on_virtual_clock
async def test_an_id_that_is_used_again_joins_no_other_earthquake(tmp_path, origin, joins):
    vtec = "/O.NEW.PAAQ.TS.W.0001.300310T1425Z-000000T0000Z/\n"
    async with rig(tmp_path) as r:
        first = await r.event(await r.send(bulletin(1, origin=origin) + vtec))
        second = await r.event(await r.send(bulletin(1) + vtec))
    assert (first["id"] == second["id"]) == joins


@on_virtual_clock
async def test_one_message_ends_a_watch_here_and_keeps_an_advisory_there(tmp_path):
    async with rig(tmp_path, [MAIL, italy := email("Italy", "it")]) as r:
        await r.send(bulletin(1, advisory=["ITALY"], points=[("GREECE", "1450", "WATCH")]))
        await r.send(bulletin(2, watch=(), ended=["GREECE"], advisory=["ITALY"]))
        await r.settle()
        event = await r.event()
        assert await alerts(r) == {"ITALY": "advisory in_effect", "GREECE": "watch ended"}
    assert event["open"]
    assert [p["state"] for p in event["places"] if p["point"]] == ["ended"]
    last = {call.address: call for call in r.calls}
    assert (last[MAIL.address].job.level, last[MAIL.address].job.status) == ("watch", "ended")
    assert last[italy.address].job.status == "in_effect"
    said = last[MAIL.address].message.alerts
    assert (said.level, said.status) == ("advisory", "in_effect")


@pytest.mark.parametrize(
    ("alerted", "ended", "states"),
    [
        (("CHUUK", "YAP"), ("YAP", "CHUUK"), ["watch in_effect", "watch ended"]),
        (("PORTUGAL",), ("AZORES", "PORTUGAL"), ["watch in_effect", "watch ended"]),
        (("AZORES", "MADEIRA"), ("PORTUGAL",), ["watch ended"]),
    ],
)
@on_virtual_clock
async def test_the_end_for_one_island_does_not_end_its_country(tmp_path, alerted, ended, states):
    async with rig(tmp_path) as r:
        await r.send(bulletin(1, watch=alerted))
        for number, (name, state) in enumerate(zip(ended, states, strict=True), 2):
            await r.send(bulletin(number, watch=(), ended=(name,)))
            assert list((await alerts(r)).values()) == [state]


@on_virtual_clock
async def test_the_end_of_an_advisory_does_not_end_a_watch(tmp_path):
    async with rig(tmp_path) as r:
        await r.send(bulletin(1))
        await r.send(bulletin(2, watch=(), ended=["GREECE"]).replace("WATCH", "ADVISORY"))
        assert await alerts(r) == {"GREECE": "watch in_effect"}


@on_virtual_clock
async def test_a_dropped_country_keeps_its_watch_and_its_fax_and_the_officer_is_warned(tmp_path):
    async with rig(tmp_path, [GREECE, ITALY]) as r:
        r.down.add("line 1")
        await r.send(bulletin(2, watch=["GREECE", "ITALY"]))
        second = await r.entry(await r.send(bulletin(2, watch=["ITALY"])))
        skipping = await r.entry(await r.send(bulletin(4, watch=["ITALY"])))
        r.down.clear()
        await r.settle()
        assert (await alerts(r))["GREECE"] == "watch in_effect"
    said = " | ".join(second.warnings)
    assert "number 2 is repeated" in said and "the watch stays in effect: GREECE" in said
    assert any("skipped" in each for each in skipping.warnings)
    assert "GREECE" in r.received(GREECE.address)[0].bulletin.text
    assert numbers(r, ITALY.address) == [4]


@on_virtual_clock
async def test_each_institution_has_the_level_of_its_own_forecast_points(tmp_path):
    def office(name, *points):
        return Contact("email", f"{name}@agency.example", "Greece", name, points=points)

    offices = [office("north", "Thasos"), office("south", "Harbour"), office("lost", "Nowhere")]
    text = bulletin(points=[("GREECE", "1450", "WATCH")])
    async with rig(tmp_path, offices) as r:
        id = await r.send(text + "GREECE - THASOS 40.78N 24.70E 1610Z 10 MAR ADVISORY\n")
        sent = [(await r.deliveries(id))[each.address] for each in offices]
    assert [
        (each.recipient, each.level, each.arrival and f"{each.arrival:%H%M}") for each in sent
    ] == [
        ("north", "advisory", "1610"),
        ("south", "watch", "1450"),
        ("lost", "watch", None),  # the country's first wave may not be that of its coast
    ]


@on_virtual_clock
async def test_who_has_nothing_or_has_been_raised_is_called_before_who_lacks_an_update(tmp_path):
    albania, malta, spain = fax("Albania", 10), fax("Malta", 13), fax("Spain", 14)
    async with rig(tmp_path, [albania, GREECE, malta, spain]) as r:
        await r.send(bulletin(1, watch=["ALBANIA"], advisory=["GREECE", "MALTA", "SPAIN"]))
        await asyncio.sleep(110)  # Malta is on the line
        await r.send(bulletin(2, watch=["ALBANIA", "GREECE"], advisory=["MALTA", "SPAIN"]))
        await r.crash()
        r.start()
        await r.settle()
    answered = [c.address for c in r.calls if c.channel == "fax" and c.verdict is ACCEPT]
    assert answered[2:] == [each.address for each in (GREECE, malta, spain, albania)]


@on_virtual_clock
async def test_a_threatened_country_with_an_unverified_copy_gets_its_other_number_first(tmp_path):
    spare = [fax("Greece", 21, True), fax("Italy", 22, True)]
    async with rig(tmp_path, [GREECE, ITALY, *spare]) as r:
        r.outcomes[ITALY.address] = {"verified": False}
        id = await r.send(bulletin(advisory=["ITALY"]))
        await r.settle()
        assert (await r.deliveries(id))[ITALY.address].unverified
    assert r.dialled()[2:] == [spare[1].address, spare[0].address]


@on_virtual_clock
async def test_a_line_is_kept_for_the_redial_of_a_country_that_has_nothing(tmp_path):
    async with rig(tmp_path, [GREECE, spare := fax("Greece", 21, True), ITALY]) as r:
        r.script[ITALY.address] = [BUSY, ACCEPT]
        await r.send(bulletin())
        await r.settle()
    assert r.dialled() == [GREECE.address, ITALY.address, ITALY.address, spare.address]


@on_virtual_clock
async def test_a_queued_correction_does_not_put_the_watched_country_last(tmp_path):
    async with rig(tmp_path, MANY, lines=2) as r:
        first = await r.send(bulletin(1, watch=()))
        await r.settle()
        await r.send(bulletin(1, watch=()).replace("7.1", "7.3"), correct=first)
        await asyncio.sleep(5)
        began, watch = seconds(), await r.send(bulletin(2, watch=["TUNISIA"]))
        await r.settle()
    mine = next(c for c in r.calls if (c.message.id, c.address) == (watch, MANY[-1].address))
    assert mine.started - began <= 80
    assert numbers(r, MANY[-1].address) == [1, 1, 2]


@on_virtual_clock
async def test_a_deferred_correction_holds_the_next_message_for_about_a_minute(tmp_path):
    async with rig(tmp_path, [MAIL]) as r:
        first = await r.send(bulletin(1), channels=("email",))
        await r.settle()
        r.answer = lambda call: (BUSY if call.message.label else ACCEPT, 0.1)
        await r.send(bulletin(1).replace("7.1", "7.3"), correct=first, channels=("email",))
        began = seconds()
        await r.send(bulletin(2), channels=("email",))
        await r.settle()
    assert numbers(r, MAIL.address) == [1, 2]
    assert r.calls[-1].started - began < 130


@on_virtual_clock
async def test_a_correction_is_marked_outside_its_text(tmp_path):
    async with rig(tmp_path, [MAIL]) as r:
        first = await r.send(bulletin(1))
        await r.send(text := bulletin(1).replace("7.1", "7.3"), amend=first)
        await r.settle()
    message = r.received(MAIL.address)[1]
    assert (message.label, message.bulletin.text) == ("AMENDMENT", text)
    assert message.notes == ("This message amends message 1 of 14:25 UTC, 10 Mar 2030.",)


@pytest.mark.parametrize("option", ["correct", "amend", "retracts", "event"])
@pytest.mark.parametrize("kinds", [("", "EXERCISE"), ("EXERCISE", "")])
@on_virtual_clock
async def test_a_drill_and_a_real_message_never_refer_to_each_other(tmp_path, option, kinds):
    async with rig(tmp_path) as r:
        first = await r.send(bulletin(1, kind=kinds[0]))
        with pytest.raises(InputError, match=first):
            await r.send(bulletin(2, kind=kinds[1]), **{option: first})


@on_virtual_clock
async def test_withdrawing_an_end_restores_the_watch_and_the_end_is_never_sent_again(tmp_path):
    async with rig(tmp_path, [GREECE, ITALY, MAIL]) as r:
        await r.send(bulletin(1))
        await r.settle()
        end = await r.send(bulletin(2, watch=(), ended=["GREECE"]))
        await asyncio.sleep(5)
        assert not (await r.event())["open"]
        await r.send("Message 2 was sent by mistake.", retracts=end, groups=("Italy",))
        await r.settle()
        event = await r.event()
        assert await alerts(r) == {"GREECE": "watch in_effect"}
        with pytest.raises(InputError, match="withdrawn"):
            await r.queue.transact(lambda txn: txn.retry(end, "ana"))
    assert [each["withdrawn"] for each in event["messages"]] == [False, True, False]
    for address in (GREECE.address, MAIL.address, GATEWAY):
        assert [each.label for each in r.received(address)] == ["", "", "RETRACTION"]
    assert numbers(r, ITALY.address) == [1, 2] and r.received(ITALY.address)[1].label


@on_virtual_clock
async def test_the_officer_settles_the_mode_on_the_record(tmp_path):
    async with rig(tmp_path, [MAIL]) as r:
        id = await r.send(bulletin(), mode=Mode.EXERCISE, actor="ana")
        real = await r.send(bulletin())
        await r.settle()
        (record,) = await r.journal.read(lambda tx: tx.audit(kind="mode"))
    assert (record.bulletin, record.actor, record.data) == (id, "ana", {"mode": "exercise"})
    got = {each.id: each for each in r.received(MAIL.address)}
    assert (got[id].bulletin.mode, got[id].marked, got[real].marked) == ("exercise", True, False)
    assert got[id].notes[0].startswith("EXERCISE")


@pytest.mark.parametrize(("time", "state"), [("1420", "ended"), ("1800", "in_effect")])
@on_virtual_clock
async def test_an_end_that_is_announced_for_later_ends_nothing_yet(tmp_path, time, state):
    end = f"\nTHE TSUNAMI WATCH FOR GREECE HAS ENDED AS OF {time}Z.\n"
    async with rig(tmp_path) as r:
        await r.send(bulletin())
        await r.send(bulletin(2, watch=()) + end)
        assert await alerts(r) == {"GREECE": f"watch {state}"}


@on_virtual_clock
async def test_an_end_warns_of_another_earthquakes_alert_on_the_same_coast(tmp_path):
    async with rig(tmp_path) as r:
        await r.send(bulletin(origin="1405", epicentre="38.0 NORTH 15.0 EAST"))
        await r.send(bulletin(epicentre="36.0 NORTH 28.0 EAST"))
        end = bulletin(2, watch=(), ended=["GREECE"], epicentre="36.0 NORTH 28.0 EAST")
        entry = await r.entry(await r.send(end))
    assert "still stands for GREECE" in " ".join(entry.warnings)
    assert entry.additions["alerts"]["standing"]


@on_virtual_clock
async def test_a_clock_step_of_days_lets_no_old_message_follow_a_new_one(tmp_path):
    async with rig(tmp_path, [GREECE]) as r:
        r.script[GREECE.address] = [BUSY, ACCEPT]
        first = await r.entry(await r.send(bulletin()))
        await asyncio.sleep(45)
        r.clock_offset = timedelta(days=3)
        second = await r.entry(await r.send(bulletin(2)))
        await r.settle()
    assert second.event_id == first.event_id and numbers(r, GREECE.address) == [2]
