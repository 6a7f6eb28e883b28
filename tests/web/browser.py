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
async def chromium(count=1):
    """That many browsers, each in a process of its own."""
    options = {"executable_path": needs.program("chromium"), "args": QUIET.split()}
    async with playwright.async_playwright() as driver:
        browsers = [await driver.chromium.launch(**options) for _ in range(count)]
        yield browsers
        for browser in browsers:
            await browser.close()


@asynccontextmanager
async def logged_in(browser, centre, name, path="", password=PASSWORD):
    """A logged-in page. A script error or a breach of the content policy fails the test."""
    faults = []
    async with await browser.new_context() as context:
        context.set_default_timeout(60_000)
        context.on("weberror", lambda raised: faults.append(raised.error))
        context.on("console", lambda said: "Policy" in said.text and faults.append(said.text))
        page = await context.new_page()
        await page.goto(centre.url + path)
        await page.fill("[name=name]", name)
        await page.fill("[name=password]", password)
        await page.keyboard.press("Enter")
        await page.wait_for_url(centre.url + path)
        yield page
    assert not faults


@asynccontextmanager
async def console(centre, name, path="", password=PASSWORD):
    async with chromium() as (browser,), logged_in(browser, centre, name, path, password) as page:
        yield page


async def ask_to_send(page):
    await page.keyboard.press("Control+Enter")
    await page.wait_for_selector("#confirm[open]")


async def say_real(page, password=PASSWORD):
    """With the second person."""
    for words, key in (("REAL", "Tab"), ("Björn", "Tab"), (password, "Enter")):
        await page.keyboard.insert_text(words)
        await page.keyboard.press(key)


async def is_sent(page):
    await page.wait_for_url(re.compile("/(event|board)"))
