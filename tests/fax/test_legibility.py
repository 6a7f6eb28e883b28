"""tesseract reads the pages."""

import os
import subprocess
from difflib import SequenceMatcher
from io import BytesIO

import pytest
from PIL import Image, ImageFilter

from relayd.bulletin.model import Mode
from relayd.bulletin.parse import parse
from relayd.channels.fax.document import A4_ROWS
from relayd.channels.fax.export import to_tiff
from relayd.channels.fax.pages import TOP_MARGIN
from tests.fax.samples import CENTRE, NOW, STATION, document
from tests.lab import needs

pytestmark = pytest.mark.peer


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
    """The shares of characters and of digits that were read right, white space aside."""
    errors = [
        error
        for words in differences(sent.split(), seen.split())
        for error in differences(*map("".join, words))
    ]
    wrong = sum(max(map(len, error)) for error in errors)
    wrong_digits = sum(character.isdigit() for lost, _ in errors for character in lost)
    return 1 - wrong / len("".join(sent.split())), 1 - wrong_digits / sum(map(str.isdigit, sent))


@pytest.mark.parametrize(
    ("name", "most_bytes"), [("ingv-2018-5-ongoing", 48_000), ("ipma-exercise-6-end", 21_000)]
)
def test_a_real_bulletin_is_legible_and_short_on_the_line(name, most_bytes):
    raw = needs.shared(f"bulletins/neam/{name}.txt").read_bytes()
    text = parse(raw, NOW).ascii
    (page,) = document(text).pages(None)
    head = f"FROM {CENTRE} {STATION} 2031-03-04 05:06 UTC PAGE 1 OF 1\n"
    head += 'A COMPLETE PAGE ENDS WITH "END OF PAGE"\n'
    characters, digits = accuracy(head + text + "END OF PAGE 1 OF 1", read(page))
    print(f"{characters:.2%} of characters, {digits:.2%} of digits, {len(to_tiff([page]))} bytes")
    assert characters >= 0.99
    assert digits >= 0.995
    assert len(to_tiff([page])) < most_bytes


def second_page(mode):
    return document("SEA LEVEL\n" * 105, mode).pages(A4_ROWS)[1]


def test_a_later_page_names_the_sender_the_time_and_its_number():
    head = f"FROM {CENTRE} {STATION} 2031-03-04 05:06 UTC PAGE 2 OF 2"
    assert head in read(second_page(Mode.TEST))


@pytest.mark.parametrize("mode", [Mode.EXERCISE, Mode.TEST])
def test_a_later_page_names_the_drill(mode):
    last = second_page(mode)
    # Among small print, tesseract takes the large type for a picture.
    banner = last.crop((0, 0, last.width, TOP_MARGIN + 37))
    assert read(banner.resize((banner.width * 2 // 3, banner.height))).strip() == mode.upper()
