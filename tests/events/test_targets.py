"""An action lands on the event and the revision that were meant, through the real commands."""

import re

import pytest

from tests.events.night import ROSTER, Night
from tests.faulty.smtp import Fault
from tests.harness import bulletin
from tests.live import wait_for

GREEK = {"epicentre": "37.50 NORTH 20.50 EAST"}
CYPRIOT = {"origin": "1422", "epicentre": "34.50 NORTH 32.50 EAST"}
HARBOURS = """country,institution,email
Greece,Chania harbour,chania@port.example
Greece,Rhodes harbour,rhodes@port.example
Greece,Patras harbour,patras@port.example
"""


@pytest.fixture
def night(tmp_path, far):
    site = Night(tmp_path / "site", far)
    with site.daemon():
        yield site


def test_a_retraction_for_last_is_refused_once_last_is_another_earthquake(night):
    false = night.send(bulletin(1, **GREEK))
    drafted = night.run("retract", "last")
    true = night.send(bulletin(1, watch=["CYPRUS"], **CYPRIOT))
    said = night.refused(drafted.stdout, "--retracts", "last")
    assert false["event"] in said and "give the id" in said

    hint = re.search(r"then: relayd send FILE (.*)", drafted.stderr)[1].split()
    assert hint[:3] == ["--retracts", false["id"], "--based-on"]
    night.send(drafted.stdout, *hint)
    assert (night.alerted(false["id"]), night.alerted(true["id"])) == (set(), {"CYPRUS"})


def test_last_that_has_become_a_later_message_is_neither_withdrawn_nor_corrected(night):
    first = night.send(bulletin(1))
    back = night.run("retract", "last").stdout
    night.send(bulletin(2, watch=["GREECE", "ITALY"]))
    assert first["id"] in night.refused(back, "--retracts", "last")
    assert night.send(bulletin(1) + "REVISED", "--correct", "last")["corrects"] == first["id"]


@pytest.mark.parametrize(("second_answer", "status"), [("n", 2), ("y", 0)])
def test_a_person_says_yes_twice_to_a_text_that_fits_another_event(night, second_answer, status):
    greek = night.send(bulletin(1, **GREEK))
    night.send(bulletin(1, watch=["CYPRUS"], **CYPRIOT))
    night.write("end.txt", bulletin(2, watch=(), ended=["CYPRUS"], **CYPRIOT))
    with night.terminal("send", "end.txt", "--event", greek["event"]) as talk:
        assert re.match(r"END \| REAL \| M\w* 7.1, 37.50N 20.50E, 10 Mar 14:20", talk.question())
        talk.answer("y")
        assert "34.50N 32.50E" in talk.question()
        talk.answer(second_answer)
        assert talk.status() == status
    assert len(night.json("event", greek["id"])["messages"]) == (1 if status else 2)


def test_a_script_that_names_the_event_is_warned_and_not_stopped(night):
    greek = night.send(bulletin(1, **GREEK))
    other = night.send(bulletin(1, watch=["CYPRUS"], **CYPRIOT))
    sent = night.send(bulletin(2, watch=["CYPRUS"], **CYPRIOT), "--event", greek["event"])
    assert sent["event"] == greek["event"] and other["event"] in sent["warnings"][0]


def test_a_stale_revision_is_refused_with_the_change_and_the_way_on(night):
    first = night.send(bulletin(1))
    seen = night.json("event")["revision"]
    night.run("ack", first["id"], "Greece")
    night.send(bulletin(1), "--again", "--group", "Italy")
    assert night.json("event")["revision"] == seen
    end = night.send(bulletin(2, watch=(), ended=["GREECE"]), "--based-on", seen)

    said = night.refused(bulletin(2), "--based-on", seen)
    assert f"by {end['actor']}: end" in said and "watch ended: GREECE" in said
    assert "is not a revision" in night.refused(bulletin(2), "--based-on", "r1-abcdef")
    night.send(bulletin(3), *re.search(r"--based-on \S+", said)[0].split())
    assert night.alerted(first["id"]) == {"GREECE"}


def test_a_question_that_is_overtaken_shows_the_change_and_is_asked_again(night):
    first = night.send(bulletin(1))
    night.write("update.txt", bulletin(2))
    with night.terminal("send", "update.txt") as talk:
        assert talk.question().startswith("UPDATE | REAL")
        night.send(bulletin(2, watch=(), ended=["GREECE"]))
        talk.answer("y")
        again = talk.question()
        assert "has moved on" in again and "added to the watch: GREECE" in again
        talk.answer("n")
        assert talk.status() == 2
    assert night.alerted(first["id"]) == set()


