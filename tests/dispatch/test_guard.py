"""Nothing that a route does can stop the dispatcher or strand a delivery."""

import asyncio
from datetime import datetime

import pytest

from relayd.alarms import service
from relayd.alarms import state as alarms
from relayd.channels.base import Outcome
from tests.harness import ACCEPT, bulletin, email, fax, on_virtual_clock, rig

MAIL, FAX = email("Greece", "duty"), fax("Greece", 11)


def line(r):
    return r.dispatcher.routes.states["fax", "line 1"].route


def once(route, method, behaviour):
    async def misbehave(*_):
        delattr(route, method)
        if isinstance(behaviour, BaseException):
            raise behaviour
        return behaviour

    setattr(route, method, misbehave)


FAULTS = [
    None,
    "accepted",
    Outcome("fine", ""),
    asyncio.CancelledError(),
    SystemExit(),
    KeyError("fault"),
]


@pytest.mark.parametrize("method", ["send", "probe"])
@pytest.mark.parametrize("behaviour", FAULTS, ids=repr)
@on_virtual_clock
async def test_a_route_that_breaks_its_contract_once_still_delivers(tmp_path, method, behaviour):
    async with rig(tmp_path, [FAX]) as r:
        once(line(r), method, behaviour)
        await asyncio.sleep(1)
        id = await r.send(bulletin())
        await r.settle()
        delivery = (await r.deliveries(id))[FAX.address]
    assert (delivery.state, delivery.possible_duplicate) == ("delivered", method == "send")


@on_virtual_clock
async def test_odd_fields_of_an_outcome_are_made_fit_to_store(tmp_path):
    facts = {"event": "queued", "address": 1, "outcome": "x", "pages": object(), 7: 7}
    async with rig(tmp_path, [FAX]) as r:
        naive = datetime.fromisoformat("2030-01-01T00:00")
        once(line(r), "send", Outcome(ACCEPT, b"bytes", naive, facts))
        id = await r.send(bulletin())
        await r.settle()
        delivery = (await r.deliveries(id))[FAX.address]
    assert delivery.ts1 == delivery.attempts[0].ended
    assert set(delivery.attempts[0].facts) == {
        "route_event",
        "route_address",
        "route_outcome",
        "pages",
        "7",
    }


@pytest.mark.parametrize("name", ["slots", "serves", "expect_alert"])
@on_virtual_clock
async def test_a_broken_attribute_stops_nothing(tmp_path, name):
    async with rig(tmp_path, [FAX]) as r:
        setattr(line(r), name, None)
        r.queue.listeners.append(lambda changes: 1 / 0)
        await r.send(bulletin())
        await r.settle()
    assert len(r.received(FAX.address)) == 1


@pytest.mark.parametrize("kind", ["", "EXERCISE"])
@on_virtual_clock
async def test_a_delivery_that_keeps_killing_the_daemon_is_set_aside_alone(tmp_path, kind):
    others = [fax("Italy", 12), fax("Spain", 13)]
    async with rig(tmp_path, [FAX, *others], lines=3) as r:
        id = await r.send(bulletin(kind=kind))
        deaths = 0
        for _ in range(300):
            await asyncio.sleep(1)
            if any(call.address == FAX.address and call.ended is None for call in r.calls):
                await r.crash()
                r.start()
                deaths += 1
        watcher = asyncio.create_task(service.run(r.queue, r.health, None))
        await asyncio.sleep(5)
        watcher.cancel()
        sent, raised = await r.deliveries(id), await r.journal.read(alarms.active)
    assert deaths == 8
    assert [sent[each.address].state for each in (FAX, *others)] == ["failed", *["delivered"] * 2]
    assert any("set aside" in alarm["text"] for alarm in raised)
