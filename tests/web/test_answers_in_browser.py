"""An operator imports answers, takes the import back, and answers the centre's questionnaire."""

from tests.web.browser import console, expect
from tests.web.centre import EXERCISE


async def test_an_import_is_shown_first_and_can_be_taken_back(centre):
    script = centre.client("seiscomp")
    id = (await script.post("/api/v1/bulletins", {"text": EXERCISE})).said["id"]
    await centre.settled()

    async def report():
        return (await script.get(f"/api/v1/bulletins/{id}/report")).said

    async with console(centre, "ana", f"board?id={id}") as page:
        async with page.expect_file_chooser() as chooser:
            await page.click("#import")
        table = b"country,email ts1\nGreece,yes"
        await (await chooser.value).set_files(
            {"name": "a.csv", "mimeType": "text/csv", "buffer": table}
        )
        await expect(page.locator("#confirm")).to_contain_text("New answers, 1: TWC-GR (Greece)")
        assert not (await report())["answers"]
        await page.locator("#confirm").get_by_role("button", name="Import").click()
        await page.click("#undo-import")
        await expect(page.locator("#confirm")).to_contain_text("would no longer count, 1")
        await page.locator("#confirm").get_by_role("button", name="Take it back").click()
        await expect(page.locator("#undo-import")).to_have_count(0)

        await page.click("#annex")
        await page.wait_for_url("**/annex*")
        await page.fill("[name=media]", "One call")
        async with page.expect_response("**/api/v1/bulletins/*/annex"):
            await page.get_by_role("button", name="Save the answers").click()
    stale = {"answers": {"media": "None"}, "seen": {"media": ""}}
    assert "meanwhile" in (await script.post(f"/api/v1/bulletins/{id}/annex", stale)).said["error"]
    after = await report()
    assert not after["answers"]
    assert "One call" in [each["answer"] for each in after["questionnaires"][0]["answers"]]
