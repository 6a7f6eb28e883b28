"""Who is called when."""

import asyncio

from tests.harness import ACCEPT, BUSY, bulletin, fax, on_virtual_clock, rig

COUNTRIES = ["Spain", "albania", "TR", "Greece", "Italy"]
FIRST = {name: fax(name, n) for n, name in enumerate(COUNTRIES)}
SECOND = {name: fax(name, 50 + n, alternate=True) for n, name in enumerate(COUNTRIES)}
ROSTER = [contact for name in COUNTRIES for contact in (FIRST[name], SECOND[name])]
BY_NAME = ["albania", "Greece", "Italy", "Spain", "TR"]
MANUAL = [numbers[name].address for numbers in (FIRST, SECOND) for name in BY_NAME]
WATCH = bulletin(
    watch=("GREECE", "TÜRKIYE"),
    advisory=("ITALY",),
    points=[
        ("GREECE", "1500", "WATCH"),
        ("TURKEY", "1440", "WATCH"),
        ("ITALY", "1435", "ADVISORY"),
    ],
)
TEST = bulletin(kind="COMMUNICATION TEST", watch=(), origin=None)


@on_virtual_clock
async def test_watch_then_advisory_then_the_rest_and_the_earliest_wave_first(tmp_path):
    async with rig(tmp_path, ROSTER) as r:
        await r.send(WATCH)
        await r.settle()
    order = ["TR", "Greece", "Italy", "albania", "Spain"]
    assert r.dialled() == [numbers[name].address for numbers in (FIRST, SECOND) for name in order]


@on_virtual_clock
async def test_a_test_goes_in_the_manuals_order_with_its_codes(tmp_path):
    async with rig(tmp_path, ROSTER, lines=3) as r:
        id = await r.send(TEST)
        await r.settle()
        deliveries = await r.deliveries(id)
    assert r.dialled() == MANUAL
    codes = [deliveries[number].sequence for number in MANUAL]
    assert codes == ["101", "102", "103", "104", "105", "201", "202", "203", "204", "205"]


@on_virtual_clock
async def test_alphabetical_order_holds_for_a_watch_and_retries_come_last(tmp_path):
    config = {"order": "alphabetical", "servers": [{"host": "fax.example"}]}
    async with rig(tmp_path, ROSTER, fax=config) as r:
        r.script[MANUAL[0]] = [BUSY, ACCEPT]
        await r.send(WATCH)
        await r.settle()
    assert r.dialled() == [*MANUAL, MANUAL[0]]


@on_virtual_clock
async def test_the_other_number_moves_up_when_the_first_fails(tmp_path):
    async with rig(tmp_path, ROSTER) as r:
        r.script[FIRST["TR"].address] = [BUSY]
        await r.send(WATCH)
        await r.settle()
    assert r.dialled()[:3] == [FIRST["TR"].address, SECOND["TR"].address, FIRST["Greece"].address]
    assert r.dialled().count(FIRST["TR"].address) == 3


@on_virtual_clock
async def test_a_real_alert_takes_the_line_from_a_drill_which_goes_on_afterwards(tmp_path):
    async with rig(tmp_path, ROSTER, lines=2) as r:
        drill = await r.send(TEST)
        await asyncio.sleep(10)
        alert = await r.send(WATCH, groups=("Turkey",))
        await r.settle()
        dropped = await r.deliveries(drill)
    assert [
        (round(c.started), round(c.ended), c.message.id) for c in r.calls if c.channel == "fax"
    ][:4] == [
        (0, 10, drill),
        (0, 10, drill),
        (10, 50, alert),
        (10, 50, alert),
    ]
    assert {each.state for each in dropped.values()} == {"delivered"}
    assert dropped[MANUAL[0]].possible_duplicate


@on_virtual_clock
async def test_only_as_many_drill_calls_are_dropped_as_the_alert_needs(tmp_path):
    async with rig(tmp_path, ROSTER, lines=4) as r:
        await r.send(TEST)
        await asyncio.sleep(10)
        await r.send(WATCH, contacts=(FIRST["Italy"],))
        await r.settle()
    assert [call.address for call in r.calls if call.verdict is None] == [FIRST["Italy"].address]


@on_virtual_clock
async def test_a_fax_servers_call_and_real_information_are_never_dropped(tmp_path):
    async with rig(tmp_path, ROSTER, lines=2) as r:
        r.dispatcher.routes.states["fax", "line 1"].route.interruptible = False
        await r.send(TEST, contacts=(FIRST["Spain"],))
        await asyncio.sleep(1)
        await r.send(bulletin(watch=(), origin="0100"))
        await asyncio.sleep(9)
        alert = await r.send(WATCH)
        await r.settle()
    calls = [call for call in r.calls if call.channel == "fax"]
    assert {call.verdict for call in calls} == {ACCEPT}
    assert [call.message.id for call in calls[2:12]] == [alert] * 10
