"""The route against HylaFAX itself. The calls are real, so they all run side by side."""

import asyncio
from datetime import timedelta

import pytest

from relayd import clock
from relayd.bulletin.model import Mode
from relayd.channels.base import Verdict
from relayd.channels.fax.document import A4_ROWS, tiff_to_pdf, to_tiff
from relayd.channels.fax.hylafax import Timeouts
from relayd.channels.fax.pages import TOP_MARGIN
from relayd.net.hfaxd import connect
from tests.channels.fax.samples import ROW, document, job, pixels, route, server, tiff_pages, until
from tests.channels.fax.scripted_modem import scripted_modem
from tests.lab.hylafax import RECEIVER_ID, hylafax
from tests.lab.softmodems import softmodems

pytestmark = pytest.mark.peer


def queue_files(fax_server, queue):
    return [path.read_text() for path in sorted((fax_server.spool / queue).glob("q*"))]


async def test_pages_arrive_pixel_for_pixel_also_across_a_restart():
    one_page, two_pages = document(mode=Mode.TEST), document(ROW + ".\n" * 110)
    with (
        softmodems(2) as modems,
        hylafax([modems / "a0", modems / "a1"], [modems / "b0", modems / "b1"]) as real,
    ):
        before = route(real.port, lines=2, username="secure", password="secret")
        after = route(real.port, lines=2, username="secure", password="secret")
        assert (await before.probe()).detail == "logged in; 4 of 4 modems answer"
        started = clock.now()
        whole = asyncio.create_task(before.send(two_pages, job(1)))
        cut = asyncio.create_task(before.send(one_page, job(2)))

        # relayd dies while both calls are up.
        await until(lambda: len(real.received()) == 2)
        cut.cancel()
        async with connect(server(real.port)) as client:
            assert not any(fax.complete for fax in await client.received())
        outcomes = await asyncio.gather(whole, after.resume(job(2)))

        for outcome, pages in zip(outcomes, (2, 1), strict=True):
            assert outcome.verdict is Verdict.ACCEPTED, outcome
            assert outcome.facts == {
                "remote_id": RECEIVER_ID,
                "rate": 14400,
                "pages": pages,
                "coding": "MMR",
                "ecm": True,
            }
            assert started < outcome.at < clock.now()
        late = await after.resume(job(1))
        assert late.verdict is Verdict.ACCEPTED
        assert outcomes[0].at - timedelta(seconds=1) <= late.at <= clock.now()
        assert (await after.resume(job(3))).verdict is Verdict.NO_ROOM

        faxes = []
        while not (faxes and all(fax.complete for fax in faxes)):
            await asyncio.sleep(0.2)
            async with connect(server(real.port)) as client:
                faxes = sorted(await client.received(), key=lambda fax: fax.pages)
                tiffs = [await client.fetch(fax.name) for fax in faxes]

    assert [(fax.sender, fax.pages) for fax in faxes] == [("+15550100", 1), ("+15550100", 2)]
    for tiff, sent in zip(tiffs, (one_page, two_pages), strict=True):
        assert pixels(tiff_pages(tiff), TOP_MARGIN) == pixels(sent.pages(A4_ROWS), TOP_MARGIN)
        assert tiff_to_pdf(tiff).startswith(b"%PDF")


async def test_numbers_are_dialled_once_in_our_order_and_only_placed_calls_count():
    results = {
        "0012025550103": "BUSY",
        "0012025550101": "NO DIALTONE",
        "0012025550102": "NO ANSWER",
    }
    with scripted_modem(results) as (modem, dialled), hylafax([modem]) as real:
        fax, page = route(real.port, Timeouts(modem=100), lines=3), document()
        outcomes = await asyncio.gather(*(fax.send(page, job(n)) for n in (3, 1, 2)))
        assert not queue_files(real, "sendq")
    assert dialled == list(results)
    assert [(outcome.verdict, outcome.detail.partition(": ")[2]) for outcome in outcomes] == [
        (Verdict.TRY_LATER, "Busy signal detected"),
        (Verdict.ROUTE_DOWN, "No local dialtone"),
        (Verdict.TRY_LATER, "No answer from remote"),
    ]


async def test_a_server_without_modems_gives_its_jobs_back():
    with hylafax() as real:
        idle = route(real.port, Timeouts(modem=1), lines=4)
        outcomes = await asyncio.gather(*(idle.send(document(), job(n)) for n in range(4)))
        assert {outcome.verdict for outcome in outcomes} == {Verdict.ROUTE_DOWN}
        assert not queue_files(real, "sendq")
        assert len(queue_files(real, "doneq")) == 4
        assert (await idle.resume(job(0))).verdict is Verdict.ROUTE_DOWN

        # relayd dies between making a job and submitting it.
        async with connect(server(real.port)) as client:
            await client.prepare(to_tiff(document().pages(None)), "1", job(9).attempt, 'a "b" \\')
            assert (await idle.resume(job(9))).verdict is Verdict.NO_ROOM

        wrong = await route(real.port, username="secure", password='not "it" \\').probe()
        assert wrong.verdict is Verdict.ROUTE_DOWN
        assert wrong.detail == "the login as secure was refused (530); check the password"
