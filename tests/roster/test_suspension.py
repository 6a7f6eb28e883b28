"""A suspended address gets nothing, and nobody is taken for reached because of that."""

import asyncio

from relayd.alarms.state import SOURCE
from relayd.dispatch.submission import Notice
from relayd.engine import suspending
from relayd.journal.records import State
from tests.harness import ACCEPT, BUSY, bulletin, email, fax, on_virtual_clock, rig
from tests.web.centre import REAL, ROSTER, running

ITALY = {"address": "+1 202 555 0112", "why": "a private person answers"}


async def suspend(r, contact):
    setup = r.queue.setup
    return await r.queue.transact(
        lambda txn: suspending.suspend(txn, setup, contact, "ana", "it is cut", True)
    )


@on_virtual_clock
async def test_waiting_and_running_deliveries_stop_and_a_retry_follows_a_restoration(tmp_path):
    first, second, desk = fax("GREECE", 11), fax("ITALY", 12), email("GREECE", "desk")
    async with rig(tmp_path, [first, second, desk]) as r:
        r.script[first.address] = [BUSY, ACCEPT]
        id = await r.send(bulletin(watch=("GREECE", "ITALY")))
        await asyncio.sleep(5)  # Greece is on the one line, and Italy waits for it
        assert [(await suspend(r, each))["stopped"] for each in (first, second)] == [0, 1]
        await r.settle()
        found = await r.deliveries(id)
        assert r.dialled() == [first.address]
        assert [found[each.address].state for each in (first, second)] == ["cancelled", "failed"]

        await r.crash()
        r.start()
        assert await r.queue.transact(lambda txn: txn.retry(id, "ana")) == 0
        await r.journal.write(lambda tx: suspending.restore(tx, first.address, None, None, "", ""))
        assert await r.queue.transact(lambda txn: txn.retry(id, "ana")) == 1
        await r.settle()
        assert (len(r.received(first.address)), r.received(second.address)) == (1, [])


@on_virtual_clock
async def test_the_next_number_moves_up_and_an_alarm_is_not_held_back(tmp_path):
    main, spare, desk = fax("GREECE", 11), fax("GREECE", 12, True), email("GREECE", "desk")
    async with rig(tmp_path, [main, spare, desk]) as r:
        await suspend(r, main)
        await suspend(r, desk)
        id = await r.send(bulletin())
        alarm = await r.send("Wake up", source=SOURCE, contacts=(desk,), notice=Notice("Alarm"))
        await r.settle()
        assert (await r.deliveries(id))[spare.address].sequence == "101"
        assert [each.id for each in r.received(desk.address)] == [alarm]


async def test_a_last_address_is_told_first_and_its_recipient_stays_in_the_call_list(tmp_path):
    async with running(tmp_path) as centre:
        script = centre.client("seiscomp")
        refused = await script.post("/api/v1/roster/suspend", ITALY)
        assert refused.status == 400 and "last address of TWC-IT (Italy)" in refused.said["error"]
        meant = ITALY | {"last_address": True}
        assert (
            await centre.client("prometheus").post("/api/v1/roster/suspend", meant)
        ).status == 403
        assert (await script.post("/api/v1/roster/suspend", meant)).ok
        assert (await script.post("/api/v1/roster/suspend", meant)).status == 400

        warnings = (await script.post("/api/v1/preview", {"text": REAL})).said["warnings"]
        assert warnings[0].startswith("Italy will NOT be reached")
        assert "suspended by seiscomp" in warnings[1] and ITALY["why"] in warnings[1]
        id = (await script.post("/api/v1/bulletins", {"text": REAL})).said["id"]
        await centre.settled()
        sent = await centre.queue.journal.read(lambda tx: tx.deliveries(id))
        assert [(d.state, d.attempts) for d in sent if d.country == "Italy"] == [(State.FAILED, ())]
        (event,) = (await script.get("/api/v1/calls")).said["events"]
        assert ("Italy", "unreached") in [(row["name"], row["reach"]) for row in event["calls"]]

        await centre.hold("one", REAL.replace("001", "002"))
        repeat = await script.post("/api/v1/preview", {"text": REAL})
        held = await script.post("/api/v1/held/one/preview", {"groups": ["mediterranean"]})
        assert repeat.said["repeat_of"] == id
        assert warnings[1] in repeat.said["warnings"] and warnings[1] in held.said["warnings"]

        back = {"address": "0012025550112", "why": "the number is right after all"}
        assert (await script.post("/api/v1/roster/restore", back)).ok
        (record,) = await centre.events(kind="restore")
        assert (record.actor, record.data["why"]) == ("seiscomp (token)", back["why"])
        assert (await script.post("/api/v1/roster/restore", back)).status == 404


async def test_an_address_has_to_be_one_of_the_roster_and_needs_a_reason(tmp_path):
    async with running(tmp_path, ROSTER + "Malta,TWC-MT,,+12025550119,+12025550119,\n") as centre:
        for body, words in (
            ({"address": "nobody@be.example", "why": "gone"}, "has no address"),
            ({"address": "", "why": "gone"}, "has no address"),
            ({"address": "duty@gr.example", "why": " "}, "give the reason"),
            ({"address": "duty@gr.example", "why": "gone", "channel": "gts"}, "give one of"),
            ({"address": "+12025550119", "why": "gone"}, "fax and voice"),
        ):
            answer = await centre.client("seiscomp").post("/api/v1/roster/suspend", body)
            assert words in answer.said["error"]
        assert not await centre.events(kind="suspend")
