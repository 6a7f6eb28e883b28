"""Messages, documents and routes for the fax tests."""

import asyncio
import struct
import subprocess
from datetime import UTC, datetime
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image, ImageSequence

from relayd import clock
from relayd.bulletin.model import Mode
from relayd.bulletin.parse import parse
from relayd.channels.base import Job
from relayd.channels.fax.hylafax import HylafaxRoute
from relayd.channels.fax.numbers import DialPlan
from relayd.channels.fax.pages import Typesetter
from relayd.channels.fax.settings import FaxServerSettings
from tests.lab import needs

_JBIG_TAG = struct.pack("=HHIH", 259, 3, 1, 34661)
NOW = datetime(2031, 3, 4, 5, 6, tzinfo=UTC)
CENTRE, STATION = "EXAMPLE WARNING CENTRE", "+12025550100"
ROW = "ATLANTIS - NORTH QUAY 12.34N 56.78E 0509Z 04 MAR WATCH\n"


def document(text=ROW, mode=Mode.REAL, size="normal"):
    return Typesetter(size, CENTRE, STATION).document(text, mode, NOW)


def sent_pages(file, status, rows):
    """The pages of a file that CENTRE has sent, given its `status --json`."""
    accepted = datetime.fromisoformat(status["accepted_at"])
    bulletin = parse(file.read_bytes(), accepted)
    typesetter = Typesetter("normal", CENTRE, STATION)
    return typesetter.document(bulletin.ascii, bulletin.mode, accepted).pages(rows)


def job(number=1):
    return Job(f"d{number}", f"d{number}.1", f"+1202555{100 + number:04}", started=clock.now())


def server(port, **keys):
    return FaxServerSettings(host="127.0.0.1", port=port, **keys)


def route(port, patience=None, **keys):
    return HylafaxRoute(server(port, **keys), STATION, DialPlan("", "00", None), patience)


def tiff_pages(tiff):
    if _JBIG_TAG in tiff:  # which Pillow cannot read; libtiff's tools can
        with TemporaryDirectory() as folder:
            coded, plain = Path(folder, "jbig.tif"), Path(folder, "plain.tif")
            coded.write_bytes(tiff)
            subprocess.run([needs.program("tiffcp"), "-c", "g4", coded, plain], check=True)
            tiff = plain.read_bytes()
    with Image.open(BytesIO(tiff)) as image:
        return [page.convert("1") for page in ImageSequence.Iterator(image)]


def pixels(pages, top=0):
    return [page.crop((0, top, page.width, page.height)).tobytes() for page in pages]


async def until(condition):
    async with asyncio.timeout(90):
        while not condition():
            await asyncio.sleep(0.01)
