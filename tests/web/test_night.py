"""A whole night in Chromium, as a provider and as a national centre.

Each page on the way must fit a phone and pass axe-core, in light and dark. With the variable
RELAYD_SCREENSHOTS set to a folder, its pictures at three sizes are kept there.
"""

import asyncio
import os
import re
import subprocess
from importlib.resources import files
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.compose.seismic import quakeml, seismic_body
from tests.live import RELAYD
from tests.relay.kit import envelope
from tests.relay.test_example import CHANIA, example, watch
from tests.web.browser import ask_to_send, console, expect, is_sent
from tests.web.centre import CHEAP_HASH, REAL

pytestmark = pytest.mark.peer

AXE = (files(pytest.importorskip("axe_playwright_python")) / "axe.min.js").read_text()
VIOLATIONS = """async () =>
    (await axe.run({rules: {"label-content-name-mismatch": {enabled: true}}}))
    .violations.flatMap(each => each.nodes.map(node => `${each.id}: ${node.html}`))"""
SIZES = {"wall": (1920, 1080), "phone": (390, 844), "desk": (1366, 900)}


async def inspect(page, name):
    await page.evaluate(AXE)
    for size, scheme in (("wall", "dark"), ("phone", "dark"), ("desk", "light")):
        await page.emulate_media(color_scheme=scheme)
        await page.set_viewport_size(dict(zip(("width", "height"), SIZES[size], strict=True)))
        if folder := os.environ.get("RELAYD_SCREENSHOTS"):
            await page.screenshot(path=Path(folder, f"{name}-{size}.png"), full_page=size != "wall")
        if size != "wall":
            found = await page.evaluate(VIOLATIONS)
            assert not found, f"{name}, {scheme}: {found}"
        width = await page.evaluate("document.documentElement.scrollWidth")
        assert width <= SIZES[size][0], (name, size)


async def send_drill(page):
    await ask_to_send(page)
    await page.keyboard.press("Enter")
    await is_sent(page)


