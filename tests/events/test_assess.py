"""An officer overrules relayd's reading of a message, through the commands and the API."""

import asyncio
import json
import tempfile
from datetime import timedelta
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relayd.alarms.rules import evaluate
from relayd.config.monitoring import AlarmSettings
from relayd.dispatch.events import load_event
from relayd.engine.operations import find
from relayd.engine.operations.base import Engine, Reply, Request
from relayd.errors import InputError, MovedOnError
from relayd.status.views import has_no_news
from tests.events import told
from tests.events.night import Night
from tests.events.test_basis import TABLE, UNSURE, phones, texts
from tests.events.test_merged import GREECE, standby_dir, take_in
from tests.harness import bulletin, on_virtual_clock, rig, run_virtual
from tests.relay.kit import DUTY, HARBOURS, envelope, message, relay

END = bulletin(2, watch=(), ended=["GREECE"])
CAP = """
[cap]
sender = "tsunami@centre.example"
folder = "cap"
base_url = "https://alerts.centre.example/cap/"
"""


async def post(r, *path, actor="ana", **body):
    operation, id = find("POST", path)
    request = Request(actor, "api", "/".join(path), id, json.dumps(body).encode())
    reply = await operation.run(Engine(r.queue, r.health), request)
    return json.loads(reply.text) if isinstance(reply, Reply) else reply


async def assess(r, id, **body):
    return await post(r, "bulletins", id, "assess", **body)


async def states(r, id="last"):
    places = (p for p in (await r.event(id))["places"] if p["country"] != "NORWAY")
    return {p["point"] or p["country"]: f"{p['level']} {p['state']} {p['basis']}" for p in places}


async def alarms(r):
    rules = lambda tx: evaluate(tx, {}, r.queue.setup, AlarmSettings(), r.now())  # noqa: E731
    return {key: each.text for key, each in (await r.journal.read(rules)).alarms.items()}


@on_virtual_clock
async def test_an_unclear_end_raises_an_alarm_until_an_officer_has_read_it(tmp_path):
    async with rig(tmp_path, phones("Greece")) as r:
        await texts(r, bulletin(1))
        id = (await texts(r, UNSURE))[0].id
        before, count = await r.event(), len(r.calls)
        asks = (await alarms(r))[f"unclear:{id}"]
        assert f"relayd assess {id}" in asks and "CANCELLED FOR SOME OF THE PLACES" in asks

        done = await assess(r, id, levels={"all": "cancel"}, note="rang the provider")
        event = await r.event()
        assert done["changes"] == ["watch cancelled: GREECE"] and not event["open"]
        assert await states(r) == {"GREECE": "watch cancelled officer"}
        assert event["assessments"][0]["by"] == "ana" and event["revision"] != before["revision"]
        await asyncio.sleep(900)
        assert await alarms(r) == {} and len(r.calls) == count, "it has the text, and no more"

        with pytest.raises(MovedOnError, match="by ana: assessment"):
            await r.send(bulletin(3), based_on=before["revision"])
        await assess(r, id, undo=True, actor="ben")
        assert (await r.event())["places"] == before["places"] and await alarms(r)
        assert (await r.event())["assessments"][0]["undone"]
        with pytest.raises(InputError, match="no assessment"):
            await assess(r, id, undo=True)


@on_virtual_clock
async def test_a_ruling_holds_for_its_place_and_its_event_until_a_later_message(tmp_path):
    async with rig(tmp_path, phones("Fiji", "Samoa")) as r:
        other = (await texts(r, bulletin(1, watch=["FIJI"])))[0].id
        id = (await texts(r, TABLE.format(number=1, coasts="SAMOA")))[0].id
        await assess(r, id, levels={"fiji": "information", "North Quay": "advisory"})
        assert await states(r, id) == {
            "SAMOA": "watch in_effect stated",
            "NORTH QUAY": "advisory in_effect officer",
            "FIJI": "information in_effect officer",
            "LONG REEF": "information in_effect officer",
        }
        assert await states(r, other) == {"FIJI": "watch in_effect stated"}
        await texts(r, TABLE.format(number=2, coasts="SAMOA AND FIJI"))
        assert set((await states(r, id)).values()) == {"watch in_effect stated"}


