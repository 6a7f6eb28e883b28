"""Real calls to efax, HylaFAX and spandsp, and efax as the judge of our Class 2 stub."""

import asyncio
import threading
import time
from collections import Counter
from contextlib import ExitStack

import pytest

from relayd.channels.base import Verdict
from relayd.channels.fax.document import read_tiff
from relayd.channels.fax.modem.hdlc import Hdlc
from relayd.channels.fax.stubs.modem import Behaviour, Fault, Step, modem_stub
from relayd.stubs.phones import Phones
from tests.channels.fax.modem.kit import JOB, NUMBER, document, page, pixels, pixels_in, route_to
from tests.channels.fax.modem.ser2net import ser2net
from tests.lab import needs, t38
from tests.lab.efax import OLD_MACHINE, STATION_ID, efax_receiver, until_ready
from tests.lab.hylafax import OFFER_JBIG, hylafax
from tests.lab.softmodems import softmodems

pytestmark = [
    pytest.mark.peer,
    pytest.mark.filterwarnings("ignore::DeprecationWarning:serial.rfc2217"),
]


@pytest.fixture
def noise(monkeypatch):
    """Spoils fast transmissions, which the softmodems' perfect line never does.

    Maps a line's name to the transmissions to spoil; its first training is number 0.
    """
    spoiled, sent, send = {}, Counter(), Hdlc.send

    def noisy_send(link, data, modulation, rate):
        line = threading.current_thread().name.split()[-1].partition("_")[0]
        if sent[line] in spoiled.get(line, ()):
            data = bytearray(data)
            start, end = (rate // 40 + 20, len(data) // 2) if any(data) else (0, len(data))
            for place in range(start, end, 7):
                data[place] ^= 0x24
        sent[line] += 1
        send(link, bytes(data), modulation, rate)

    monkeypatch.setattr(Hdlc, "send", noisy_send)
    return spoiled


async def call(device, locks, fax, **settings):
    async with route_to(device, locks, **settings) as route:
        outcome = await route.send(fax, JOB)
        assert outcome.verdict is Verdict.ACCEPTED, outcome
        assert (await route.probe()).verdict is Verdict.ACCEPTED
    assert outcome.facts["remote_id"] == STATION_ID
    return outcome.facts["coding"], outcome.facts["rate"], outcome.facts["pages"]


async def hold_up_the_loop():
    await asyncio.sleep(4)
    time.sleep(12)  # through the whole handshake of every call


async def test_pages_reach_efax_hylafax_and_spandsp_pixel_for_pixel(tmp_path, noise):
    """All calls run at once, since each takes its real time."""
    to_efax = [  # its capabilities, the pages, our settings, and what the call should use
        (None, [page(200, 1), page(60, 2)], {}, ("MH", 14400, 2)),
        (OLD_MACHINE, [page(200, 3)], {}, ("MH", 9600, 1)),
        (None, [page(40, 4)], {"max_rate": 4800}, ("MH", 4800, 1)),
        (None, [page(300, 5, marks=2500)], {}, ("MH", 14400, 1)),  # through ser2net
    ]
    to_hylafax = [
        ([page(1300, 6, marks=500)], {}, ("MMR", 14400, 1)),
        ([page(60, 7), page(61, 8), page(62, 9)], {}, ("MMR", 14400, 3)),
        ([page(200, 10), page(63, 11)], {"ecm": False}, ("MR", 14400, 2)),
        ([page(64, 12)], {"max_rate": 12000}, ("MMR", 12000, 1)),
        ([page(65, 13)], {"max_rate": 7200}, ("MMR", 7200, 1)),
        ([page(20, 14)], {"max_rate": 2400, "ecm": False}, ("MR", 2400, 1)),
        ([page(66, 15)], {"name": "FTT"}, ("MMR", 12000, 1)),
        ([page(200, 16)], {"name": "RTN", "ecm": False}, ("MR", 12000, 1)),
        ([page(200, 17)], {"name": "PPR"}, ("MMR", 14400, 1)),
        ([page(200, 18)], {"name": "CTC"}, ("MMR", 12000, 1)),
    ]
    # This receiver offers JBIG. These calls use it, and the others are told not to.
    to_hylafax = [(pages, keys | {"jbig": False}, used) for pages, keys, used in to_hylafax] + [
        ([page(1300, 19, marks=500), page(67, 20)], {}, ("JBIG", 14400, 2)),
        ([page(200, 21)], {"name": "JBIG"}, ("JBIG", 14400, 1)),
    ]
    noise |= {"JBIG": [1]} | {"FTT": [0], "RTN": [1], "PPR": [1], "CTC": [1, 2, 3, 4]}
    calls = [row[1:] for row in to_efax] + to_hylafax
    with ExitStack() as stack:
        modems = stack.enter_context(softmodems(len(calls)))
        near = [modems / f"a{i}" for i in range(len(calls))]
        far = [modems / f"b{i}" for i in range(len(calls))]
        receivers = [
            stack.enter_context(efax_receiver(device, row[0], wait=False))
            for device, row in zip(far, to_efax, strict=False)
        ]
        keep_no_bad_page = f"BadPageHandlingMethod: RTN\n{OFFER_JBIG}"
        server = stack.enter_context(
            hylafax(receive=far[len(to_efax) :], receive_conf=keep_no_bad_page)
        )
        near[3] = stack.enter_context(ser2net(near[3]))
        for receiver in receivers:
            until_ready(receiver)

        program = t38.build(tmp_path)
        gateways = [
            stack.enter_context(t38.t38_gateway(program, tmp_path / f"{ecm}.tif", ecm=ecm))
            for ecm in (True, False)
        ]
        over_t38 = [page(300, 22), page(68, 23)]

        *used, with_ecm, without_ecm, _ = await asyncio.gather(
            *(
                call(device, tmp_path, document(*pages), **settings)
                for device, (pages, settings, _) in zip(near, calls, strict=True)
            ),
            *(call(each.device, tmp_path, document(*over_t38)) for each in gateways),
            hold_up_the_loop(),
        )

        assert used == [expected for *_, expected in calls]
        for receiver, (_, pages, _, _) in zip(receivers, to_efax, strict=True):
            assert pixels(receiver.pages()) == pixels(pages), receiver.log
            assert "+12025550100" in receiver.log
        received = sorted(pixels_in(path) for path in server.received())
        assert received == sorted(pixels(pages) for pages, _, _ in to_hylafax)
        ours = [[page for page, _ in read_tiff(path.read_bytes())] for path in server.received()]
        assert sorted(map(pixels, ours)) == received  # relayd reads a received JBIG fax too

        assert (with_ecm, without_ecm) == (("MMR", 14400, 2), ("MR", 14400, 2))
        assert [each.result() for each in gateways] == [(0, 2, 14400, 1), (0, 2, 14400, 0)]
        assert [pixels_in(each.tiff) for each in gateways] == [pixels(over_t38)] * 2


@pytest.mark.parametrize(("fax_class", "option"), [("2", "-o2"), ("2.0", "-o0")])
async def test_efax_sends_through_our_class_2_stub(tmp_path, fax_class, option):
    pages = [page(80, 1), page(90, 2)]
    files = [tmp_path / "1.tif", tmp_path / "2.tif"]
    for image, path in zip(pages, files, strict=True):
        image.save(path, dpi=(204, 98))
    behaviour = Behaviour(classes=f"0,{fax_class}", rate=9600, faults={Step.PAGE: [Fault.RTN]})
    behaviour.page_seconds = 1.1  # efax divides by the whole seconds that a page took
    async with modem_stub(tmp_path, Phones(call_seconds=0), behaviour) as device:
        efax = await asyncio.create_subprocess_exec(
            *[needs.program("efax"), "-d", device, option, "-v", "ewinc", "-h", " "],
            *["-t", NUMBER, *files],
            stderr=asyncio.subprocess.PIPE,
        )
        _, log = await efax.communicate()

    assert efax.returncode == 0, log.decode()
    assert NUMBER in log.decode().partition("remote ID")[2].splitlines()[0]
    assert list(behaviour.commands).count("+FDT") == 3  # the refused page went again
    assert "9600bps" in log.decode()
    foot = 60 * 1728 // 8  # efax writes its own line over the top rows
    received = pixels_in(tmp_path / f"{NUMBER}.tif")
    assert [bits[-foot:] for _, bits in received] == [bits[-foot:] for _, bits in pixels(pages)]
