"""A bulletin among banners, footers and forwarding, and which texts are copies."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relayd.bulletin.decode import decode
from relayd.bulletin.heading import unwrap
from relayd.relay.copies import copy_of, says_no_more
from relayd.relay.extract import bulletins
from tests.lab import needs
from tests.relay.kit import HEADING, message

TEXT = message()
OPEN_ENDED = TEXT[: TEXT.index("\nEND OF")]
ABOVE = [
    "",
    "CAUTION: this mail came from outside of the organization. Exercise caution with links.",
    "WARNING: EXTERNAL EMAIL",
    "ATTENTION : ce courriel provient d'un expéditeur externe.",
    "ΠΡΟΣΟΧΗ: Το μήνυμα προέρχεται από αποστολέα εκτός του οργανισμού.",
    "Huomio! Viesti tuli organisaation ulkopuolelta.",
    "[This sender seldom writes to you. See https://help.example/sender ]",
    "FYI\n\n______________\nFrom: P <tsunami@provider.example>\nSent: 10 March 2030 14:26\n"
    "Subject: TSUNAMI MESSAGE NUMBER 001",
    "Gönderen: tsunami@provider.example\nKonu: TSUNAMI WATCH\nTarih: 10.03.2030 14:26",
    "Le 10 mars 2030 à 14:26, Tsunami <tsunami@provider.example> a écrit :",
]
BELOW = [
    "",
    "_________________\nTsunami mailing list\nhttps://lists.example/tsunami",
    "-- \nThe duty seismologist\nTsunami Warning Centre, Athens, Greece",
    "This message is confidential. If you are not the correct recipient, delete it.",
]
UNKNOWN = "Tämä viesti on luottamuksellinen."
GAPS = ["\n", "\n\n"]


@pytest.mark.parametrize("heading", ["", f"{HEADING}\n"])
@pytest.mark.parametrize("gap", GAPS)
def test_only_the_bulletin_is_passed_on(heading, gap):
    for text, footers in ((TEXT, [*BELOW, UNKNOWN]), (OPEN_ENDED, BELOW)):
        for above in ABOVE:
            for below in footers:
                wrapped = gap.join([above, heading + text.rstrip(), below])
                assert bulletins(wrapped) == [heading + text]


def test_quotation_marks_are_taken_off():
    quoted = "".join(f"> {line}".rstrip() + "\n" for line in TEXT.splitlines())
    assert bulletins(f"{ABOVE[-1]}\n{quoted}") == [TEXT]


@pytest.mark.parametrize(
    "note",
    [
        "... THIS IS AN EXERCISE ...",
        "Ceci est un exercice.",
        "Correction: see the magnitude. Questions by mail.",
        "Anche per Malta.",
        "RIGUARDA ANCHE LA SICILIA",
    ],
)
def test_what_may_be_the_providers_word_is_kept(note):
    assert bulletins(f"{ABOVE[1]}\n\n{note}\n{TEXT}") == [f"{note}\n{TEXT}"]
    assert bulletins(f"{note}\n{HEADING}\n{TEXT}") == [f"{HEADING}\n{note}\n{TEXT}"]
    assert bulletins(f"{TEXT}{note}\n{BELOW[1]}") == [f"{TEXT}{note}\n"]


def test_without_a_bound_more_is_passed_on():
    assert bulletins(f"{OPEN_ENDED}\n{UNKNOWN}\n") == [f"{OPEN_ENDED}\n{UNKNOWN}\n"]
    short = f"{ABOVE[1]}\nLeave the harbour.\n{BELOW[1]}"
    assert bulletins(short) == [short]


def test_a_reply_that_quotes_the_last_bulletin_is_two():
    assert bulletins(f"{message(2)}\n{ABOVE[-2]}\n\n{TEXT}") == [message(2), TEXT]


def test_no_published_bulletin_loses_a_word():
    for path in sorted(needs.shared("bulletins").glob("*/*.txt")):
        text = decode(path.read_bytes())[0].replace("\x01", "").replace("\x03", "")
        heading, body = unwrap(text)
        for wrapped in (text, f"{ABOVE[3]}\n{text}\n{BELOW[1]}"):
            [found] = bulletins(wrapped)
            assert "".join(body.rstrip("-\n ").split()) in "".join(found.split()), path.name
            assert unwrap(found)[0] == heading, path.name


SENTENCES = st.lists(
    st.sampled_from(
        [
            "NO THREAT TO GREECE.",
            "THREAT TO GREECE.",
            "Leave the harbour now.",
            "Stay where you are.",
            "THIS IS CONFIDENTIAL.",
            "Write to the mailing list at duty@provider.example.",
            "-- ",
            "__________",
            "",
        ]
    ),
    max_size=4,
)
WRAPPING = st.tuples(st.sampled_from(ABOVE), st.sampled_from(GAPS), st.sampled_from(BELOW))


@given(st.lists(st.tuples(st.integers(1, 2), SENTENCES, WRAPPING), min_size=2, max_size=2))
def test_no_wrapping_makes_two_different_bulletins_equal(pair):
    words, copies = [], []
    for number, sentences, (above, gap, below) in pair:
        top = f"TSUNAMI MESSAGE NUMBER {number}\nEXAMPLE CENTRE\nISSUED AT 1425Z 10 MAR 2030"
        text = "\n".join([top, *sentences, "END OF MESSAGE"])
        words.append("".join(text.split()))
        copies.append(copy_of(gap.join([above, text, below]).encode()))
    assert says_no_more(*copies, dated=True) == (words[0] == words[1])


@given(WRAPPING, WRAPPING, st.sampled_from(["NO ", "END OF "]), st.booleans())
def test_nor_two_texts_without_bounds(one, other, word, after):
    text = "TSUNAMI WARNING FOR GREECE"
    old = f"{text} IS CANCELLED" if after else word + text
    new, old = (copy_of(g.join([a, t, b]).encode()) for (a, g, b), t in ((one, text), (other, old)))
    assert not says_no_more(new, old, dated=False)
