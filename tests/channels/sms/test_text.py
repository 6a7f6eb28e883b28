"""What an SMS says: the standard line, and a centre's template."""

import string
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relayd.bulletin.countries import country_key
from relayd.bulletin.model import Level, Mode, Status
from relayd.channels.sms.channel import SmsChannel
from relayd.channels.sms.settings import SmsSettings
from relayd.channels.sms.text import Recipient, parts
from relayd.events.model import AlertState
from tests.channels.sms.test_sms import NOW, TITLE, message

GSM = set(string.ascii_letters + string.digits + " @$_!\"#%&'()*+,-./:;<=>?")
LINK = "https://ack.centre.example/a/" + "x" * 24
WATCH, ADVISORY, ENDED = Level.WATCH, Level.ADVISORY, Status.ENDED
GREEK = {
    "template": "ΤΣΟΥΝΑΜΙ: {level}.[ Άφιξη {arrival}.]",
    "words": {"watch": "ΣΥΝΑΓΕΡΜΟΣ", "ended": "ΕΛΗΞΕ", "exercise": "ΑΣΚΗΣΗ", "unsure": "Διαβάστε"},
}


def channel(url="twilio://a:b@1/{number}", **more):
    return SmsChannel(SmsSettings(providers=[{"url": url}], **more))


def text(to=None, settings=None, **fields):
    return channel(**settings or {}).render(message(**fields)).text(to or Recipient())


def test_the_line_gives_both_levels_each_with_its_own_state():
    assert text() == TITLE
    assert text(Recipient(ADVISORY), level=WATCH) == (
        f"{TITLE}. Highest level: WATCH. Your level: ADVISORY"
    )
    assert text(Recipient(WATCH, ENDED, NOW), level=ADVISORY) == (
        f"{TITLE}. Highest level: ADVISORY. Your level: WATCH ENDED"
    )
    assert text(status=Status.CANCELLED) == f"{TITLE}. CANCELLED"


def test_the_arrival_and_the_link_follow_if_they_fit():
    to, levels = Recipient(WATCH, arrival=NOW, link=LINK), "Highest level: WATCH. Your level: WATCH"
    assert text(to, level=WATCH) == f"{TITLE}. {levels}. First wave 14:35 UTC. Confirm: {LINK}"
    marked = {"label": "CORRECTION", "mode": Mode.EXERCISE}
    assert text(to, level=WATCH, **marked) == (
        f"EXERCISE: CORRECTION: {TITLE}. Your level: WATCH. First wave 14:35 UTC. Confirm: {LINK}"
    )
    assert text(Recipient(ADVISORY, arrival=NOW, link=LINK), level=WATCH, **marked).endswith(
        "Highest level: WATCH. Your level: ADVISORY. First wave 14:35 UTC"
    )


def test_an_unsure_reading_quotes_no_level_and_no_end():
    fields = {"title": "WARNING CANCELLATION", "level": WATCH, "status": ENDED, "unsure": True}
    to = Recipient(WATCH, arrival=NOW)
    assert text(to, number=1, **fields) == f"{TITLE}. Read the bulletin"
    assert text(to, GREEK, **fields) == "TSUNAMI MESSAGE. Διαβάστε"


def test_the_preview_has_a_line_for_each_level_and_state():
    places = tuple(
        AlertState(country, None, WATCH, status, "b1", NOW)
        for country, status in (("Greece", Status.IN_EFFECT), ("Italy", ENDED), ("Malta", ENDED))
    )
    lines = channel().preview(message(level=WATCH, places=places)).splitlines()
    assert [line.partition("Your level: ")[2] for line in lines] == ["", "WATCH", "WATCH ENDED"]