def test_retract_send_does_nothing_until_it_is_confirmed_and_keeps_its_target(night):
    false = night.send(bulletin(1, **GREEK))
    with night.terminal("retract", "last", "--send") as talk:
        assert "RETRACTION | REAL" in talk.question()
        true = night.send(bulletin(1, watch=["CYPRUS"], **CYPRIOT))
        assert night.alerted(false["id"]) == {"GREECE"}
        talk.answer("y")
        assert talk.status() == 0
    assert (night.alerted(false["id"]), night.alerted(true["id"])) == (set(), {"CYPRUS"})
    assert night.mails("gr@agency.example")[-1]["Subject"].startswith("RETRACTION")


def test_a_roster_that_was_changed_without_a_reload_is_named_everywhere(night):
    def said():
        outputs = (
            night.run(*command, input=bulletin(1))
            for command in (["status"], ["preview", "-"], ["send", "-", "--again"])
        )
        return ["`relayd reload`" in each.stdout + each.stderr for each in outputs]

    night.write("recipients.csv", ROSTER)  # saved again, as it was
    assert said() == [False] * 3
    night.write("recipients.csv", ROSTER + "Malta,CPD,mt@agency.example,\n")
    assert said() == [True] * 3
    night.run("reload")
    assert said() == [False] * 3 and len(night.mails("mt@agency.example")) == 1


def test_an_acknowledgement_of_a_whole_country_asks_and_can_be_taken_back(tmp_path, far):
    def acknowledged():
        found = night.json("event")["recipients"]
        return {each["name"]: each["acknowledged"]["at"] for each in found if each["acknowledged"]}

    night = Night(tmp_path / "site", far, HARBOURS)
    with night.daemon():
        id = night.send(bulletin(1))["id"]
        chania = night.json("ack", "last", "Chania harbour")
        for answer, status in (("n", 2), ("y", 0)):
            assert acknowledged() == {"Chania harbour": chania["at"]}
            with night.terminal("ack", "last", "Greece") as talk:
                assert re.search("REAL.*Chania.*Patras.*Rhodes", talk.question(), re.S)
                talk.answer(answer)
                assert talk.status() == status
        times = acknowledged()
        assert times["Chania harbour"] == chania["at"] < times["Rhodes harbour"]
        rows = night.run("report", id).stdout
        assert rows.count(f'"acknowledged": "{times["Rhodes harbour"]}"') == 2
    night.run("ack", id, "Greece", "--undo")  # with no daemon
    assert acknowledged() == {"Chania harbour": chania["at"]}
    assert f"noted by {chania['by']}" in night.run("event").stdout
    assert "on record" in night.run("ack", id, "Rhodes harbour", "--undo", status=2).stderr


@pytest.mark.parametrize(("answer", "status"), [("n", 2), ("y", 0)])
def test_a_retraction_without_a_daemon_does_not_deliver_the_mistake(tmp_path, far, answer, status):
    night = Night(tmp_path / "site", far)
    far.smtp.faults.append(Fault("RCPT", "defer", "it@agency.example"))
    with night.daemon():
        id = night.run("send", "-", "--no-wait", input=bulletin(1)).stdout.strip()
        wait_for(lambda: night.mails("gr@agency.example"))
    far.smtp.faults.clear()
    with night.terminal("retract", id, "--send") as talk:
        talk.question()
        assert night.json("status")["engine"] is None
        talk.answer(answer)
        assert talk.status() == status
    assert all(m["Subject"].startswith("RETRACTION") for m in night.mails("it@agency.example"))
    assert len(night.mails("gr@agency.example")) == (2 if answer == "y" else 1)


def test_the_commands_name_the_earthquake_and_what_else_waits_or_stands(night, far):
    far.smtp.faults.append(Fault("RCPT", "defer", "it@agency.example"))
    first = night.run("send", "-", "--no-wait", input=bulletin(1, **GREEK)).stdout.strip()
    night.send(bulletin(1, **GREEK), "--again", "--group", "Cyprus")
    said = night.run("cancel", "last").stderr
    assert f"relayd cancel {first}" in said and "37.50N 20.50E" in said
    night.run("cancel", first)

    far.smtp.faults[:] = [Fault("RCPT", "reject", "gr@agency.example")]
    night.run("send", "-", input=bulletin(1, **CYPRIOT), status=1)
    listed = night.run("status").stdout
    assert "37.50N 20.50E" in listed and "34.50N 32.50E" in listed
    end = bulletin(2, watch=(), ended=["GREECE"], **GREEK)
    shown = night.run("send", "-", input=end, status=1).stdout
    assert "STILL STANDS" in shown and "Ring Greece: +12025550151" in shown
    event = night.json("event", first)["id"]
    assert "is an event" in night.run("ack", event, "Greece", status=2).stderr
