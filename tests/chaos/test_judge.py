"""What the judge excuses, and what it does not."""

import pytest

from tests.chaos.bulletins import Alert
from tests.chaos.judge import Call, Claim, Evidence, Judge, Report
from tests.chaos.rules import Rule
from tests.chaos.soak import ALLOWED, leaks

MAIL, FAX = ("email", "duty@centre.example"), ("fax", "+12025550111")


def rules(to, states, got=(), calls=(), refused=False):
    """Messages 1, 2, ... of one event, with relayd's word on each."""
    alerts = [Alert(n, 0, n, 1, n, (to,)) for n in range(1, len(states) + 1)]
    evidence = Evidence(calls=[Call(1, to[1], cut_off) for cut_off in calls])
    evidence.copies[to] += got
    evidence.refusals[1, to[1]] += refused
    records = {(n, to): {"state": state} for n, state in enumerate(states, 1)}
    return [breach.rule for breach in Judge(alerts, evidence, records).breaches()]


@pytest.mark.parametrize("state", ["delivered", "queued", "failed", "expired", "superseded"])
def test_relayds_word_alone_excuses_no_loss(state):
    assert rules(MAIL, [state]) == [Rule.LOST]


def test_a_failure_needs_the_receivers_reason():
    assert rules(MAIL, ["failed"], refused=True) == []
    assert rules(FAX, ["failed"], calls=[False] * 3) == []
    assert rules(FAX, ["failed"], calls=[False] * 2) == [Rule.LOST]


def test_a_fax_gives_way_only_to_one_that_came_and_a_mail_not_without_cause():
    assert rules(FAX, ["superseded", "delivered"], got=[2]) == []
    assert rules(FAX, ["superseded", "delivered"]) == [Rule.LOST, Rule.LOST]
    assert rules(MAIL, ["superseded", "delivered"], got=[2]) == [Rule.LOST]


def test_only_a_call_that_a_kill_cut_off_buys_a_fourth():
    assert rules(FAX, ["failed"], calls=[False, True, False, False]) == []
    assert rules(FAX, ["failed"], calls=[False] * 4) == [Rule.FOURTH]


def test_a_second_copy_counts_for_the_order_too():
    assert rules(MAIL, ["delivered"] * 2, got=[1, 2, 1]) == [Rule.UNMARKED, Rule.ORDER]


def test_steady_growth_is_a_leak_and_a_peak_is_not():
    calm = dict.fromkeys(ALLOWED, 10)
    assert leaks([calm | {"descriptors": 10 + n} for n in range(9)]) == ["descriptors"]
    assert leaks([calm] * 8 + [calm | {"tasks": 50}]) == []


def test_one_low_reading_hides_no_leak():
    rising = [dict.fromkeys(ALLOWED, 10) | {"memory, kB": 2000 * n} for n in range(12)]
    rising[-2]["memory, kB"] = 0
    assert leaks(rising) == ["memory, kB"]


def test_relayds_own_words_must_fit_the_message_or_for_a_late_one_the_newest():
    def breaches(numbers, *state):
        alerts = [Alert(serial, 0, n, 1, serial, ()) for serial, n in enumerate(numbers)]
        evidence = Evidence(claims=[Claim(len(numbers) - 1, MAIL, "ITALY", *state)])
        return [breach.rule for breach in Judge(alerts, evidence, {}).breaches()]

    assert breaches([1, 2], "watch", "in_effect") == breaches([3, 2], "watch", "ended") == []
    assert breaches([1, 2], "watch", "ended") == [Rule.UNTRUE]
    assert breaches([1, 2], "advisory", "in_effect") == [Rule.UNTRUE]


def further_rules(**evidence):
    alerts = [Alert(n, n, 1, 1, n, (MAIL,)) for n in (0, 1)]
    return [each.rule for each in Judge(alerts, Evidence(**evidence), {}).breaches_of_hand_overs()]


def test_a_number_or_an_id_belongs_to_one_alert():
    assert further_rules(labels={("socket", "001"): {0}, ("folder", "001"): {1}}) == []
    assert further_rules(labels={("socket", "001"): {0, 1}}) == [Rule.SHARED]
    assert further_rules(ids={0: {"a", "b"}}) == [Rule.TWINS]


@pytest.mark.parametrize(
    ("status", "state", "came", "is_true"),
    [
        (0, "delivered", [0], True),
        (1, "failed", [], True),
        (0, "delivered", [], False),
        (0, "failed", [], False),
        (1, "delivered", [0], False),
        (1, "queued", [], False),
        (1, "cancelled", [0], False),
    ],
)
def test_a_command_ends_with_the_truth(status, state, came, is_true):
    report = Report(0, "send", status, "a", {MAIL: {"state": state, "attempts": []}})
    assert further_rules(reports=[report], copies={MAIL: came}) == [Rule.COMMAND] * (not is_true)


def test_only_a_copy_that_says_it_is_late_may_speak_of_a_later_message():
    alerts = [Alert(serial, 0, serial + 1, 1, serial, ()) for serial in range(3)]
    for late, expected in (True, []), (False, [Rule.UNTRUE]):
        evidence = Evidence(claims=[Claim(0, MAIL, "ITALY", "watch", "ended", late)])
        assert [breach.rule for breach in Judge(alerts, evidence, {}).breaches()] == expected
