"""The console in real Chromium. Whatever imports this skips where playwright is absent."""

import re
from contextlib import asynccontextmanager

import pytest

from tests.lab import needs
from tests.web.centre import PASSWORD

playwright = pytest.importorskip("playwright.async_api")
expect = playwright.expect
expect.set_options(timeout=60_000)


QUIET = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


@asynccontextmanager
async def console(centre, name, path="", password=PASSWORD):
    """A logged-in page. A script error or a breach of the content policy fails the test."""
    program, faults = needs.program("chromium"), []
    async with playwright.async_playwright() as driver:
        browser = await driver.chromium.launch(executable_path=program, args=QUIET.split())
        page = await browser.new_page()
        page.set_default_timeout(60_000)
        page.on("pageerror", faults.append)
        page.on("console", lambda said: "Policy" in said.text and faults.append(said.text))
        await page.goto(centre.url + path)
        await page.fill("[name=name]", name)
        await page.fill("[name=password]", password)
        await page.keyboard.press("Enter")
        await page.wait_for_url(centre.url + path)
        yield page
        await browser.close()
    assert not faults


async def ask_to_send(page):
    await page.keyboard.press("Control+Enter")
    await page.wait_for_selector("#confirm[open]")


async def say_real(page):
    """With the second person."""
    for words, key in (("REAL", "Tab"), ("Björn", "Tab"), (PASSWORD, "Enter")):
        await page.keyboard.insert_text(words)
        await page.keyboard.press(key)


async def is_sent(page):
    await page.wait_for_url(re.compile("/(event|board)"))
