"""The call list and its records through the API and the pages, with two events and two officers."""

import pytest

from relayd.journal.tables import Reader
from tests.harness import bulletin
from tests.web.centre import running
from tests.web.chasing import CYPRUS, GREECE, ITALY, MALTA, ROSTER, VOICE, east, night, west
from tests.web.test_assessed_pages import WITH_A_GUESS

END = east(3, watch=(), advisory=(), points=(), ended=("GREECE", "MALTA", "CYPRUS", "LIBYA"))


@pytest.fixture
async def n(tmp_path):
    async with night(tmp_path) as made:
        made.first, made.second = await made.send(east()), await made.send(west())
        yield made


@pytest.mark.parametrize(
    "typed", ["001 202-555-0151", "tel:+12025550151", "2025550151", f"{GREECE},"]
)
async def test_a_number_stands_for_its_institution_however_it_is_typed(n, typed):
    done = (await n.ack(n.first, typed)).said
    assert (done["institution"], done["addresses"]) == ("Watch", ["duty@gr.example"])
    assert "Greece" not in await n.rows(n.first)
    assert (await n.ack(n.first, "Greece", undo=True)).ok
    assert "Greece" in await n.rows(n.first)


async def test_a_late_repeat_of_an_acknowledgement_does_not_bring_back_what_was_undone(tmp_path):
    async with running(tmp_path) as centre:
        api = centre.client("seiscomp")
        id = (await api.post("/api/v1/bulletins", {"text": bulletin()})).said["id"]
        await centre.settled()
        path, who = f"/api/v1/bulletins/{id}/ack", {"who": "Greece"}
        once = {"headers": {"Idempotency-Key": "one call"}}
        assert (await api.post(path, who, **once)).said["ts2"]
        await api.post(path, who | {"undo": True})
        assert (await api.post(path, who, **once)).said["ts2"] is None
        assert (await api.post(path, who)).said["ts2"]


async def test_a_row_with_only_a_telephone_answers_for_its_country(tmp_path):
    async with night(tmp_path, roster=ROSTER + "Greece,Harbour,,+12025550159,told\n") as n:
        first = await n.send(east())
        for who in ("+12025550159", "Harbour"):
            assert (await n.ack(first, who)).ok and "Greece" not in await n.rows(first)
            assert (await n.ack(first, who, undo=True)).ok and "Greece" in await n.rows(first)


async def test_an_answer_to_an_old_message_does_not_confirm_a_raised_level(tmp_path):
    async with night(tmp_path) as n:
        low = {"watch": ("GREECE",), "advisory": ("MALTA",), "points": ()}
        first, update = await n.send(east(**low)), await n.send(east(2, **low))
        await n.ack(update, "Malta", no_answer=True)
        raised = await n.send(east(3))
        assert (await n.ack(update, MALTA)).said["id"] == first
        row = (await n.rows(first))["Malta"]
        assert (row["level"], row["bulletin"], row["no_answer"]) == ("watch", raised, 0)


async def test_an_undo_finds_what_was_recorded_on_a_number_that_the_update_did_not_ring(tmp_path):
    async with night(tmp_path, VOICE) as n:
        first, update = await n.send(east()), await n.send(east(2))
        await n.ack(first, ITALY)
        await n.ack(update, MALTA)
        assert not {"Italy", "Malta"} & (await n.rows(first)).keys()
        for who in ("Italy", "Malta"):
            assert (await n.ack(update, who, undo=True)).ok
            assert who in await n.rows(first)


