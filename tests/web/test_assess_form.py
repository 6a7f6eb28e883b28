"""The form for an assessment, in Chromium."""

import pytest

from tests.web.browser import console, expect, say_real
from tests.web.centre import CONFIG, running
from tests.web.test_assessed_pages import UNCLEAR, WITH_A_GUESS, assess
from tests.web.test_night import inspect
from tests.web.test_pages import send

pytestmark = pytest.mark.peer

WITH_CAP = f"""{CONFIG}
[cap]
sender = "tsunami@centre.example"
folder = "public/cap"
base_url = "https://alerts.centre.example/cap/"
"""


async def test_an_officer_assesses_sends_publishes_and_takes_it_back(tmp_path):
    async with running(tmp_path, config=WITH_CAP) as centre:
        await centre.serve(second_person=True)
        first = await send(centre, WITH_A_GUESS)
        id = await send(centre, UNCLEAR, groups=["Greece"], channels=["email", "cap"])
        async with console(centre, "ana") as page:
            await page.click(f"#unclear-{id} a")
            await page.select_option("[data-place=GREECE]", "end")
            await page.select_option("[data-place=BELGIUM]", "watch")
            await page.fill("#assess [name=note]", "<b>I rang the provider")
            await expect(page.locator("#effect")).to_contain_text("TWC-BE by email")
            await page.click("#record")
            await expect(page.locator("#confirm-target")).to_contain_text("ASSESS · REAL · M")

            await assess(await centre.operator("Björn"), first, levels={"Malta": "watch"})
            await expect(page.locator("#confirm-since")).to_contain_text("ASSESSMENT by Björn")
            await expect(page.locator("#confirm-go")).to_be_hidden()
            async with page.expect_navigation():
                await page.click("#confirm-on")
            await expect(page.locator("[data-place=GREECE]")).to_have_value("end")
            await expect(page.locator("#effect")).to_be_visible()
            await inspect(page, "assess")
            await page.click("#record")
            async with page.expect_navigation():
                await page.click("#confirm-go")
            await expect(page.locator("#assessments")).to_contain_text("<b>I rang the provider")
            await expect(page.locator("[data-place=GREECE]")).to_have_value("")
            assert not any(each.resends for each in await centre.entries())

            for kind, channel in (("adds", "email"), ("publish", "cap")):
                await page.click(f"#{kind} button")
                await expect(page.locator("#confirm-go")).to_be_disabled()
                async with page.expect_navigation():
                    await say_real(page)
                sent = (await centre.entries())[0]
                assert (sent.resends, sent.actor) == (id, "ana, confirmed by Björn")
                copies = await centre.queue.journal.read(lambda tx, id=sent.id: tx.deliveries(id))
                assert [each.channel for each in copies] == [channel]
            await expect(page.locator("#nothing-left")).to_be_visible()

            await page.locator("#assessments button").first.click()
            async with page.expect_navigation():
                await page.click("#confirm-go")
            await expect(page.locator("#assessments li").first).to_contain_text("taken back")
            await expect(page.locator("#publish")).to_be_visible()
            await expect(page.locator("#moved")).to_be_hidden()