@pytest.mark.parametrize(
    ("body", "said"),
    [
        ({"levels": {"Greese": "watch"}}, "did you mean GREECE"),
        ({"levels": {"Spain": "end"}}, "no watch or advisory to end"),
        ({"levels": {"Greece": "end", "GREECE ": "watch"}}, "two levels"),
        ({"new_event": True}, "first message"),
        ({"event": "last"}, "already"),
        ({}, "give `levels`"),
    ],
)
@on_virtual_clock
async def test_a_faulty_assessment_is_refused_and_changes_nothing(tmp_path, body, said):
    async with rig(tmp_path, phones("Greece")) as r:
        id, before = (await texts(r, bulletin(1)))[0].id, await r.event()
        with pytest.raises(InputError, match=said):
            await assess(r, id, **body)
        assert await r.event() == before


@on_virtual_clock
async def test_a_copy_that_still_waits_tells_the_officers_reading(tmp_path):
    async with rig(tmp_path, roster := phones("Fiji")) as r:
        r.down.add("sms")
        id = await r.send(TABLE.format(number=1, coasts="SAMOA"))
        await asyncio.sleep(1)
        await assess(r, id, levels={"Fiji": "advisory"})
        r.down.clear()
        await r.settle()
    last = [each for each in r.calls if each.address == roster[0].address][-1]
    assert "Your level: ADVISORY" in told.sms(last) and "advisory for FIJI" in last.message.notes[0]


@on_virtual_clock
async def test_a_message_is_moved_to_the_event_that_it_ends_and_back(tmp_path):
    async with rig(tmp_path, phones("Greece")) as r:
        first = (await texts(r, bulletin(1)))[0].id
        end = (await texts(r, END.replace("1420Z", "1120Z"), new_event=True))[0].id
        drill = (await texts(r, bulletin(1, kind="EXERCISE")))[0].id
        apart = await r.event(first), await r.event(end)
        with pytest.raises(InputError, match="cannot join"):
            await assess(r, end, event=drill)
        assert (await assess(r, end, event=first))["moved"] == [end]
        assert await states(r, first) == {"GREECE": "watch ended stated"}
        assert (await r.event(first))["recipients"][0]["reach"] == "reached"
        await assess(r, end, undo=True)
        for id, was in zip((first, end), apart, strict=True):
            now = await r.event(id)
            assert all(now[key] == was[key] for key in ("id", "places", "messages"))


@on_virtual_clock
async def test_a_message_of_another_earthquake_gets_an_event_of_its_own(tmp_path):
    async with rig(tmp_path, phones("Greece", "Malta")) as r:
        first = (await texts(r, bulletin(1)))[0].id
        second = (await texts(r, bulletin(2, watch=["MALTA"], ended=["GREECE"])))[0].id
        await assess(r, second, new_event=True)
        assert await states(r, first) == {"GREECE": "watch in_effect stated"}
        assert (await r.event(second))["id"] == f"e{second}"


@on_virtual_clock
async def test_the_offer_is_to_those_whom_the_rules_now_name_and_goes_once(tmp_path):
    async with relay(tmp_path, DUTY, HARBOURS) as x:
        id = (await x.take(envelope(message(1)))).bulletin
        assert x.sent() == ["duty", "pylos"]
        done = await assess(x.r, id, levels={"Italy": "watch"})
        await x.r.settle()
        assert [each["address"] for each in done["adds"]] == ["bari@x.example"] and not x.sent()
        sent = await post(x.r, "bulletins", id, "assess", "send", adds=True)
        await x.r.settle()
        assert x.r.calls[0].job.level == "watch" and x.sent() == ["bari"] and sent["resends"] == id
        with pytest.raises(InputError, match="nobody needs another message"):
            await post(x.r, "bulletins", id, "assess", "send", adds=True)
        await x.take(envelope(message(2, alert="END OF TSUNAMI WATCH", points=())))
        assert "bari" in x.sent(), "whoever had it is owed what follows"