@given(
    st.text() | st.text(min_size=170),
    st.sampled_from(Mode),
    st.sampled_from(Status),
    st.sampled_from(Level),
    st.sampled_from(["", "CORRECTION", "RETRACTION"]),
    st.sampled_from(["", LINK, LINK * 3]),
    st.none() | st.text("[]{}α ").map("{level}".__add__) | st.text(),
)
def test_any_text_fits_with_its_marks_first_and_the_level_whole(
    title, mode, status, own, label, link, template
):
    settings = {"template": template} if template else {}
    fields = {"title": title, "mode": mode, "label": label, "level": Level.INFORMATION}
    said = text(Recipient(own, status, NOW, link=link), settings, status=status, **fields)
    marks = [mode.upper()] * (mode is not Mode.REAL) + [label] * bool(label)
    assert said.startswith("".join(f"{mark}: " for mark in marks))
    assert own.upper() + f" {status.upper()}" * (status is not Status.IN_EFFECT) in said
    assert parts(said) <= (3 if template else 1)
    assert template or set(said) <= GSM


def test_a_template_speaks_the_centres_language_and_keeps_the_marks():
    assert text(Recipient(WATCH, arrival=NOW), GREEK) == "ΤΣΟΥΝΑΜΙ: ΣΥΝΑΓΕΡΜΟΣ. Άφιξη 14:35 UTC."
    assert text(Recipient(WATCH, ENDED, NOW, link=LINK), GREEK, mode=Mode.EXERCISE) == (
        f"EXERCISE/ΑΣΚΗΣΗ: ΤΣΟΥΝΑΜΙ: ΣΥΝΑΓΕΡΜΟΣ ΕΛΗΞΕ. Confirm: {LINK}"
    )


def test_a_template_that_cannot_name_a_level_gives_way():
    settings = {"template": "Leave the beach[: {level}]"}
    assert text(None, settings, status=ENDED) == f"{TITLE}. ENDED"
    assert text(Recipient(WATCH), settings, label="RETRACTION").startswith(f"RETRACTION: {TITLE}")


@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        ({"template": "{levl}"}, "write {level}"),
        ({"template": "{level.__class__}"}, "is unknown"),
        ({"template": "{level} [{arrival}"}, "no partner"),
        ({"template": "Tsunami!"}, "has ended"),
        ({"template": "{level}", "words": {"watch": "a", "advisory": "A"}}, "same word"),
        ({"template": "{level} " + "α" * 70, "max_parts": 1}, "max_parts"),
        ({"template": "{level} {arrival}"}, "inside [...]"),
    ],
)
def test_a_broken_template_is_named_and_the_standard_line_goes(settings, cure):
    (warning,) = channel(**settings).review()
    assert cure in warning
    assert text(Recipient(WATCH), settings) == f"{TITLE}. Your level: WATCH"


@pytest.mark.parametrize(
    ("said", "count"),
    [("é" * 160, 1), ("a" * 161, 2), ("€" * 81, 2), ("α" * 70, 1), ("α" * 135, 3), ("🌊" * 36, 2)],
)
def test_lengths(said, count):
    assert parts(said) == count


def test_check_warns_where_a_provider_would_not_carry_the_script():
    assert not channel("vonage://a:b@1/{number}", **GREEK).review()
    assert "needs Unicode" in channel("forms://sms.example/{number}", **GREEK).review()[1]


@pytest.mark.parametrize(("option", "warned"), [("", True), ("&-coding=2", False)])
def test_a_national_text_warns_where_a_provider_may_garble_it(option, warned):
    kannel = channel("forms://sms.example/?-to={number}" + option)
    assert not kannel.warnings(message(level=WATCH))
    assert bool(kannel.warnings(replace(message(level=WATCH), language="el"))) == warned


@pytest.mark.parametrize("settings", [None, GREEK])
def test_an_end_is_not_told_to_a_country_that_another_earthquake_still_threatens(settings):
    made = message(level=WATCH, status=ENDED)
    made = replace(made, alerts=replace(made.alerts, standing=(country_key("Greece"),)))
    short = channel(**settings or {}).render(made)
    greece, italy = (short.text(Recipient(WATCH, ENDED, country=c)) for c in ("Greece", "Italy"))
    assert greece.startswith("ANOTHER ALERT STILL STANDS: ") and "ENDED" not in greece
    assert "STILL STANDS" not in italy
