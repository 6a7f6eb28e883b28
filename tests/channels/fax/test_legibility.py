"""tesseract reads the pages."""

import os
import re
import subprocess
from difflib import SequenceMatcher
from io import BytesIO

import pytest
from PIL import Image, ImageFilter

from relayd.bulletin.model import Mode
from relayd.bulletin.parse import parse
from relayd.channels.fax.document import A4_ROWS, to_tiff
from relayd.channels.fax.pages import TOP_MARGIN
from tests.channels.fax.samples import CENTRE, NOW, STATION, document
from tests.lab import needs

pytestmark = pytest.mark.peer

RULE = "\0"
NOTICE = "A COMPLETE PAGE ENDS WITH: END OF PAGE"


def read(page):
    """The header cropped, rows doubled, and blurred by a pixel as a printer would."""
    grey = page.crop((0, TOP_MARGIN, page.width, page.height)).convert("L")
    square = grey.resize((grey.width, grey.height * 2), Image.Resampling.NEAREST)
    png = BytesIO()
    square.filter(ImageFilter.GaussianBlur(1)).save(png, "PNG")
    return subprocess.run(
        [needs.program("tesseract"), "-", "-", "--psm", "6"],
        input=png.getvalue(),
        env=os.environ | {"OMP_THREAD_LIMIT": "1"},
        capture_output=True,
        check=True,
    ).stdout.decode()


def differences(sent, seen):
    opcodes = SequenceMatcher(None, sent, seen, autojunk=False).get_opcodes()
    return [(sent[a:b], seen[c:d]) for tag, a, b, c, d in opcodes if tag != "equal"]


def accuracy(sent, seen):
    """The shares of characters and of digits that were read right, white space and rules aside."""
    sent = re.sub(r"(?m)^[-=*_ ]*[-=*_]{5}[-=*_ ]*$", RULE, sent)
    errors = [
        error
        for words, read_as in differences(sent.split(), seen.split())
        if set(words) != {RULE}
        for error in differences("".join(words).replace(RULE, ""), "".join(read_as))
    ]
    wrong = sum(max(map(len, error)) for error in errors)
    wrong_digits = sum(character.isdigit() for lost, _ in errors for character in lost)
    characters = "".join(sent.replace(RULE, "").split())
    return 1 - wrong / len(characters), 1 - wrong_digits / sum(map(str.isdigit, characters))


def legibility(text, page):
    head = f"FROM {CENTRE} {STATION} 2031-03-04 05:06 UTC PAGE 1 OF 1\n{NOTICE}\n"
    return accuracy(f"{head}{text}\nEND OF PAGE 1 OF 1", read(page))


@pytest.mark.parametrize(
    ("name", "most_bytes"), [("ingv-2018-5-ongoing", 44_000), ("ipma-exercise-6-end", 20_000)]
)
def test_a_real_bulletin_is_legible_and_short_on_the_line(name, most_bytes):
    """The benchmark `fax_legibility` reads all the samples."""
    text = parse(needs.shared(f"bulletins/neam/{name}.txt").read_bytes(), NOW).ascii
    (page,) = document(text).pages(None)
    characters, digits = legibility(text, page)
    assert characters >= 0.99
    assert digits >= 0.995
    assert len(to_tiff([page])) < most_bytes


def second_page(mode):
    return document("SEA LEVEL\n" * 105, mode).pages(A4_ROWS)[1]


def test_a_later_page_names_the_sender_the_time_and_its_number():
    head = f"FROM {CENTRE} {STATION} 2031-03-04 05:06 UTC PAGE 2 OF 2"
    lines = [line for line in read(second_page(Mode.TEST)).splitlines() if line.strip()]
    assert lines[lines.index(head) + 1] == NOTICE
    assert lines[-1] == "END OF PAGE 2 OF 2"


@pytest.mark.parametrize("mode", [Mode.EXERCISE, Mode.TEST])
def test_a_later_page_names_the_drill(mode):
    last = second_page(mode)
    # Among small print, tesseract takes the large type for a picture.
    banner = last.crop((0, 0, last.width, TOP_MARGIN + 37))
    assert read(banner.resize((banner.width * 2 // 3, banner.height))).strip() == mode.upper()