async def test_each_officer_takes_back_their_own_unanswered_call_in_the_right_event(n):
    ana, bjorn = await n.centre.operator("ana"), await n.centre.operator("Björn")
    hers = (await n.ack(n.first, MALTA, ana, no_answer=True)).said
    his = (await n.ack(n.first, "Malta", bjorn, no_answer=True)).said
    await n.ack(n.second, "Malta", ana, no_answer=True)
    row = (await n.rows(n.first))["Malta"]
    assert (row["no_answer"], row["reach"], hers["ts2"]) == (2, "unreached", None)

    undo = {"no_answer": True, "undo": True}
    assert (await n.ack(n.first, "Malta", ana, **undo)).said["call"] == hers["call"]
    assert (await n.ack(n.first, "Malta", bjorn, call=hers["call"], **undo)).status == 400
    assert [each["id"] for each in (await n.rows(n.first))["Malta"]["last_calls"]] == [his["call"]]
    assert (await n.rows(n.second))["Malta"]["no_answer"] == 1
    assert "Unanswered call taken back" in (await ana.get("/history")).said


async def test_what_cannot_be_recorded_is_refused_with_the_cure(n):
    for who, more, words in (
        (CYPRUS, {}, "send it this one first"),
        ("+12025550199", {"no_answer": True}, "the nearest"),
        ("Malta", {"no_answer": True, "at": "2999-01-01T00:00:00Z"}, "in the future"),
        ("Malta", {"call": "x"}, "`no_answer` and `undo`"),
    ):
        answer = await n.ack(n.first, who, **more)
        assert answer.status == 400 and words in answer.said["error"]
    viewer = n.centre.client("prometheus")
    assert (await n.ack(n.first, "Malta", viewer, no_answer=True)).status == 403
    assert (await n.ack(n.first, CYPRUS, no_answer=True)).ok
    assert (await n.rows(n.first))["Cyprus"]["no_answer"] == 1


@pytest.mark.parametrize("voice", ["", VOICE], ids=["by hand", "by relayd"])
async def test_those_who_were_rung_stay_listed_until_they_confirm_the_end(tmp_path, voice):
    async with night(tmp_path, voice) as n:
        first = await n.send(east(advisory=(), points=()))
        await n.send(west())
        if not voice:
            await n.ack(first, "Greece")
        end = await n.send(END)
        one, two = (await n.api.get("/api/v1/calls")).said["events"]
        assert (one["open"], two["open"]) == (True, False)
        left = ["Malta"] if voice else ["Malta", "Greece"]
        assert [(c["name"], c["about"]) for c in two["calls"]] == [(it, "end") for it in left]
        for who in left:
            await n.ack(end, who)
        assert len((await n.api.get("/api/v1/calls")).said["events"]) == 1


async def test_a_short_list_keeps_those_who_are_not_reached(n):
    (_, event) = (await n.api.get("/api/v1/calls?limit=1")).said["events"]
    assert ([each["name"] for each in event["calls"]], event["left_out"]) == (["Malta"], 1)


async def test_an_assumed_level_is_listed_as_assumed(tmp_path):
    async with night(tmp_path, roster=ROSTER + "Belgium,Desk,duty@be.example,,told\n") as n:
        row = (await n.rows(await n.send(WITH_A_GUESS)))["Belgium"]
        assert (row["assumed"], row["basis"]) == (True, "assumed")
        assert "Belgium  assumed watch  no voice number" in await n.run("calls")


async def test_a_reply_stays_text_beside_its_recipient_and_no_message_is_loaded(n, monkeypatch):
    await n.reply(n.first, "duty@gr.example", "Received. <i>We need help")
    await n.reply(n.first, "duty@it.example", "<i>Who is this?")
    ana = await n.centre.operator("ana")
    board = (await ana.get(f"/board?id={n.first}")).said
    monkeypatch.delattr(Reader, "deliveries")
    for html in (board, (await ana.get(f"/event?id={n.first}")).said):
        assert "<q>Received. &lt;i&gt;We need help</q>" in html and "<i>" not in html
        assert "it is no acknowledgement" in html
    assert "We need help" not in (await ana.get(f"/event?id={n.second}")).said
    assert (await n.rows(n.first))["Italy"]["replies"][0]["sets_ts2"] is False
