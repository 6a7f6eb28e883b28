"""`relayd calls`, `ack`, `take` and `status` with two events open."""

import re

import pytest

from relayd import clock
from relayd.alarms import state as alarms
from relayd.dispatch.submission import Notice, Submission
from tests.engine.test_take_over import older_daemon
from tests.web.chasing import (
    CYPRUS,
    FIRST,
    GREECE,
    ITALY,
    MALTA,
    SECOND,
    VOICE,
    east,
    night,
    west,
)

pytestmark = pytest.mark.peer


def in_order(text, *parts):
    return re.search(".*".join(map(re.escape, parts)), text, re.DOTALL)


def names(event):
    return [each["name"] for each in event["calls"]]


async def test_calls_lists_each_open_event_with_the_nearest_wave_first(tmp_path):
    async with night(tmp_path) as n:
        assert "No event is open" in await n.run("calls")
        first, second = await n.send(east()), await n.send(west())
        shown, (one, two) = await n.run("calls"), (await n.json("calls"))["events"]
        assert FIRST not in await n.run("calls", second)
        assert "no bulletin 'x'" in await n.run("calls", "x", status=2)
    assert (names(one), names(two)) == (
        ["Malta", "Italy", "Greece", "Cyprus", "Libya"],
        ["Spain", "Malta"],
    )
    assert [each["state"] for each in one["calls"]] == ["left"] * 3 + ["unsent"] * 2
    assert in_order(
        shown, FIRST, "Left for you", "wave 14:50", "Malta", "watch", MALTA, "NOT REACH"
    )
    assert in_order(shown, "Italy", "advisory", "sent nothing", CYPRUS, "Libya", first, SECOND)
    assert await n.run("calls") == shown  # and now without a daemon


async def test_without_a_daemon_a_number_is_enough_to_record_a_call_and_an_answer(tmp_path):
    async with night(tmp_path) as n:
        first, second = await n.send(east()), await n.send(west())
        update = await n.send(east(2))
    said = await n.run("ack", update, "(202) 555-0151", "--no-answer", "--note", "rang\x1b[2J out")
    assert "no answer from Greece" in said and "--no-answer --undo" in said and FIRST in said
    shown = await n.run("calls", update)
    assert in_order(shown, "Greece", "No answer by hand, 1 time", GREECE, "out")
    assert "\x1b" not in shown
    assert "taken back" in await n.run("ack", first, "Greece", "--no-answer", "--undo")
    assert "no such" in await n.run("ack", first, "Greece", "--no-answer", "--undo", status=2)

    await n.run("ack", update, f"{GREECE}.")
    said = await n.run("ack", update, "+1", "202", "555", "0153")
    assert f"{first}: acknowledged by Malta" in said and f"{update} did not go to them" in said
    one, two = (await n.json("calls"))["events"]
    assert (names(one)[0], one["acknowledged"], names(two)) == ("Italy", 2, ["Spain", "Malta"])
    await n.run("ack", update, "Mayor", "--undo")
    assert names((await n.json("calls"))["events"][0])[0] == "Malta"
    assert "no acknowledgement by hand" in await n.run("ack", second, MALTA, "--undo", status=2)


async def test_a_key_press_and_the_calls_that_nobody_took_are_shown(tmp_path):
    async with night(tmp_path, VOICE) as n:
        first, _ = await n.send(east()), await n.send(west())
        shown = await n.run("calls", first)
        assert in_order(
            shown, "Left for you", "Malta", "relayd rang 2 times", "Italy", ITALY, "busy"
        )
        assert "Greece" not in shown
        for command in ("status", "event"):
            assert f"key 1 pressed on {GREECE}" in await n.run(command, first)
        assert "cannot be undone" in await n.run("ack", first, GREECE, "--undo", status=2)


async def test_once_the_daemon_has_stopped_its_calls_are_left_for_a_person(tmp_path):
    async with night(tmp_path, VOICE, call_seconds=30) as n:
        first = await n.send(east(), wait=False)
        await n.row_once(first, "Malta", lambda row: row["state"] == "ringing")
        assert in_order(await n.run("calls"), "relayd is ringing", f"RINGING NOW: {MALTA}")
    shown = await n.run("calls")
    assert in_order(shown, "cannot ring", "has stopped", "Left for you", "Malta")
    assert "ringing" not in shown.lower()


async def test_status_puts_the_open_events_first_and_shows_what_people_wrote(tmp_path):
    words = "evacuating, we need help"
    async with night(tmp_path) as n:
        first, second = await n.send(east()), await n.send(west())
        await n.reply(first, "duty@gr.example", words)
        for count in range(22):
            notice = Notice(f"Notice {count}")
            await n.centre.queue.accept(Submission(b"Note %d" % count, notice=notice))
        await n.centre.settled()
        shown = await n.run("status")
        assert in_order(shown, FIRST, "Malta", "Italy", words, SECOND, "Notice 21")
        assert re.search(rf"(?m)^{first} +REAL", shown) and shown.count("Notice ") == 5
        for command in ("status", "event", "calls"):
            assert f'Reply for Greece: "{words}"' in await n.run(command, first), command
            assert words not in await n.run(command, second)
        assert (await n.json("event", first))["recipients"][-2]["acknowledged"]["how"] == "reply"


async def test_an_alarm_is_taken_given_back_and_silenced_by_its_name(tmp_path):
    async with night(tmp_path) as n:
        raised = {key: alarms.new_alarm(key, "it is down", clock.now()) for key in ("a:1", "a:2")}
        await n.centre.queue.journal.write(lambda tx: alarms.save(tx, "host", raised))
        one, two = re.findall(r"alarm \[(\w{6})\]", await n.run("status"))
        said = await n.run("take", one.lower(), "XX0000", two, status=2)
        assert in_order(said, f"{one} is taken by", f"{two} is taken by", "no alarm has the name")
        assert "given back" in await n.run("take", two, "--undo")
        await n.run("silence", two, "--for", "5")
        assert in_order(await n.run("status"), f"[{one}], taken by", f"[{two}], silenced until")
        history = (await (await n.centre.operator("ana")).get("/history")).said
        assert in_order(history, "Alarm given back", two, "Alarm taken")


async def test_calls_reads_the_journal_where_the_daemon_is_too_old_to_know_it(tmp_path):
    async with night(tmp_path) as n:
        await n.send(east())
    state = (tmp_path / "state").rename(tmp_path / "kept")
    with older_daemon(n.site, lambda body: (404, {"error": "Not Found"})):
        for file in state.glob("journal.db*"):
            file.rename(tmp_path / "state" / file.name)
        assert in_order(await n.run("calls"), FIRST, MALTA)
        assert "restart it" in await n.run("take", "AA0000", status=2)