@pytest.mark.parametrize("told_of_the_end", [False, True])
@on_virtual_clock
async def test_whoever_an_undone_assessment_has_left_with_less_is_offered(
    tmp_path, told_of_the_end
):
    async with relay(tmp_path, DUTY, HARBOURS) as x:
        body = {"text": message(1, where="GREECE ... ITALY", points=()), "by_rules": True}
        if told_of_the_end:
            id = (await post(x.r, "bulletins", **body))["id"]
            await assess(x.r, id, levels={"Italy": "end"})
            await post(x.r, "bulletins", **body, again=True)
        else:
            id = (await post(x.r, "bulletins", **body, levels={"Italy": "information"}))["id"]
        await x.r.settle()
        assert ("bari" in x.sent()) == told_of_the_end
        assert [e["address"] for e in (await assess(x.r, id, undo=True))["adds"]] == [
            "bari@x.example"
        ]


@on_virtual_clock
async def test_the_event_that_an_end_is_moved_out_of_has_to_tell_its_alert_again(tmp_path):
    async with rig(tmp_path, phones("Greece")) as r:
        first, end = [(await texts(r, text))[0].id for text in (bulletin(1), END)]
        moved = await assess(r, end, new_event=True)
        assert (moved["left"], moved["changes_there"]) == (first, ["added to the watch: GREECE"])
        event = await r.event(first)
        assert event["recipients"][0]["reach"] == "unreached" and event["assessments"]
        await post(r, "bulletins", first, "assess", "send", adds=True)
        await r.settle()
        assert "Your level: WATCH" in told.sms(r.calls[-1])
        assert (await r.event(first))["recipients"][0]["reach"] == "reached"


@on_virtual_clock
async def test_a_move_is_refused_if_either_event_has_moved_on(tmp_path):
    async with rig(tmp_path, phones("Greece")) as r:
        first, end = (
            await r.send(bulletin(1)),
            await r.send(END.replace("1420Z", "1120Z"), new_event=True),
        )
        seen = await post(r, "bulletins", end, "assess", "preview", event=first)
        await r.send(bulletin(3), event=first)
        with pytest.raises(MovedOnError):
            await assess(r, end, event=first, based_on=seen["based_on"])


@on_virtual_clock
async def test_an_assessment_can_be_undone_after_its_message_is_corrected(tmp_path):
    async with rig(tmp_path, phones("Greece")) as r:
        await assess(r, first := await r.send(bulletin(1)), levels={"Egypt": "watch"})
        await assess(r, await r.send(bulletin(1) + "REVISED", correct=first), undo=True)
        assert list(await states(r)) == ["GREECE"]


@pytest.mark.parametrize("coasts", ["SAMOA", "SAMOA AND TONGA"])
@on_virtual_clock
async def test_a_retraction_neither_states_nor_ends_an_assumed_level(tmp_path, coasts):
    async with rig(tmp_path, phones("Fiji")) as r:
        await texts(r, TABLE.format(number=1, coasts="SAMOA"))
        before = await states(r)
        id = (await texts(r, TABLE.format(number=2, coasts=coasts)))[0].id
        draft = await post(r, "bulletins", id, "draft", action="retract")
        _, sms = await texts(r, draft["text"], **draft["send"])
        assert (await states(r)).items() >= before.items() and "level: WATCH" not in sms["Fiji"]


@on_virtual_clock
async def test_levels_at_a_release_count_before_the_rules(tmp_path):
    async with relay(tmp_path, HARBOURS) as x:
        text = envelope(message(1, alert="INFORMATION", points=()), "WEME40 ZZZZ 101425")
        held = await x.take(text, headings=("WE* LTAA",))
        shown = await post(x.r, "held", held.id, "preview", levels={"Italy": "advisory"})
        assert [each["address"] for each in shown["recipients"]] == ["bari@x.example"]
        await post(x.r, "held", held.id, "release", levels={"Italy": "advisory"})
        await x.r.settle()
        assert x.r.calls[0].job.is_alert and x.sent() == ["bari"]
        assert (await states(x.r))["ITALY"] == "advisory in_effect officer"


@on_virtual_clock
async def test_an_event_without_news_for_a_day_says_so_and_stays_open(tmp_path):
    async with rig(tmp_path, phones("Greece")) as r:
        id = (await texts(r, bulletin(1)))[0].id
        event = await r.journal.read(lambda tx: load_event(tx, id))
    assert [has_no_news(event, r.now() + timedelta(hours=n)) for n in (23, 25)] == [False, True]
    assert event.is_open


