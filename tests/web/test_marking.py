"""The page on which an officer marks a fax, in Chromium."""

import pytest

from tests.relay.greece import greece
from tests.web.browser import console, expect, is_sent
from tests.web.test_night import inspect

pytestmark = pytest.mark.peer

RHODES = "[data-place$=RHODES]"


async def confirm(page):
    await page.click("#send-marked")
    await page.fill("#confirm [name=word]", "REAL")
    await page.keyboard.press("Enter")


async def test_an_officer_reads_a_fax_marks_it_and_ends_it_by_the_next(tmp_path, monkeypatch):
    async with greece(tmp_path, monkeypatch) as x:
        id = await x.fax()
        async with console(x.centre, "ana", f"held?id={id}") as page:
            await page.wait_for_load_state()
            assert await page.evaluate("document.querySelector('#pages img').naturalWidth") == 1728
            await page.select_option(f"{RHODES} select", "watch")
            await page.fill(f"{RHODES} input", "soon")
            await expect(page.locator("#problem")).to_contain_text("like 14:50")
            await page.fill(f"{RHODES} input", "14:50")
            await expect(page.locator("#effect")).to_contain_text("Rhodes harbour office: fax")
            await expect(page.locator("#effect")).to_contain_text("6 addresses have had the pages")
            await inspect(page, "marking")
            await confirm(page)
            await is_sent(page)
            await expect(page.locator("#body")).to_contain_text("Rhodes harbour office")
            await inspect(page, "marked-event")
            first = (await x.get(f"held/{id}"))["bulletin"]

            await page.goto(f"{x.centre.url}held?id={await x.fax('+12025550199')}")
            await page.select_option(f"{RHODES} select", "end")
            await expect(page.locator("#problem")).to_contain_text("Choose the event")
            await page.check("[data-of=real] input")
            await expect(page.locator("#effect")).to_contain_text("not verified")
            await inspect(page, "marking-later")

            await x.post(f"bulletins/{first}/assess", levels={"Chania": "advisory"})
            await confirm(page)
            await expect(page.locator("#confirm-since")).to_contain_text("ASSESSMENT by ana")
            async with page.expect_navigation():
                await page.click("#confirm-on")
            await expect(page.locator(f"{RHODES} select")).to_have_value("end")
            await confirm(page)
            await is_sent(page)
        places = (await x.get(f"bulletins/{first}/event"))["places"]
        states = {each["point"]: (each["level"], each["state"]) for each in places}
        assert states["RHODES"] == ("watch", "ended") and states[None] == ("advisory", "in_effect")
