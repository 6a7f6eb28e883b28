"""What new parameters and readings do to the levels of an event that is under way."""

from dataclasses import replace

import pytest

from relayd.bulletin.model import Earthquake, Gauge
from tests.compose.test_following import (
    AT_FIRST,
    FIRST,
    MAIL,
    POINTS,
    QUAKE,
    begin,
    in_effect,
    send,
    write,
)
from tests.harness import EPOCH, on_virtual_clock, rig

STAY = "levels that were set or measured stay as they are; the decision matrix would now give "


@pytest.mark.parametrize("points", [None, POINTS])
@pytest.mark.parametrize("action", ["correct", "update"])
@on_virtual_clock
async def test_a_new_depth_undoes_no_level_that_was_set(tmp_path, action, points):
    async with rig(tmp_path, MAIL) as r:
        await begin(r)
        await send(r, levels={"Italy": "watch", "Spain": "advisory", "West quay": "watch"})
        before = await in_effect(r), await in_effect(r, points=True)
        new = {"earthquake": Earthquake(depth_km=15), "points": points}
        (note,) = (n for n in (await write(r, action, **new)).notes if n.startswith(STAY))
        assert "ITALY advisory" in note and "WEST QUAY advisory" in note and "MALTA" not in note
        assert "DEPTH - 15 KM" in await send(r, action, **new)
        assert await in_effect(r) == before[0]
        assert before[1].items() <= (await in_effect(r, points=True)).items()


@on_virtual_clock
async def test_a_lowered_or_ended_alert_returns_only_when_the_matrix_gives_more(tmp_path):
    async with rig(tmp_path, MAIL) as r:
        await begin(r)
        await send(r, levels={"Malta": "advisory", "Italy": "end"})
        await send(r, earthquake=Earthquake(depth_km=15, magnitude=6.3))
        assert await in_effect(r) == {"MALTA": "advisory"}
        await send(r, earthquake=Earthquake(magnitude=6.8))
        assert await in_effect(r) == {"MALTA": "watch", "ITALY": "watch"}


@pytest.mark.parametrize("points", [POINTS, ()])
@on_virtual_clock
async def test_a_great_depth_lowers_no_alert_where_a_wave_was_measured(tmp_path, points):
    async with rig(tmp_path, MAIL) as r:
        await begin(r, replace(FIRST, points=points))
        await send(r, gauges=(Gauge("MALTA", "PIER", 35.9, 14.5, EPOCH, 0.7),))
        deep = Earthquake(depth_km=150)
        assert "information" in " ".join((await write(r, earthquake=deep)).notes)
        assert "... TSUNAMI WATCH ONGOING ..." in await send(r, earthquake=deep)
        assert (await r.event())["open"] and "ITALY" not in await in_effect(r)


@on_virtual_clock
async def test_a_shallower_depth_raises_the_alert(tmp_path):
    async with rig(tmp_path, MAIL) as r:
        await begin(r, replace(FIRST, earthquake=replace(QUAKE, depth_km=150)))
        await send(r, "correct", earthquake=Earthquake(depth_km=15), points=POINTS)
        assert await in_effect(r) == AT_FIRST


@on_virtual_clock
async def test_the_depth_of_an_event_below_the_matrix_can_be_corrected(tmp_path):
    small = replace(FIRST, earthquake=replace(QUAKE, magnitude=5.2), levels={"Malta": "advisory"})
    async with rig(tmp_path, MAIL) as r:
        await begin(r, small)
        await send(r, "correct", earthquake=Earthquake(depth_km=5))
        assert await in_effect(r) == {"MALTA": "advisory"}


@pytest.mark.parametrize(
    ("name", "longitude", "place"),
    [
        ("West quay", 13.0, "that point"),
        ("Pier", 13.1, "the nearest forecast point, WEST QUAY,"),
        ("Pier", 14.4, None),
    ],
)
@on_virtual_clock
async def test_a_high_wave_is_compared_with_its_own_point(tmp_path, name, longitude, place):
    async with rig(tmp_path, MAIL) as r:
        await begin(r)
        drafted = await write(r, gauges=(Gauge("Malta", name, 36.0, longitude, EPOCH, 0.9),))
    said = f"{name.upper()} measured 0.9 m, but {place} is not under watch"
    assert drafted.notes == ((said,) if place else ())