@on_virtual_clock
async def test_an_assessment_from_another_journal_counts_here(tmp_path):
    standby_dir(tmp_path).mkdir()
    async with rig(tmp_path, [GREECE]) as r:
        async with rig(standby_dir(tmp_path), [GREECE]) as other:
            await assess(other, await other.send(bulletin(1)), levels={"all": "end"})
            theirs = await other.event()
            await other.settle()
        await take_in(r.queue)
        ours = await r.event()
    assert not ours["open"] and all(ours[key] == theirs[key] for key in ("revision", "places"))


NAMES = st.lists(st.sampled_from(["GREECE", "ITALY", "MALTA"]), unique=True)
RULINGS = st.dictionaries(
    st.sampled_from(["all", "Greece", "Italy"]),
    st.sampled_from(["watch", "advisory", "information", "end", "cancel"]),
    max_size=2,
)


@settings(max_examples=25)
@given(st.lists(st.tuples(NAMES, NAMES, st.booleans(), RULINGS), min_size=1, max_size=4))
def test_a_ruling_is_what_holds_and_to_undo_it_leaves_no_trace_in_the_states(night):
    async def run(folder):
        async with rig(folder, phones("Greece")) as r:
            for number, (watch, ended, unsure, levels) in enumerate(night, 1):
                text = bulletin(number, watch=watch, ended=[n for n in ended if n not in watch])
                message, _ = await texts(r, text + UNSURE.removeprefix(bulletin(2)) * unsure)
                read = (await r.event())["places"]
                assumed = {p["country"] for p in read if p["basis"] == "assumed"}
                assert assumed.isdisjoint(each.country for each in message.alerts.places)
                for is_kept in (False, True):
                    try:
                        await assess(r, message.id, levels=levels)
                    except InputError:
                        break
                    now = await states(r)
                    for name in levels.keys() - {"all"}:
                        assert levels[name] in now[name.upper()] and "officer" in now[name.upper()]
                    if not is_kept:
                        await assess(r, message.id, undo=True)
                        assert (await r.event())["places"] == read

    with tempfile.TemporaryDirectory() as folder:
        run_virtual(run(Path(folder)))


def test_the_command_asks_records_offers_and_publishes(tmp_path, far):
    night = Night(tmp_path / "site", far, more=CAP)

    def published():
        return [path.read_text() for path in sorted((night.folder / "cap").glob("2*.xml"))]

    with night.daemon():
        id = night.send(bulletin(1), "--group", "Greece", "--channel", "email", "--channel", "cap")[
            "id"
        ]
        with night.terminal("assess", "last", "--level", "Italy=watch") as talk:
            assert "ASSESS | REAL" in talk.question() and night.alerted(id) == {"GREECE"}
            talk.answer("y")
            assert "This reading adds: CAT (Italy) by email" in talk.question()
            talk.answer("y")
            assert "Publish the corrected alert" in talk.question()
            talk.answer("n")
            assert talk.status() == 0
        (mail,) = night.mails("it@agency.example")
        assert "watch for ITALY" in mail.get_body().get_content() and len(published()) == 1
        assert len(night.mails("gr@agency.example")) == 1
        night.run("assess", id, "--publish")
        assert sum("ITALY</areaDesc>" in each for each in published()) == 1
        assert "nothing to send" in night.run("assess", id, "--publish", "--send").stderr
    said = night.run("assess", id, "--undo")  # with no daemon
    assert night.alerted(id) == {"GREECE"} and f"relayd assess {id} --publish" in said.stderr
    assert "watch for ITALY (taken back)" in night.run("event").stdout
    assert "assesses the message" in night.run("report", id).stdout


def test_levels_at_sending_are_an_assessment_too(tmp_path, far):
    night = Night(tmp_path / "site", far)
    with night.daemon():
        assert "did you mean" in night.refused(UNSURE, "--level", "Greese=watch")
        id = night.send(UNSURE, "--level", "greece=Advisory")["id"]
        (greece,) = (each for each in night.json("event")["places"] if each["country"] == "GREECE")
        assert (greece["level"], greece["basis"]) == ("advisory", "officer")
        assert f"relayd assess {id}" in night.refused(UNSURE, "--level", "Greece=watch")
        night.run("assess", id, "--undo")
        assert "Assumed by relayd" in night.run("event").stdout
