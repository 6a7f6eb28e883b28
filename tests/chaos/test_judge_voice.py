"""Each rule of the calls catches a planted fault, and lets the right behaviour pass."""

import os

import pytest

from relayd.channels.voice.settings import VoiceSettings
from relayd.channels.voice.speech import Speaker, as_wav, shipped_recording
from tests.chaos import speech
from tests.chaos.bulletins import Alert
from tests.chaos.judge import Evidence, Judge
from tests.chaos.judge_voice import LIMIT, ROUNDS, Ack, Dial, Span, VoiceEvidence
from tests.chaos.rules import Rule
from tests.harness import exchanges

NUMBER = "+12025550143"
RAISED, ENDED, CANCELLED = 0, 1, 2  # the stories, by what message 2 does to Italy
ADVISORY, WATCH = (f"There is a tsunami {level} for Italy." for level in ("advisory", "watch"))
END = "The tsunami alert for Italy has ended."
EXERCISE = "This is only an exercise. It is not a real alert."


class Night:
    """One event and one telephone. Message 1 is accepted at second 10, message 2 at 20, ..."""

    def __init__(self, story=RAISED, messages=1, country="Italy"):
        self.alerts = [Alert(n, story, n, 1, n, (), id=f"m{n}") for n in range(1, messages + 1)]
        commits = {each.id: Span(10 * each.number, 10 * each.number) for each in self.alerts}
        self.voice, self.records = VoiceEvidence({NUMBER: country}, commits=commits), {}

    def call(self, message, at, says=None, key="", claimed=None, **more) -> Dial:
        """Add a call of one second. relayd records its key 1 as it ends."""
        dial = Dial(f"m{message}.{len(self.voice.dials)}", NUMBER, at, keys=key, ended=at + 1)
        vars(dial).update({"got_through": True, "rang": True} | more)
        dial.heard = [(at, says)] if says else []
        self.voice.dials.append(dial)
        self.voice.commits[dial.id] = Span(claimed or at, claimed or at)
        if key == "1":
            self.voice.commits[f"key {dial.id}"] = Span(at + 1, at + 1)
            self.record(message, state="delivered")
        return dial

    def record(self, message, **record):
        self.records[message, ("voice", NUMBER)] = record

    def acknowledge(self, message, at):
        self.voice.acks.append(Ack(message, "ITALY", Span(at, at)))

    def rules(self):
        judge = Judge(self.alerts, Evidence(voice=self.voice), self.records)
        return [breach.rule for breach in judge.breaches()]


@pytest.mark.parametrize(
    "record",
    [
        {"state": "delivered"},
        {"state": "failed", "ts2": "14:30"},
        {"state": "failed", "acknowledged": ["key"]},
    ],
)
def test_only_key_1_confirms(record):
    night = Night()
    for round in range(ROUNDS):
        night.call(1, 11 + round, ADVISORY, key="2")
    night.record(1, **record)
    assert night.rules() == [Rule.NO_KEY]
    night.voice.dials[-1].keys = "21"
    assert night.rules() == []


def test_the_officer_may_set_ts2_and_that_stands_for_the_calls():
    night = Night()
    night.record(1, state="superseded", ts2="14:30")
    assert night.rules() == [Rule.NO_KEY, Rule.UNRUNG]
    night.acknowledge(1, 11)
    assert night.rules() == []


def test_a_threatened_recipient_gets_all_its_rounds():
    night = Night()
    for round in range(ROUNDS):
        assert night.rules() == [Rule.UNRUNG]
        night.call(1, 11 + round)
    assert night.rules() == []


def test_a_dead_trunk_rings_nobody():
    night = Night()
    for round in range(ROUNDS):
        night.call(1, 11 + round, got_through=False, rang=False)
    assert night.rules() == [Rule.UNRUNG]


def test_a_key_that_relayd_lost_asks_for_another_call_and_that_is_marked():
    night = Night()
    del night.voice.commits[f"key {night.call(1, 11, key='1').id}"]
    night.record(1, state="failed")
    assert night.rules() == [Rule.UNRUNG]
    night.call(1, 13, key="1")
    assert night.rules() == [Rule.UNMARKED]
    night.record(1, state="delivered", possible_duplicate=True)
    assert night.rules() == []


def test_a_raised_level_rings_again():
    night = Night(RAISED, 2)
    night.call(1, 11, ADVISORY, key="1")
    assert night.rules() == [Rule.UNRUNG]
    night.call(2, 21, WATCH, key="1")
    assert night.rules() == []


def test_an_alert_that_is_over_is_owed_no_call_unless_relayd_had_time():
    night = Night(ENDED, 2)
    assert night.rules() == []
    night.alerts[0].settled = True
    assert night.rules() == [Rule.UNRUNG]


