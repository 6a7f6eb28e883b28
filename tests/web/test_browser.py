"""A duty officer at work, in real Chromium."""

import asyncio
import re

import pytest

from relayd import clock
from tests.web.browser import ask_to_send, console, expect, is_sent, say_real
from tests.web.centre import EXERCISE, REAL

pytestmark = pytest.mark.peer


async def test_the_habit_of_a_drill_sends_no_real_alert_and_a_mistake_is_retracted(centre):
    async with console(centre, "ana") as page:
        await page.keyboard.press("s")
        await page.wait_for_url(re.compile("/send"))
        await page.keyboard.insert_text(EXERCISE)
        await page.wait_for_selector("#title")
        pasted = clock.now()
        await ask_to_send(page)
        await page.keyboard.press("Enter")
        await is_sent(page)
        (drill,) = await centre.entries()
        assert (drill.mode, drill.actor) == ("exercise", "ana")
        assert drill.ts0 < pasted < drill.accepted_at

        # The page follows by itself.
        await page.keyboard.press("m")
        await page.click("#place-Italy button")
        await page.keyboard.type("Harbour master\n")
        await expect(page.locator("#place-Italy")).to_contain_text("acknowledged")
        await expect(page.locator("#events")).to_contain_text("Harbour master")

        saved = REAL.replace("IONIAN", "ΙΟΝΙΟ").replace("\n", "\r\n").encode("utf-16")
        await page.goto(centre.url + "send")
        await page.fill("[name=groups]", "Greece")
        await page.set_input_files("#file", {"name": "a.txt", "mimeType": "", "buffer": saved})
        await page.click("#tab-fax")
        await page.wait_for_selector("#sheets img")
        await page.reload()  # the draft survives
        await ask_to_send(page)
        await expect(page.locator("#confirm")).to_contain_text("Is it the right text?")
        await expect(page.locator("#confirm")).to_contain_text("Only to Greece")
        for key in ("Enter", "Control+Enter", "Space", "Enter"):
            await page.keyboard.press(key)
        await expect(page.locator("#confirm-go")).to_be_disabled()
        assert len(await centre.entries()) == 1
        await page.keyboard.type("real")
        await page.dblclick("#confirm-go")
        await is_sent(page)
        mistake, _ = await centre.entries()
        assert (mistake.mode, mistake.raw) == ("real", saved)

        await page.keyboard.press("m")
        await page.click("#retract")
        await page.wait_for_url(re.compile("retract="))
        await page.wait_for_selector("#title")
        await ask_to_send(page)
        await page.keyboard.press("Enter")  # habit does not stop a real alert either
        await expect(page.locator("#confirm-target")).to_contain_text("RETRACTION · REAL")
        assert len(await centre.entries()) == 2
        await page.keyboard.type("REAL\n")
        await is_sent(page)
    retraction = (await centre.entries())[0]
    assert (retraction.phase, retraction.event) == ("cancellation", mistake.event)
    before, after = await centre.queue.journal.read(
        lambda tx: [{d.address for d in tx.deliveries(e.id)} for e in (mistake, retraction)]
    )
    assert before == after
    assert len(after) == 3


async def test_a_second_person_a_lost_answer_and_a_lost_daemon(centre):
    await centre.serve(second_person=True)
    async with console(centre, "ana", "send") as page:
        await page.click("#compose summary")
        quake = {"origin": f"{clock.now():%H:%M}", "latitude": "36", "longitude": "15,5"}
        for name, value in (quake | {"depth": "10", "magnitude": "6,8"}).items():
            await page.fill(f"[name={name}]", value)
        await page.keyboard.press("Enter")
        await expect(page.locator("#preview")).to_contain_text("Mw 6.8")

        async def lose_the_answer(route):
            await route.fetch()
            await route.abort()

        await page.route("**/api/v1/bulletins", lose_the_answer, times=1)
        await ask_to_send(page)
        await expect(page.locator("#confirm")).to_contain_text("WATCH: no area is named")
        await say_real(page)
        await expect(page.locator("#confirm-error")).to_contain_text("Trying again is safe")
        await page.keyboard.press("Enter")
        await is_sent(page)
        (entry,) = await centre.entries()
        assert entry.actor == "ana, confirmed by Björn"

        await centre.stop()
        await expect(page.locator("#lost")).to_be_visible()
        await asyncio.gather(centre.serve(second_person=True), centre.hold("h", REAL))
        await expect(page.locator("#lost")).to_be_hidden()
        await page.click("#to-held")
        await page.wait_for_url(re.compile("/held"))
        await page.click("#release-all")
        await expect(page.locator("#confirm")).to_contain_text("To the whole roster")
        await say_real(page)
        await is_sent(page)
        assert [each.actor for each in await centre.events(kind="release")] == [entry.actor]


async def test_the_order_fits_beside_a_long_address_and_offsets_read_as_times(centre):
    async with console(centre, "ana", "send") as page:
        await page.fill("textarea", EXERCISE)
        address = page.locator("#panel-order td:nth-child(3)").first
        await address.evaluate("cell => cell.textContent = 'x'.repeat(80)")
        assert await page.locator("#panel-order").evaluate("p => p.scrollWidth <= p.clientWidth")

        await page.goto(centre.url + "drills")
        toml = b'messages = [{at = "100s", text = "EXERCISE"}]'
        await page.set_input_files("#exercise-file", {"name": "a", "mimeType": "", "buffer": toml})
        await expect(page.locator("#confirm")).to_contain_text("+1 min 40 s: ")
