"""The Drills page and a test's questionnaire, in a browser."""

from tests.drills.forms import WITH_LINKS, now, office
from tests.web.browser import chromium, console, expect
from tests.web.chasing import VOICE

ROSTER = """country,institution,contact person,email,fax,voice
Greece,TWC-GR,Greek desk,duty@gr.example,+1 202 555 0111,+1 202 555 0151
"""


async def test_a_test_with_calls_is_sent_once_though_its_answer_is_lost(tmp_path):
    async def lose_answer(route):
        await route.fetch()
        await route.abort()

    async with (
        office(tmp_path, ROSTER, WITH_LINKS + VOICE) as o,
        console(o.centre, "ana", "drills") as page,
    ):
        await page.route("**/api/v1/tests", lose_answer, times=1)
        await page.click("#test-calls")
        await page.click("#confirm-go")
        await expect(page.locator("#confirm-error")).to_contain_text("Trying again is safe")
        await page.click("#confirm-back")
        await page.click("#test-calls")
        await page.click("#confirm-go")
        await page.wait_for_url("**/board*")
        (test,) = await o.centre.entries()
        sent = await o.centre.queue.journal.read(lambda tx: tx.deliveries(test.id))
        assert "voice" in {each.channel for each in sent}


async def test_the_questionnaire_works_on_a_phone_without_scripts(tmp_path):
    async with office(tmp_path, ROSTER) as o, chromium() as (browser,):
        await o.send()
        phone = {"width": 360, "height": 740}
        page = await browser.new_page(viewport=phone, java_script_enabled=False)
        await page.goto(o.centre.url + o.link("duty@gr.example")[1:])
        await page.get_by_label("Arrived").first.fill("soon")
        await page.get_by_label("The entry is right").check()
        await page.get_by_text("Send the answers").click()
        await expect(page.get_by_role("alert")).to_contain_text("Not saved")
        await page.get_by_label("Arrived").first.fill(now())
        await page.get_by_text("Send the answers").click()
        await expect(page.get_by_text("Your answers are saved")).to_be_visible()
        assert (await page.locator("main").bounding_box())["width"] < phone["width"]
        assert await o.silent() == [] and await o.centre.events(kind="entry_confirmed")
