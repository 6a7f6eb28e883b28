"""Two officers work through the call list in Chromium, with two events open."""

import pytest

from relayd import clock
from relayd.alarms import state as alarms
from tests.web.browser import chromium, expect, logged_in
from tests.web.chasing import VOICE, east, night, west
from tests.web.test_night import inspect

pytestmark = pytest.mark.peer


async def test_two_officers_share_the_calls_and_the_alarms(tmp_path):
    async with night(tmp_path, VOICE) as n, chromium() as (browser,):
        first, second = await n.send(east()), await n.send(west())
        await n.reply(first, "duty@gr.example", "Evacuating, we need help")
        alarm = alarms.new_alarm("route:fax:line", "the fax line is down", clock.now(), first)
        await n.centre.queue.journal.write(lambda tx: alarms.save(tx, "host", {alarm.key: alarm}))
        async with (
            logged_in(browser, n.centre, "ana", f"event?id={first}") as ana,
            logged_in(browser, n.centre, "Björn", f"event?id={first}") as bjorn,
        ):
            await expect(ana.locator(".calls .name")).to_have_text(["Malta", "Italy", "Cyprus"])
            await expect(ana.locator("#call-Malta")).to_contain_text("relayd rang 2 times")
            await expect(ana.locator("#replies")).to_contain_text("Evacuating, we need help")
            await expect(ana.locator("#acked-Greece")).to_contain_text("key 1 pressed")

            await ana.press("#no-answer-Malta", "Enter")
            await expect(bjorn.locator("#tries-Malta")).to_contain_text("by ana")
            await expect(bjorn.locator("[data-sounds]")).to_have_count(1)
            await ana.press(f"#take-{alarm.name}", "Enter")
            await expect(bjorn.locator("#alarms")).to_contain_text("Taken by ana")
            await expect(bjorn.locator("[data-sounds]")).to_have_count(0)
            await inspect(bjorn, "calls")

            await ana.press(f"#give-back-{alarm.name}", "Enter")
            await expect(bjorn.locator("[data-sounds]")).to_have_count(1)
            await bjorn.press("#tries-Malta button", "Enter")
            await expect(ana.locator("#tries-Malta")).to_have_count(0)
            await bjorn.press("#ack-Malta", "Enter")
            await expect(ana.locator("#call-Malta")).to_have_count(0)
        assert (await n.rows(second))["Malta"]["no_answer"] == 0
