"""Published series, replayed in their order of arrival and shuffled."""

import asyncio
import random
import re
from datetime import UTC, datetime
from itertools import combinations

import pytest

from tests.harness import EPOCH, fax, on_virtual_clock, rig
from tests.lab import needs

COUNTRIES = ["Chile", "Papua New Guinea", "Fiji", "Hawaii", "Greece", "Portugal", "France"]
ROSTER = [fax(name, 10 + n) for n, name in enumerate(COUNTRIES)]
# Each night's files by the start of their names, and how many events it makes.
NIGHTS = {
    "ptwc/20150329|ptwc/20150330-0[0-2]": {1},
    "ptwc/20150330-0[89]": {2},
    "ptwc/20150505": {1},
    "ptwc/20150507-0": {1},
    "ptwc/20150916|ptwc/20150917": {1, 2},  # the first Hawaii message gave a wrong earthquake
    "neam/cenalt-exercise": {1},
    "neam/ipma-exercise": {1},
}


def product(path):
    """Independently of relayd's reading: the PTWC's headings tell its Hawaii series apart."""
    return "HW" in path.stem


def number(path):
    return int(re.search(r"NUMBER +(\d+)", path.read_text(errors="replace"))[1])


@pytest.mark.parametrize("seed", [None, 1])
@pytest.mark.parametrize(("night", "earthquakes"), NIGHTS.items())
@on_virtual_clock
async def test_no_product_supersedes_another_and_nothing_old_follows_new(
    tmp_path, night, earthquakes, seed
):
    folder = needs.shared("bulletins")
    paths = sorted(
        p for p in folder.glob("*/*.txt") if re.match(night, f"{p.parent.name}/{p.name}")
    )
    if seed:
        random.Random(seed).shuffle(paths)
    async with rig(tmp_path, ROSTER) as r:
        r.clock_offset = datetime(2015, 10, 1, tzinfo=UTC) - EPOCH
        files = {}
        for path in paths:
            files[await r.send(path.read_text(errors="replace"), channels=("fax",))] = path
            await asyncio.sleep(30)
        await r.settle()
        events = {id: (await r.entry(id)).event_id for id in files}
        for id, path in files.items():
            for delivery in (await r.deliveries(id)).values():
                if delivery.state == "superseded":
                    later = files[delivery.detail.split()[-1]]
                    assert product(later) == product(path) and number(later) >= number(path)
        last = await r.event()
    # The second Hawaii message has a far epicentre, and only the first Pacific one has its origin
    # time. If it comes before that one, nothing shows that it is no other earthquake.
    counted = (id for id in files if not (seed and files[id].stem == "20150916-231302-WEHW40"))
    assert len({events[id] for id in counted}) in earthquakes
    for contact in ROSTER:
        for old, new in combinations((each.id for each in r.received(contact.address)), 2):
            if events[old] == events[new] and product(files[old]) == product(files[new]):
                assert number(files[old]) <= number(files[new])
    if "20150916" not in night:  # its final message is not among the samples
        assert not last["open"]