@pytest.fixture
def demo(tmp_path):
    command = [*RELAYD, "demo", "--web", "--out", str(tmp_path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        url, name, password = (process.stdout.readline().split()[1] for _ in range(3))
        yield SimpleNamespace(url=url, name=name, password=password)
        process.terminate()


async def test_the_rehearsal_of_a_provider(demo):
    async with console(demo, demo.name, password=demo.password) as page:
        await inspect(page, "ready")
        await page.goto(demo.url + "send")
        await page.click("[data-template=sample]")
        await page.click("#tab-cap")
        await expect(page.locator("#panel-cap")).to_contain_text("<status>Exercise</status>")
        await inspect(page, "send")
        await send_drill(page)

        await page.goto(demo.url)
        await expect(page.locator("h1")).to_contain_text("Tsunami WATCH")
        await expect(page.locator("#reach")).to_contain_text("1 not reached")
        await expect(page.locator("#next-step")).to_contain_text("Ring Malta")
        first = page.locator(".calls li.unreached")
        await expect(first).to_contain_text(re.compile("Malta.*NOT REACHED", re.S))
        await expect(first.locator("a[href^='tel:+']").first).to_be_visible()
        await page.wait_for_selector("#to-held")
        await inspect(page, "event")
        await page.keyboard.press("w")
        await page.wait_for_url(re.compile("/wall"))
        await inspect(page, "wall")
        await page.goto(demo.url)
        await page.click("#ack-Malta")
        await expect(page.locator("#call-Malta")).to_have_count(0)

        await page.click("#to-held")
        await page.wait_for_selector("#discard")
        await inspect(page, "held")
        await page.click("#discard")
        await page.click("#confirm-go")

        await page.click("#update")
        await page.click("#add-gauge")
        site = await page.locator("#gauge-names option").first.get_attribute("value")
        now = (await page.inner_text("#clock"))[:5]
        for key, value in {"name": site, "time": now, "amplitude": "0,8"}.items():
            await page.fill(f"[data-gauge={key}]", value)
        await page.select_option("[data-place=MALTA]", "watch")
        await expect(page.locator("#changes")).to_contain_text(re.compile("MALTA.*0.8 m", re.S))
        await inspect(page, "update")
        await send_drill(page)
        await expect(page.locator("#place-MALTA")).to_contain_text("watch")
        await expect(page.locator("#call-Malta")).to_be_visible()  # its level has risen

        await page.click("#end")
        await expect(page.locator("#changes")).to_contain_text("Watch ended")
        await send_drill(page)
        await expect(page.locator("h1")).to_contain_text("Watch ENDED")
        await expect(page.locator(".timeline > li")).to_have_count(3)
        assert await page.locator("#body .level.watch, #map .land.watch").count() == 0
        await inspect(page, "ended")
        report = await page.get_attribute("#report", "href")
        for path in ("board", "history", "drills", "roster?q=malta", report[1:]):
            await page.goto(demo.url + path)
            await inspect(page, re.match(r"\w+", path)[0].replace("api", "report"))
        await expect(page.locator("#alerts")).to_contain_text(
            re.compile("advisory.*watch.*ended", re.S)
        )


async def test_the_night_of_a_national_centre(tmp_path):
    site = example(tmp_path)
    login = f'[[web.operators]]\nname = "ana"\nrole = "sender"\npassword_hash = "{CHEAP_HASH}"\n'
    site.write("relayd.toml", (tmp_path / "relayd.toml").read_text() + login)
    text = watch(CHANIA, "RHODOS_TOWN 36.45N 28.21E 1520Z 10 MAR ADVISORY", origin=True)
    with site.daemon("--dry-run") as daemon:
        (folder,) = (
            e["folder"] for e in daemon.log("relay_stand_in") if e["source"] == "gts-files"
        )
        while not (listening := daemon.log("web_listening")):
            await asyncio.sleep(0.05)
        centre = SimpleNamespace(url=listening[0]["url"])
        async with console(centre, "ana") as page:
            Path(folder, "1.txt").write_bytes(envelope(text))
            await expect(page.locator("h1")).to_contain_text(re.compile(r"WATCH\s+for Greece"))
            await expect(page.locator("#reach")).to_contain_text("Threatened institutions")
            await expect(page.locator(".calls")).to_contain_text(
                re.compile("Rhodes harbour office.{0,10}advisory", re.S)
            )
            await expect(page.locator("#reach")).not_to_contain_text("not reached")
            await inspect(page, "national")
            await page.get_by_label("Acknowledge for Chania harbour office").click()
            await expect(page.locator("#calls")).to_contain_text("1 of ")
            await expect(page.locator(".calls")).to_contain_text("Police operations centre")

            await page.goto(centre.url + "send")
            end = text.replace("001", "002").replace("... TSUNAMI", "... END OF TSUNAMI")
            await page.fill("textarea", end)
            await page.check("[name=by_rules]")
            await expect(page.locator("#panel-order")).not_to_contain_text("katakolo")
            await ask_to_send(page)
            await page.keyboard.type("REAL\n")
            await is_sent(page)
            await expect(page.locator("h1")).to_contain_text("ENDED")


async def test_a_seismic_draft_waits_and_is_sent_from_a_greek_keyboard(centre):
    api = centre.client("seiscomp")
    async with console(centre, "ana") as page:
        assert (await api.post("/api/v1/drafts", seismic_body(quakeml(magnitude=7.1)))).ok
        await page.click("#to-draft-1")
        await expect(page.locator("#preview")).to_contain_text("Mwp 7.1")
        assert await centre.entries() == []
        await ask_to_send(page)
        await inspect(page, "confirm")
        keys = await page.context.new_cdp_session(page)
        for key, letter in zip("ρεαλ", "REAL", strict=True):
            event = {"type": "keyDown", "key": key, "text": key, "code": f"Key{letter}"}
            await keys.send("Input.dispatchKeyEvent", event)
        await page.keyboard.press("Enter")
        await is_sent(page)
        await expect(page.locator("#to-draft-1")).to_have_count(0)
        await keys.send("Input.dispatchKeyEvent", {"type": "keyDown", "key": "η", "code": "KeyH"})
        await page.wait_for_url(re.compile("/history"))

        await api.post("/api/v1/drafts", seismic_body(quakeml(latitude=38, longitude=26, id="b")))
        await page.click("#to-draft-1")
        await expect(page.locator("#preview")).to_contain_text("38.00 NORTH")  # so scripts run
        await page.click("#discard-draft")
        await page.click("#confirm-go")
        await expect(page.locator("h1")).to_contain_text("WATCH")
    assert len(await centre.entries()) == 1
    assert (await api.get("/api/v1/drafts")).said == {"drafts": []}


async def test_a_login_that_is_lost_at_the_confirmation_says_not_sent(centre):
    async with console(centre, "ana", "send") as page:
        await page.fill("textarea", REAL)
        await ask_to_send(page)
        await page.context.clear_cookies()
        await page.keyboard.type("REAL\n")
        await expect(page.locator("#confirm-error")).to_contain_text("NOT SENT")
    assert await centre.entries() == []
