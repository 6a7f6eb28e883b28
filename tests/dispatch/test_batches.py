"""A route that takes many deliveries in one slot, and a roster too large for one turn."""

from itertools import groupby

from relayd.dispatch.send import dispatcher, order
from relayd.journal.records import State
from tests.harness import ACCEPT, ScriptedRoute, bulletin, email, on_virtual_clock, rig

ROSTER = [email(country, f"{country}{n}") for country in ("Iceland", "Greece") for n in range(25)]


def in_batches(monkeypatch, size):
    def batch(route, addresses, personal):
        return size if route.channel == "email" and addresses == len(ROSTER) else 1

    monkeypatch.setattr(ScriptedRoute, "batch", batch)


@on_virtual_clock
async def test_a_slot_takes_a_whole_batch_and_the_threatened_are_in_the_first(
    tmp_path, monkeypatch
):
    in_batches(monkeypatch, 5)
    async with rig(tmp_path, ROSTER) as r:
        r.script |= {each.address: [(ACCEPT, 10)] for each in ROSTER}
        await r.send(bulletin())
        await r.settle()
    mails = [call for call in r.calls if call.channel == "email"]
    waves = [list(calls) for _, calls in groupby(mails, key=lambda call: round(call.started))]
    assert list(map(len, waves)) == [20, 20, 10]  # the server has four slots
    assert [call.job.country for call in mails] == ["Greece"] * 25 + ["Iceland"] * 25
    assert {call.job.batch for call in mails} == {5}


@on_virtual_clock
async def test_results_that_wait_for_the_rest_of_a_roster_are_all_recorded(tmp_path, monkeypatch):
    in_batches(monkeypatch, 5)
    for module in (order, dispatcher):
        monkeypatch.setattr(module, "MAX_STARTS", 10)
    async with rig(tmp_path, ROSTER) as r:
        r.script |= {each.address: [(ACCEPT, 0.01)] for each in ROSTER}
        id = await r.send(bulletin())
        await r.settle()
        deliveries = (await r.deliveries(id)).values()
    assert {(each.state, len(each.attempts)) for each in deliveries} == {(State.DELIVERED, 1)}
    assert max(call.started for call in r.calls) < 1
