"""What is on the paper."""

import string
import struct
from io import BytesIO

import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageChops

from relayd.bulletin.model import Mode
from relayd.channels.fax import jbig
from relayd.channels.fax.document import (
    A4_ROWS,
    B4_ROWS,
    MAX_PAGES,
    MAX_TIFF_BYTES,
    WIDTH,
    X_DPI,
    Y_DPI,
    read_tiff,
    tiff_to_pdf,
    to_pdf,
    to_png,
    to_tiff,
)
from relayd.channels.fax.pages import LONGEST_PAGE, MAX_LINES, TOP_MARGIN, Typesetter
from relayd.channels.fax.typeface import Typeface, printable
from relayd.errors import InputError
from tests.channels.fax.samples import NOW, ROW, document, pixels, tiff_pages

SIZES = ["small", "normal", "large"]
GREEK = "ΑΆΕΈΗΉΙΊΪΟΌΥΎΩΏαάεέηήιίϊΐοόυύωώσς"
TURKISH_AND_ITALIAN = "CÇGĞIİOÖSŞUÜcçgğiıoösşuüAÀEÈÉaàeèé"


def ink(page):
    return ImageChops.invert(page.convert("L")).getbbox()


def bands(page):
    """The heights of the inked strips of a page, from the top."""
    rows = ImageChops.invert(page.convert("L")).getprojection()[1]
    return [len(band) for band in "".join(map(str, rows)).split("0") if band]


@pytest.mark.parametrize("size", SIZES)
def test_text_is_at_most_16_cm_wide_below_the_servers_header_and_trimmed(size):
    (page,) = document("W" * 300 + "\nEND\n\n\n\n", Mode.EXERCISE, size).pages(None)
    left, top, right, bottom = ink(page)
    assert (page.mode, page.width) == ("1", WIDTH)
    assert 150 < (right - left) / X_DPI * 25.4 <= 160
    assert top >= TOP_MARGIN
    assert page.height - bottom < 10


def test_capitals_are_2_mm_high_with_a_smaller_and_a_larger_setting():
    small, normal, large = (bands(document("HE", size=s).pages(None)[0])[-2] for s in SIZES)
    assert small < 2 / 25.4 * Y_DPI <= normal < large


@pytest.mark.parametrize("rows", [A4_ROWS, B4_ROWS, None])
@pytest.mark.parametrize("mode", Mode)
def test_every_line_is_on_a_page_that_fits_and_a_drill_says_so_on_each(mode, rows):
    pages = document("HE\nHE\n\n" * 150, mode).pages(rows)
    assert len(pages) > 1
    assert all(page.height <= (rows or LONGEST_PAGE) for page in pages)
    drill = mode is not Mode.REAL
    assert all((bands(page)[0] / Y_DPI * 25.4 > 7) == drill for page in pages)
    assert sum(len(bands(page)) - 3 - drill for page in pages) == 300


def test_a_receiver_that_takes_any_length_gets_one_page():
    fax = document(ROW * 150)
    assert (len(fax.pages(None)), len(fax.pages(A4_ROWS))) == (1, 2)


def test_a_short_text_is_set_once_for_every_receiver():
    fax = document()
    assert fax.pages(A4_ROWS) is fax.pages(None)


@pytest.mark.parametrize("cell", [(14, 7), (14, 8), (18, 11)])
@pytest.mark.parametrize(
    "alphabet", [string.printable[:95], GREEK, TURKISH_AND_ITALIAN], ids=["ascii", "el", "tr-it"]
)
def test_no_two_characters_look_the_same_and_only_the_space_is_blank(cell, alphabet):
    face = Typeface(*cell)
    assert printable(alphabet) == alphabet
    characters = set(alphabet + " ")
    assert len({face.line(character).tobytes() for character in characters}) == len(characters)


def test_what_the_font_lacks_is_transliterated():
    assert printable("津波 e\u0301\u200b\u00a0\ue000") == "JinBo é ?"


@given(st.text(max_size=200))
def test_any_text_can_be_set(text):
    (page,) = document(text).pages(None)
    assert (ink(page)[2] - ink(page)[0]) / X_DPI * 25.4 <= 160


def test_a_word_to_a_line_without_end_keeps_its_words_on_few_pages():
    lines = Typesetter("normal", "", "").lines("A\n" * (MAX_LINES + 1))
    assert len(lines) < 200
    assert " ".join(lines).split() == ["A"] * (MAX_LINES + 1)


def test_a_long_sender_is_wrapped_too():
    (page,) = Typesetter("large", "CENTRE " * 70, "").document(ROW, Mode.REAL, NOW).pages(None)
    assert (ink(page)[2] - ink(page)[0]) / X_DPI * 25.4 <= 160


def test_tiff_keeps_every_pixel_with_white_as_zero():
    pages = document(ROW * 150).pages(A4_ROWS)
    tiff = to_tiff(pages)
    assert pixels(tiff_pages(tiff)) == pixels(pages)
    with Image.open(BytesIO(tiff)) as image:
        assert (image.tag_v2[262], image.info["dpi"]) == (0, (X_DPI, Y_DPI))


def test_png_and_pdf_have_the_proportions_of_the_paper():
    pages = document(ROW * 150).pages(A4_ROWS)
    with Image.open(BytesIO(to_png(pages[0]))) as png:
        assert png.height / png.width == pytest.approx(296 / 215, abs=0.02)
    assert to_pdf(pages).count(b"/MediaBox [ 0 0 609.88") == 2
    assert tiff_to_pdf(to_tiff(pages)).count(b"/MediaBox [ 0 0 609.88") == 2


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "tiff",
    [
        lambda: b"",
        lambda: to_png(document().pages(None)[0]),
        lambda: to_tiff(document().pages(None))[:300],
        lambda: to_tiff([Image.new("1", (8, 8))] * (MAX_PAGES + 1)),
        lambda: to_tiff([Image.new("1", (7000, 7000))]),
        lambda: bytes(MAX_TIFF_BYTES + 1),
    ],
    ids=["empty", "png", "cut off", "many pages", "huge page", "huge file"],
)
def test_a_damaged_or_outsize_fax_is_refused_in_plain_words(tiff):
    with pytest.raises(InputError, match="on the fax server"):
        tiff_to_pdf(tiff())


@pytest.mark.skipif(not jbig.available(), reason="libjbig is not installed")
@pytest.mark.parametrize("share", [1, 0.6, 0.005])
def test_a_received_jbig_page_that_was_cut_keeps_its_rows_and_says_so(share):
    (page,) = document(ROW * 40).pages(None)
    data = jbig.encode(page)
    data = data[: int(len(data) * share)]
    tags = {256: WIDTH, 257: page.height, 259: 34661, 266: 2, 273: 8, 279: len(data)}
    directory = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
    tiff = struct.pack("<2sHI", b"II", 42, 8 + len(data)) + data
    tiff += struct.pack("<H", len(tags)) + directory + bytes(4)

    ((read, _),) = read_tiff(tiff)
    mark = Typeface(32, 22).line("THE REST OF THIS PAGE DID NOT ARRIVE")
    rows = read.height - (2 * mark.height if share < 1 else 0)
    assert rows / page.height == pytest.approx(share, abs=0.15)
    arrived, rest = (0, 0, WIDTH, rows), (0, rows, WIDTH, read.height)
    assert read.crop(arrived).tobytes() == page.crop(arrived).tobytes()
    assert read.crop(rest).histogram()[0] == (mark.histogram()[0] if share < 1 else 0)