@pytest.mark.parametrize("by_hand", [False, True])
@pytest.mark.parametrize(("claimed", "expected"), [(11.5, []), (12.5, [Rule.NEEDLESS])])
def test_no_call_is_claimed_after_an_acknowledgement(by_hand, claimed, expected):
    night = Night()
    if by_hand:
        night.acknowledge(1, 12)
    else:
        night.call(1, 11, key="1")
    night.call(1, 13, claimed=claimed)
    assert night.rules() == expected


def test_nor_in_the_commit_that_records_the_key():
    night = Night()
    night.call(1, 11, key="1")
    night.call(1, 13, claimed=12)
    assert night.rules() == [Rule.NEEDLESS]


def test_an_old_claim_excuses_nothing():
    night = Night()
    night.acknowledge(1, 12)
    night.call(1, 60, claimed=11)
    assert night.rules() == [Rule.NEEDLESS]


@pytest.mark.parametrize(("claimed", "expected"), [(19, []), (21, [Rule.NEEDLESS, Rule.OUTDATED])])
def test_no_call_for_an_alert_is_claimed_after_its_end(claimed, expected):
    night = Night(ENDED, 2)
    night.call(1, 21, ADVISORY, claimed=claimed)
    night.call(2, 23, END, key="1")
    assert night.rules() == expected


def test_neither_an_update_nor_a_safe_coast_is_rung():
    update = Night(RAISED, 2, "Greece")
    update.call(2, 21, key="1")
    safe = Night(country="Malta")
    safe.call(1, 11)
    assert update.rules() == safe.rules() == [Rule.NEEDLESS]


@pytest.mark.parametrize(
    ("says", "expected"), [(WATCH, []), (ADVISORY, [Rule.OUTDATED]), (END, [Rule.UNTRUE])]
)
def test_a_call_says_what_holds_when_it_is_claimed(says, expected):
    night = Night(RAISED, 2)
    night.call(2, 21, says, key="1")
    assert night.rules() == expected


def test_not_even_a_claimed_call_says_the_old_after_the_new():
    night = Night(RAISED, 2)
    night.call(2, 21, WATCH, key="1")
    night.call(1, 23, ADVISORY, claimed=19)
    assert night.rules() == [Rule.ORDER]


def test_a_watch_may_come_back_after_its_cancellation():
    night = Night(CANCELLED, 3)
    night.call(1, 11, WATCH, key="1")
    night.call(2, 21, "The tsunami alert for Italy is cancelled.", key="1")
    assert night.rules() == [Rule.UNRUNG]
    night.call(3, 31, WATCH, key="1")
    assert night.rules() == []


def test_those_who_were_rung_are_told_of_the_end():
    night = Night(ENDED, 2)
    night.call(1, 11, ADVISORY, key="1")
    assert night.rules() == [Rule.UNTOLD]
    night.call(2, 21, END, key="1")
    assert night.rules() == []


@pytest.mark.parametrize("fault", [{"limit": None}, {"limit": LIMIT + 1}, {"ended": 60}])
def test_a_call_has_a_time_limit_and_keeps_it(fault):
    night = Night()
    night.call(1, 11, key="1", **fault)
    assert night.rules() == [Rule.LINGERS]


@pytest.mark.parametrize(
    ("starts", "ended", "expected"),
    [
        ([], 30, []),
        ([12], 13, []),
        ([12], 30, [Rule.LINGERS]),
        ([12, 13, 14], 30, [Rule.LINGERS]),
        ([12, 13, 14, 15], 30, []),  # relayd has stopped asking, so the time limit ends it
    ],
)
def test_a_restart_hangs_up_the_calls_that_were_left(starts, ended, expected):
    night = Night()
    night.call(1, 11, key="1", ended=ended)
    for at in starts:
        night.voice.engine_began(at)
    assert night.rules() == expected


@pytest.mark.parametrize(
    ("is_asked", "says", "expected"),
    [(True, EXERCISE, []), (False, EXERCISE, [Rule.DRILL]), (True, WATCH, [Rule.DRILL])],
)
def test_a_drill_rings_only_if_asked_and_says_first_what_it_is(is_asked, says, expected):
    night = Night(messages=0)
    night.voice.drills["m1"] = is_asked
    night.call(1, 11, says)
    assert night.rules() == expected


@pytest.mark.peer
async def test_the_words_survive_their_way_to_the_telephone(tmp_path, monkeypatch):
    speech.install(tmp_path / "bin")
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)
    async with Speaker(VoiceSettings(**exchanges(1))) as speaker:
        sound = as_wav([await speaker.say(WATCH), await speaker.say(END)])
    assert speech.sentences_in(sound) == [WATCH, END]
    assert speech.sentences_in(as_wav([shipped_recording("drill")])) == ["drill"]
