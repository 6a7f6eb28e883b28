"""What relayd adds to a fax's text: a label, notes, and the pages of a received fax."""

from dataclasses import replace
from io import BytesIO

import pytest
from PIL import Image, ImageDraw

from relayd.channels.base import Attachment
from relayd.channels.fax import forwarding
from relayd.channels.fax.channel import FaxChannel
from relayd.channels.fax.document import A4_ROWS, WIDTH, Y_DPI, to_tiff
from tests.channels.fax.modem.kit import page
from tests.channels.fax.samples import CENTRE, ROW, pixels
from tests.channels.fax.test_channel import message, settings
from tests.channels.fax.test_pages import bands, ink

GREEK = "Απομακρυνθείτε από την ακτή."


@pytest.fixture(scope="module")
def channel():
    return FaxChannel(settings(), CENTRE)


def forwarded(tiff, text="FAX FROM +12025550111\n", **changes):
    fax = Attachment("fax.tif", "image/tiff", tiff)
    return replace(message(text), attachments=(fax,), notice=True, **changes)


def tiff_of(image, dpi):
    file = BytesIO()
    image.save(file, "TIFF", compression="group4", dpi=dpi)
    return file.getvalue()


def inked_rows(*pages):
    data = b"".join(each.tobytes("raw", "1;I") for each in pages)
    rows = (data[at : at + WIDTH // 8] for at in range(0, len(data), WIDTH // 8))
    return b"".join(row for row in rows if any(row))


@pytest.mark.parametrize("label", ["CORRECTION", "AMENDMENT", "RETRACTION"])
def test_the_label_heads_every_page_in_large_type(channel, label):
    labelled = replace(message(ROW * 150), label=label)
    pages = channel.render(labelled).pages(A4_ROWS)
    assert [bands(each)[0] / Y_DPI * 25.4 > 7 for each in pages] == [True, True]
    assert channel.preview(labelled).startswith(f"*** {label} ***\n")


def test_notes_stand_between_rules_above_the_text_and_keep_their_script(channel):
    noted = replace(message(ROW), notes=(GREEK, "Second note."))
    rule = "_" * 91
    assert channel.preview(noted) == f"{rule}\n{GREEK}\n\nSecond note.\n{rule}\n\n{ROW}"
    (paper,) = channel.render(noted).pages(None)
    greek = FaxChannel(settings(ascii=False), CENTRE).render(noted)
    assert pixels([paper]) == pixels(greek.pages(None))
    assert [height == 2 for height in bands(paper)[-6:]] == [True, False, False, True, False, False]
    assert "lacks 津" in channel.warnings(replace(noted, notes=("津",)))[0]


@pytest.mark.parametrize("rows", [None, A4_ROWS])
def test_full_received_pages_go_on_page_for_page_without_a_cover_sheet(channel, rows):
    received = [page(A4_ROWS, seed, marks=300) for seed in range(3)]
    pages = channel.render(forwarded(to_tiff(received))).pages(rows)
    assert len(pages) == 3
    for sent, original in zip(pages, received, strict=True):
        assert sent.height <= (rows or 2000)
        assert inked_rows(original) in inked_rows(sent)


def test_a_scan_without_one_blank_row_still_takes_one_page(channel):
    scan = page(A4_ROWS, marks=300)
    ImageDraw.Draw(scan).line((5, 0, 5, A4_ROWS), fill=0)
    (sent,) = channel.render(forwarded(to_tiff([scan]))).pages(A4_ROWS)
    assert sent.height <= A4_ROWS


def test_a_page_too_long_for_the_receiver_is_cut_and_loses_nothing():
    long = page(3000, marks=600)
    pieces = forwarding.pieces(long, 1000)
    assert max(piece.height for piece in pieces) <= 1000
    assert inked_rows(*pieces) == inked_rows(long)


@pytest.mark.parametrize(
    ("width", "dpi"),
    [(1728, (204, 196)), (1728, (204, 391)), (2432, (204, 98)), (2480, (300, 300))],
)
def test_other_resolutions_keep_their_proportions_and_their_thin_lines(width, dpi):
    image = Image.new("1", (width, 3 * dpi[1]), 1)
    ImageDraw.Draw(image).rectangle((100, 11, 100 + 2 * dpi[0], 11 + 2 * dpi[1]), outline=0)
    (sent,), missing = forwarding.received_pages(forwarded(tiff_of(image, dpi)).attachments)
    left, top, right, bottom = ink(sent)
    assert (right - left) / 204 == pytest.approx((bottom - top) / 98, rel=0.04)
    assert (len(bands(sent)), sent.width, missing) == (1, WIDTH, [])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_what_cannot_be_sent_on_is_named_on_the_page(channel):
    many = forwarded(to_tiff([page(10)] * 21))
    pages, (note,) = forwarding.received_pages(many.attachments)
    assert (len(pages), note[:32]) == (20, "ONLY 20 OF THE 21 RECEIVED PAGES")
    damaged = forwarded(b"II*\0 not a fax")
    _, notes = forwarding.received_pages(damaged.attachments)
    said = replace(damaged, attachments=(), notes=tuple(notes))
    assert "ARE MISSING" in notes[0]
    assert pixels(channel.render(damaged).pages(None)) == pixels(channel.render(said).pages(None))
