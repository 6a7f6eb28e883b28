"""The Roster page: an address's own results, confirmations, and corrections that wait."""

from relayd.journal import results
from relayd.journal.store import driver_of
from tests.web.centre import REAL

GREECE = {"country": "Greece", "institution": "TWC-GR", "by": "duty@gr.example", "detail": ""}
CORRECTION = GREECE | {
    "changes": [{"field": "fax", "was": "+12025550111", "now": "<i>+12025550118"}],
    "note": "We have moved.\nproblem: \x1b[2Jnone",
}


async def record(centre, kind, data):
    return await centre.queue.journal.write(lambda tx: tx.record(kind, data=data))


async def test_an_address_keeps_its_bounce_while_messages_go_to_others(centre):
    script, ana = centre.client("seiscomp"), await centre.operator("ana")
    body = {"text": REAL, "groups": ["Belgium"], "channels": ["email"], "again": True}
    id = (await script.post("/api/v1/bulletins", body)).said["id"]
    await centre.settled()
    await centre.queue.transact(lambda txn: txn.bounce(f"{id}.1", "550 no such user"))
    for _ in range(6):
        assert (await script.post("/api/v1/bulletins", body | {"groups": ["Greece"]})).ok
    await record(centre, "entry_confirmed", GREECE | {"country": "GR"})
    belgium, greece = [(await ana.get(f"/roster?q={q}")).said for q in ("belgium", "greece")]
    assert "550 no such user" in belgium and f"/board?id={id}" in belgium
    assert "No confirmation on record" in belgium and "Entry confirmed on" in greece


async def test_the_last_results_are_found_by_an_index(centre):
    def plan(tx):
        statements, sqlite = [], driver_of(tx.sql)
        sqlite.set_trace_callback(statements.append)
        results.last_results(tx, [("email", "duty@be.example")], 5)
        sqlite.set_trace_callback(None)
        return [str(sqlite.execute(f"EXPLAIN QUERY PLAN {s}").fetchall()) for s in statements]

    waiting, ended = await centre.queue.journal.read(plan)
    assert "ix_deliveries_open" in waiting
    assert "SEARCH deliveries USING INDEX ix_deliveries_results" in ended and "TEMP" not in ended


async def test_a_correction_is_text_and_waits_until_it_is_decided(centre):
    ana, sent = await centre.operator("ana"), await record(centre, "entry_correction", CORRECTION)
    html = (await ana.get("/roster")).said
    assert "1 correction waits" in html and "&lt;i&gt;+12025550118" in html and "\x1b" not in html

    async def decide(state):
        answer = await ana.post(f"/api/v1/roster/corrections/{sent.id[:8]}", {"state": state})
        return answer.status, (await ana.get("/api/v1/roster/corrections")).said["waiting"]

    steps = [await decide(each) for each in ("waiting", "done", "rejected", "waiting", "rejected")]
    assert steps == [(400, 1), (200, 0), (400, 0), (200, 1), (200, 0)]
    assert [each.actor for each in await centre.events(kind="correction_undone")] == ["ana"]
    assert (await ana.post("/api/v1/roster/corrections/%25", {"state": "done"})).status == 404
