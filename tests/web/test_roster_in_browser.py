"""An operator suspends and restores an address, decides on a correction, and gets an old roster."""

from tests.web.browser import console, expect
from tests.web.centre import ROSTER
from tests.web.test_roster import CORRECTION, record


async def test_the_roster_page_s_buttons(centre):
    await record(centre, "entry_correction", CORRECTION)
    async with console(centre, "ana", "roster") as page:

        async def load_by(button):
            """Wait for the next page's scripts too: until then, its buttons do nothing."""
            async with page.expect_event("load"):
                await button.click()

        await page.get_by_label("Suspend fax +12025550112").click()
        await expect(page.locator("#change")).to_contain_text("last address of TWC-IT (Italy)")
        await page.fill("#change [name=why]", "a private person answers")
        await page.check("#change-last input")
        await load_by(page.locator("#change-go"))
        await expect(page.locator("#suspended")).to_contain_text("By ana")
        await page.click("#suspended button")
        await load_by(page.locator("#change-go"))
        await expect(page.locator("#suspended")).to_have_count(0)

        await page.click("[data-change=done]")
        await load_by(page.locator("#change-go"))
        await page.click("#corrections summary")
        await load_by(page.get_by_label("Undo for TWC-GR"))
        await expect(page.locator("#corrections h2")).to_have_text("1 correction waits")

        await load_by(page.get_by_text("History of changes"))
        async with page.expect_download() as download:
            await page.get_by_label("Download version 1").click()
        assert (await (await download.value).path()).read_bytes() == ROSTER.encode()
