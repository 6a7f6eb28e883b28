"""The pure parts: rules, copies, ages and settings."""

from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from relayd.bulletin.heading import Heading
from relayd.bulletin.model import Mode
from relayd.bulletin.parse import parse
from relayd.bulletin.text import wrap
from relayd.config.relay import RelaySettings, Rule
from relayd.events.coasts import Coasts
from relayd.events.event import Event
from relayd.events.model import EventMessage, Facts
from relayd.relay.copies import copy_of, says_no_more
from relayd.relay.rules import Situation, recipients
from relayd.relay.trust import heading_time
from relayd.roster.model import Contact
from tests.harness import EPOCH
from tests.relay.kit import HEADING, MAILBOX, POINTS, ROSTER, envelope, message

EVERYONE = (*ROSTER, Contact("gts", "hub"))
ALL = "duty pylos rhodes bari"
MIXED = message(points=()).replace(
    "\nORIGIN", "\n... TSUNAMI ADVISORY ...\nTHIS ALERT APPLIES TO ITALY\n\nORIGIN"
)
TEXTS = [
    message(),
    MIXED,
    message(kind="EXERCISE"),
    message(alert="INFORMATION", points=()),
    "TSUNAMI COMMUNICATION TEST",
    "Onde en approche",
]


def chosen(rules, text, source="gts"):
    rules = [Rule.model_validate(rule) for rule in rules]
    bulletin = parse(envelope(text), EPOCH)
    event = Event("e", Mode.REAL, (EventMessage("1", 1, EPOCH, "", Facts.of(bulletin)),))
    situation = Situation(bulletin, event, lambda states: Coasts(states, POINTS))
    found = recipients(rules, source, situation, EVERYONE)
    return [contact.institution or contact.address for contact in found]


@pytest.mark.parametrize(
    ("rule", "text", "expected"),
    [
        ({}, message(), ALL),
        ({"channels": "GTS"}, message(), "hub"),
        ({"groups": "Italy"}, message(), "bari"),
        ({"sources": "mail"}, message(), ""),
        ({"headings": "weme4? ltaa"}, message(), ALL),
        ({"headings": "WEME40 LIIB"}, message(), ""),
        ({"modes": "Real"}, message(kind="EXERCISE"), ""),
        ({"levels": "watch"}, message(alert="INFORMATION", points=()), ""),
        ({"levels": "watch", "countries": "Italia"}, MIXED, ""),
        ({"levels": "advisory", "countries": "IT"}, MIXED, ALL),
        ({"countries": "Spain"}, MIXED, ""),
        ({"countries": "Spain"}, message().replace("THIS ALERT APPLIES TO GREECE", ""), ALL),
        ({"forecast_points": "Greece - Pylos"}, message(), ALL),
        ({"forecast_points": "Rhodes"}, message(), ""),
        ({"forecast_points": "Rhodes", "countries": "Greece"}, message(), ""),
        ({"forecast_points": "Rhodes"}, MIXED, ALL),
        ({"own_coast": True}, message(), "duty pylos"),
        ({"own_coast": True, "levels": "watch"}, MIXED, "duty pylos rhodes"),
        ({"own_coast": True}, message(where="GREECE ... ITALY"), "duty pylos bari"),
        ({"levels": "watch"}, "TSUNAMI COMMUNICATION TEST", ""),
        ({"levels": "watch", "modes": "test"}, "TSUNAMI COMMUNICATION TEST", ALL),
    ],
    ids=range(21),
)
def test_a_rule(rule, text, expected):
    assert chosen([rule], text) == expected.split()


def some(*values):
    return st.lists(st.sampled_from(values), max_size=2)


CONDITIONS = {
    "levels": some("watch", "advisory", "information"),
    "countries": some("Greece", "Italy", "Spain"),
    "forecast_points": some("Pylos", "Bari"),
    "own_coast": st.booleans(),
}
RULES = st.fixed_dictionaries(
    CONDITIONS
    | {
        "modes": some("real", "exercise", "test"),
        "groups": some("duty", "harbours", "gone"),
        "channels": some("email", "gts"),
    }
)


@given(RULES, RULES, st.sampled_from(TEXTS))
def test_rules_only_add_up(one, other, text):
    both = chosen([one, other], text)
    assert both == chosen([other, one, one], text)
    assert set(both) == {*chosen([one], text), *chosen([other], text)}
    assert "hub" not in both or "gts" in one["channels"] + other["channels"]


@given(st.fixed_dictionaries(CONDITIONS))
def test_no_level_or_place_stops_a_text_of_unknown_layout(rule):
    assert chosen([rule], "Onde en approche") == ALL.split()


@given(RULES, st.sampled_from(["EXERCISE", "COMMUNICATION TEST"]))
def test_a_rule_for_real_messages_passes_no_drill(rule, kind):
    assert not chosen([rule | {"modes": ["real"]}], message(kind=kind))


@given(st.integers(12, 80), st.sampled_from(["\n", "\r\n", "\r\r\n"]), st.integers(40, 250))
def test_wrapping_makes_no_new_bulletin_and_more_text_does(width, line_end, cut):
    whole = copy_of(envelope(message()))
    assert says_no_more(copy_of(line_end.join(wrap(message(), width)).encode()), whole, True)
    part = copy_of(f"{HEADING}\n{message()[:cut]}".encode())
    assert says_no_more(part, whole, True)
    assert not says_no_more(whole, part, True)


@given(
    st.datetimes(datetime(2020, 1, 1), datetime(2040, 1, 1), timezones=st.just(UTC)),  # noqa: DTZ001
    st.integers(-600, 26 * 1440),
)
def test_a_heading_is_dated_across_the_end_of_a_month(time, minutes):
    time = time.replace(second=0, microsecond=0)
    assert heading_time(Heading.at("WEME40 LTAA", time), time + timedelta(minutes=minutes)) == time


LISTENER = {"name": "a", "host": "127.0.0.1", "port": 1, "peers": "::1", "headings": "WE* *"}


@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        ({}, "there is no source"),
        ({"mailboxes": [MAILBOX], "rules": []}, "there is no rule"),
        ({"mailboxes": [MAILBOX | {"authserv_id": ""}]}, "set authserv_id"),
        ({"mailboxes": [MAILBOX | {"senders": "provider.example"}]}, "write an address"),
        ({"mailboxes": [MAILBOX], "rules": [{"sources": "male"}]}, "the nearest: mail"),
        ({"listeners": [LISTENER, LISTENER]}, "2 sources are called a"),
        ({"listeners": [LISTENER | {"peers": "gts.example"}]}, "not a name"),
        ({"listeners": [LISTENER | {"headings": HEADING}]}, "without a time"),
    ],
)
def test_bad_settings_name_the_cure(settings, cure):
    with pytest.raises(ValidationError, match=cure):
        RelaySettings.model_validate({"rules": [{}]} | settings)
