"""The Send page of a centre that has products."""

from tests.products_kit import ABROAD, BOTH, REGION, desk_in, earthquake
from tests.web.browser import ask_to_send, console, expect, is_sent


async def confirm(page):
    await page.keyboard.insert_text("REAL")
    await page.keyboard.press("Enter")
    await is_sent(page)


async def test_one_confirmation_sends_every_product(tmp_path):
    async with desk_in(tmp_path) as desk, console(desk.centre, "ana", "send") as page:
        await page.click("#compose summary")
        for name, value in earthquake().items():
            await page.fill(f"#compose [name={name}]", value)
        await page.click("#compose button")
        await expect(page.locator("#together")).to_contain_text("sends 2 products")
        file = {"name": "map.png", "mimeType": "image/png", "buffer": b"a map"}
        await page.set_input_files("#attachments", file)
        await expect(page.locator("#preview")).to_contain_text("map.png")
        await page.reload()  # which loses nothing
        await page.click("[data-product='1']")
        await expect(page.locator("#title")).to_contain_text("autorità")
        await ask_to_send(page)
        lines = page.locator("#confirm-lines")
        await expect(lines).to_contain_text("To 1 by GTS, 2 by Email")
        await expect(lines).to_contain_text("National: to 2 by Email")
        await confirm(page)
        await desk.centre.settled()
        italian, english = await desk.centre.entries()
        assert await desk.audience(english.id) == {ABROAD, BOTH, "gts"}
        assert [each.get_filename() for each in desk.mails(REGION)[0].iter_attachments()] == [
            "map.png"
        ]

        await page.goto(f"{desk.centre.url}send?correct={italian.id}")
        await page.select_option("[data-place=GREECE]", "advisory")
        await expect(page.locator("#changes")).to_contain_text("owered")
        await ask_to_send(page)
        await confirm(page)
        newest = (await desk.centre.entries())[:2]
        assert [each.corrects for each in newest] == [italian.id, english.id]

        await page.goto(f"{desk.centre.url}send?end={english.id}")
        await page.fill("#products textarea", "Aspettate.")
        await expect(page.locator("#together")).to_contain_text("changed after it was drafted")
        await page.uncheck("#products input")
        await expect(page.locator("#preview")).to_contain_text("still stands for ITALY")
        await ask_to_send(page)
        await confirm(page)
        assert len(await desk.centre.entries()) == 5
