"""What a message states, as against what it only mentions."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relayd.bulletin.model import MAX_BYTES
from relayd.bulletin.text import wrap
from tests.bulletin.samples import WATCH, read, stated

TOP = "TSUNAMI MESSAGE NUMBER 002\nEXAMPLE CENTRE\nISSUED AT 2356Z 31 DEC 2031\n\n"
WARNING = "A TSUNAMI WARNING IS ISSUED FOR THE NORTH COAST. "
MALTA = " ...\nTHIS ALERT APPLIES TO MALTA"

STATEMENTS = {
    "THE TSUNAMI WARNING IS CANCELLED.": "watch cancelled",
    "AS NO WAVES WERE SEEN, THE TSUNAMI WATCH IS CANCELLED.": "watch cancelled",
    "WE HAVE LIFTED THE TSUNAMI ADVISORY.": "advisory ended",
    "ALL TSUNAMI WARNINGS AND ADVISORIES HAVE BEEN LIFTED.": "advisory ended; watch ended",
    "THE TSUNAMI THREAT HAS PASSED.": "None ended",
    "THE TSUNAMI THREAT HAS PASSED AND THERE IS NO FURTHER THREAT.": "None ended",
    "...PTWC TSUNAMI THREAT MESSAGE...\n\nTHE TSUNAMI THREAT HAS PASSED FOR FIJI.": (
        "None ended FIJI; watch in_effect"
    ),
    "FIJI: THE TSUNAMI WARNING IS CANCELLED.": "watch cancelled FIJI",
    "THE TSUNAMI WARNING FOR MALTA REMAINS IN FORCE UNTIL CANCELLED.": "watch in_effect MALTA",
    "THE TSUNAMI WATCH IS CANCELLED AND REPLACED BY A TSUNAMI WARNING.": "watch in_effect",
    "THE TSUNAMI ADVISORY IS CANCELLED. IT IS REPLACED BY A TSUNAMI WARNING.": (
        "advisory cancelled; watch in_effect"
    ),
    "THE TSUNAMI WARNING FOR FIJI AND TONGA HAS BEEN DOWNGRADED TO AN ADVISORY.": (
        "advisory in_effect FIJI, TONGA; watch ended FIJI, TONGA"
    ),
    "THE TSUNAMI WARNING IS CANCELLED FOR FIJI BUT REMAINS IN EFFECT FOR TONGA.": (
        "watch cancelled FIJI; watch in_effect TONGA"
    ),
    "THE TSUNAMI WARNING ISSUED BY THE EXAMPLE CENTER IS NOW CANCELLED FOR\n\n FIJI / NIUE": (
        "watch cancelled FIJI, NIUE"
    ),
    f"... END OF TSUNAMI WATCH{MALTA}\n\nTHE TSUNAMI WATCH CONTINUES FOR ITALY.": (
        "watch ended MALTA; watch in_effect ITALY"
    ),
    f"... TSUNAMI WATCH CANCELLATION{MALTA}\n\nTHE ALERT IS WITHDRAWN.": "watch cancelled MALTA",
    f"... TSUNAMI WATCH DOWNGRADED TO ADVISORY{MALTA}": (
        "advisory in_effect MALTA; watch ended MALTA"
    ),
    f"... TSUNAMI WATCH NO LONGER IN EFFECT{MALTA}": "watch ended MALTA",
    f"... TSUNAMI WATCH UNTIL CANCELLED{MALTA}": "watch in_effect MALTA",
    f"... TSUNAMI WATCH NOT CANCELLED{MALTA}": "watch in_effect MALTA",
    "... TSUNAMI MESSAGE CANCELLATION ...": "",
    "THERE IS NO TSUNAMI THREAT TO THE COASTS OF PORTUGAL.": "information in_effect PORTUGAL",
    "A TSUNAMI IS NOT EXPECTED.": "information in_effect",
    "THIS EARTHQUAKE DOES NOT HAVE THE POTENTIAL TO GENERATE A TSUNAMI.": "information in_effect",
    "THERE IS NO TSUNAMI WARNING, ADVISORY, WATCH, OR THREAT IN EFFECT.": "information in_effect",
}
MENTIONS = [
    "STAY AWAY UNTIL THE TSUNAMI WARNING IS CANCELLED.",
    "DO NOT RETURN UNTIL:\n - THE TSUNAMI WARNING IS LIFTED\n - POLICE SAY SO",
    "WE WILL TELL YOU WHEN THE TSUNAMI WARNING HAS BEEN CANCELLED.",
    "IF THE SEA STAYS CALM AND THE TSUNAMI WARNING IS ENDED, GO HOME.",
    "THE TSUNAMI WARNING HAS NOT YET BEEN LIFTED.",
    "THE TSUNAMI WARNING MAY BE DOWNGRADED TO AN ADVISORY.",
    "THE TSUNAMI WARNING WILL BE CANCELLED AT DAWN.",
    "THE WARNING STANDS UNTIL IT IS CANCELLED OR REPLACED BY AN ADVISORY.",
    "THE ALERT STANDS UNTIL WE END IT.",
    "THE FLOOD WARNING IS CANCELLED.",
    "NO TSUNAMI ADVISORY IS IN EFFECT.",
]


@pytest.mark.parametrize(("text", "expected"), STATEMENTS.items())
def test_a_plain_statement(text, expected):
    for form in (text, text.lower(), "\n".join(wrap(text, 45))):
        bulletin = read(TOP + form)
        assert (stated(bulletin), bulletin.unsure) == (expected, False)


@pytest.mark.parametrize("text", MENTIONS)
def test_a_mention_is_no_statement(text):
    bulletin = read(TOP + WARNING + text)
    assert (stated(bulletin), bulletin.unsure) == ("watch in_effect", False)


@given(st.lists(st.sampled_from([*MENTIONS, *STATEMENTS]), max_size=4))
def test_no_other_words_end_a_watch_that_a_banner_keeps(texts):
    bulletin = read("\n\n".join([WATCH, *texts]))
    assert (bulletin.level, bulletin.phase in ("initial", "ongoing")) == ("watch", True)
    for each in bulletin.statements:
        assert each.status == "in_effect" or each.level == "advisory" or each.areas


@pytest.mark.parametrize(
    "text",
    [
        "THE TSUNAMI WARNING IS CANCELLED FOR ALL AREAS EXCEPT TONGA.",
        "THE TSUNAMI WARNING IS CANCELLED FOR THE NORTH COAST.",
        "NORTH COAST: THE TSUNAMI WARNING IS CANCELLED.",
        "THE TSUNAMI WARNING IS CANCELLED ONLY IF NO WAVES ARE SEEN.",
        "RUMOURS THAT THE TSUNAMI WARNING IS CANCELLED ARE FALSE.",
        "THE TSUNAMI WARNING IS CANCELLED. EVACUATE THE SOUTH COAST NOW.",
        "THE TSUNAMI ADVISORY IS CANCELLED. A TSUNAMI WARNING TAKES ITS PLACE.",
        "THE TSUNAMI WARNING IS CANCELLED. A TSUNAMI WARNING IS IN EFFECT.",
        "NO TSUNAMI IS EXPECTED. A SURGE MAY SWAMP THE HARBOUR.",
    ],
)
def test_mixed_evidence_is_unsure_and_names_its_line(text):
    bulletin = read(TOP + text)
    assert (bulletin.unsure, bulletin.is_alert) == (True, True)
    assert bulletin.phase not in ("end", "cancellation")
    assert bulletin.warnings[0].startswith(f'line 5 ("{text}")')


@pytest.mark.parametrize(
    "text",
    [
        "TSUNAMI INFORMATION NO. 2\n\nThe sea is drawing back. Get up the hill.",
        "TSUNAMI INFORMATION STATEMENT\n\nWaves of 3 m are expected.",
        TOP + "THERE IS NO TSUNAMI THREAT TO MALTA. SICILY WILL SEE BIG WAVES.",
        TOP + "THERE IS NO TSUNAMI THREAT FOR OTHER AREAS.",
        TOP + "NO TSUNAMI IS EXPECTED IN THE NEXT 20 MINUTES.",
        TOP + "DO NOT ASSUME THAT THERE IS NO TSUNAMI THREAT.",
    ],
)
def test_information_takes_positive_evidence(text):
    assert (read(text).level, read(text).statements) == (None, ())


@pytest.mark.parametrize(
    ("title", "expected", "unsure"),
    [
        ("Tsunami warning", "watch in_effect", False),
        ("Tsunami warning called off", "watch cancelled", False),
        ("Tsunami warning lifted for Fiji", "watch ended FIJI", False),
        ("End of tsunami warning", "watch ended", False),
        ("All clear after tsunami warning", "watch in_effect", True),
        ("Final tsunami warning", "watch in_effect", True),
    ],
)
def test_a_headline(title, expected, unsure):
    bulletin = read(f"{title}\nExample Civil Defence")
    assert (stated(bulletin), bulletin.unsure) == (expected, unsure)


@pytest.mark.timeout(60)  # a quadratic pattern would take far longer
@pytest.mark.parametrize(
    "piece",
    [
        "THE TSUNAMI WATCH IS CANCELLED FOR FIJI AND ",
        "TSUNAMI WATCH THIS ALERT APPLIES TO ",
        "NO TSUNAMI THREAT WAVES ",
        "FIJI AND ",
        "NOT PART ",
    ],
)
def test_the_largest_texts_of_one_phrase_are_read(piece):
    text = WATCH + "TEST SITE\n" + piece * ((MAX_BYTES // 2) // len(piece))
    assert read(text).level == "watch"
