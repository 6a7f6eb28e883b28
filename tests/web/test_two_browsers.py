"""Two officers in two Chromium browsers, with two earthquakes and a drill.

Every action has to land on what its officer saw, whatever the other does meanwhile.
"""

import asyncio
import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import pytest
import pytest_asyncio
from PIL import Image

from relayd import clock
from relayd.alarms import service as alarms
from relayd.channels.fax.document import to_tiff
from relayd.formats.links import token_for
from relayd.journal import arrivals
from relayd.journal.records import OPEN
from tests.compose.seismic import quakeml, seismic_body
from tests.web.browser import ask_to_send, chromium, expect, is_sent, logged_in, say_real
from tests.web.centre import CONFIG, EXERCISE, REAL, ROSTER, running, until
from tests.web.test_night import SIZES, inspect

# One event loop for all, so that the browsers start only once.
pytestmark = [pytest.mark.peer, pytest.mark.asyncio(loop_scope="module")]

IONIAN = ("IONIAN SEA", "37.10 NORTH 20.80 EAST", 50)  # and the minutes since its first message
CYPRUS = ("CYPRUS REGION", "34.50 NORTH 32.10 EAST", 25)
CRETE = ("CRETE", "34.90 NORTH 25.00 EAST", 5)
SECRET = "0123456789abcdefghijklmnopqrstuvwxyz"


def watch(quake, sample=REAL):
    """The sample, moved to tonight and to another epicentre."""
    place, position, minutes = quake
    issued = clock.now() - timedelta(minutes=minutes)

    def tonight(found):
        then = datetime(2026, 5, 14, int(found[1]), int(found[2]), tzinfo=UTC)
        time = issued + (then - then.replace(hour=9, minute=12))
        return f"{time:%H%MZ %d %b}".upper() + (f" {time:%Y}" if found[3] else "")

    text = re.sub(r"(\d\d)(\d\d)Z 14 MAY( 2026)?", tonight, sample)
    return text.replace(IONIAN[0], place).replace(IONIAN[1], position)


async def submit(centre, text):
    answer = await centre.client("seiscomp").post("/api/v1/bulletins", {"text": text})
    assert answer.status == 201, answer.said
    return answer.said["id"]


async def drafted(centre, id, action, **more):
    path, body = f"/api/v1/bulletins/{id}/draft", {"action": action, **more}
    return (await centre.client("seiscomp").post(path, body)).said["text"]


async def newest(centre):
    return (await centre.entries())[0]


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browsers():
    async with chromium(2) as both:
        yield both


@pytest_asyncio.fixture(loop_scope="module")
async def centre(tmp_path):
    async with running(tmp_path) as centre:
        yield centre


@pytest_asyncio.fixture(loop_scope="module")
async def officers(centre, browsers):
    async with (
        logged_in(browsers[0], centre, "ana", "history") as ana,
        logged_in(browsers[1], centre, "Björn", "history") as bjorn,
    ):
        yield ana, bjorn


async def open_form(page, centre, query):
    await page.goto(f"{centre.url}send?{query}")
    await page.wait_for_selector("#title")


async def send_real(page):
    await ask_to_send(page)
    await confirm_real(page)


async def confirm_real(page):
    await page.fill("[name=word]", "REAL")
    await page.keyboard.press("Enter")
    await is_sent(page)


async def raise_to_watch(page, centre, id, country):
    await open_form(page, centre, f"update={id}")
    await page.select_option(f"[data-place={country}]", "watch")
    await send_real(page)


async def paste(page, centre, text):
    await page.goto(centre.url + "send")
    await page.fill("textarea", text)
    await page.wait_for_selector("#title")


async def go_on(page, button="#moved button", reloads=True):
    if reloads:
        async with page.expect_navigation():
            await page.click(button)
    else:
        await page.click(button)
    await page.wait_for_selector("#title")
    await expect(page.locator("#moved")).to_be_hidden()


async def says(page, selector, *words):
    for each in words:
        await expect(page.locator(selector)).to_contain_text(each)


async def test_an_open_update_learns_what_a_colleague_has_sent(centre, officers):
    ana, bjorn = officers
    ionian, cyprus = [await submit(centre, watch(each)) for each in (IONIAN, CYPRUS)]
    await open_form(ana, centre, f"update={ionian}")
    await ana.click("#add-gauge")
    reading = {"name": "PYLOS", "time": f"{clock.now():%H:%M}", "amplitude": "0.8"}
    for key, value in reading.items():
        await ana.fill(f"[data-gauge={key}]", value)
    await ana.select_option("[data-place=MALTA]", "watch")
    await says(ana, "#changes", "MALTA", "0.8 m")

    # Another earthquake's message is no conflict.
    await submit(centre, await drafted(centre, cyprus, "end"))
    await says(ana, "#context .other", "ENDED")
    await expect(ana.locator("#moved")).to_be_hidden()

    await raise_to_watch(bjorn, centre, ionian, "LIBYA")
    await says(ana, "#moved", "UPDATE by Björn", "LIBYA")
    await ana.keyboard.press("Control+Enter")
    await expect(ana.locator("#moved")).to_be_focused()
    await inspect(ana, "moved-on")
    await go_on(ana)
    for key, value in reading.items():
        await expect(ana.locator(f"[data-gauge={key}]")).to_have_value(value)
    await expect(ana.locator("[data-place=MALTA]")).to_have_value("watch")
    await ask_to_send(ana)
    await says(ana, "#confirm-target", re.compile("^UPDATE · REAL · .*IONIAN SEA", re.I))
    await says(ana, "#confirm-since", "Björn", "LIBYA")
    await says(ana, "#confirm-lines", re.compile("WATCH: [A-Z, ]*LIBYA"), "0.8 m")
    await inspect(ana, "confirm-after")

    # The End comes while she is typing the word.
    await ana.keyboard.type("REA")
    await open_form(bjorn, centre, f"end={ionian}")
    await send_real(bjorn)
    await says(ana, "#confirm", "END by Björn", "NOT SENT")
    await ana.keyboard.type("L\n")
    await inspect(ana, "overtaken")
    assert (await newest(centre)).phase == "end"
    await go_on(ana, "#confirm-on")
    await ask_to_send(ana)
    await says(ana, "#confirm-since", "UPDATE by Björn", "END by Björn")
    await says(ana, "#confirm-lines", "this one opens it again", re.compile("WATCH: MALTA(?!,)"))
    await confirm_real(ana)
    sent = await newest(centre)
    assert (sent.actor, sent.number, sent.event_id) == ("ana", 4, f"e{ionian}")
    assert b"PYLOS" in sent.raw


async def test_a_text_of_ones_own_is_kept_and_typing_does_not_dismiss_the_news(centre, officers):
    ana, bjorn = officers
    ionian, cyprus = [await submit(centre, watch(each)) for each in (IONIAN, CYPRUS)]
    text = ana.locator("textarea")
    await open_form(ana, centre, f"update={ionian}")
    own = await text.input_value() + "THE HARBOUR OF PYLOS IS CLOSED.\n"
    await text.fill(own)
    await raise_to_watch(bjorn, centre, ionian, "LIBYA")
    await says(ana, "#moved", "Björn", "LIBYA")
    await ana.reload()
    await says(ana, "#moved", "Björn", "LIBYA")
    await go_on(ana)
    await expect(text).to_have_value(own)
    await ask_to_send(ana)
    await says(ana, "#confirm-since", "LIBYA")
    await says(ana, "#confirm-lines", re.compile("lowered[^!]*LIBYA", re.I))

    # A text that replaces another finds its own event.
    await paste(ana, centre, await drafted(centre, cyprus, "update"))
    pasted = await drafted(centre, ionian, "update")
    await text.fill(pasted)
    await says(ana, "#target", re.compile("IONIAN", re.I))
    await open_form(bjorn, centre, f"end={ionian}")
    await send_real(bjorn)
    await says(ana, "#moved", "END by Björn")
    async with ana.expect_response("**/console/preview") as answer:
        await text.fill(pasted + "MORE FOLLOWS.")
    assert (await answer.value).status == 409
    await go_on(ana, reloads=False)
    await expect(text).to_have_value(pasted + "MORE FOLLOWS.")
    await ask_to_send(ana)
    await says(ana, "#confirm-since", "END by Björn")
    assert "ana" not in {each.actor for each in await centre.entries()}

    # One event's End in the other's form takes a second yes.
    await open_form(bjorn, centre, f"end={cyprus}")
    await bjorn.fill("textarea", await drafted(centre, ionian, "end"))
    await ask_to_send(bjorn)
    await says(bjorn, "#confirm-target", re.compile("^END · REAL · .*CYPRUS", re.I))
    await says(bjorn, "#confirm-other", re.compile("IONIAN.*CYPRUS", re.I))
    await bjorn.keyboard.type("REAL\n")
    await expect(bjorn.locator("[name=other]")).to_be_focused()
    await inspect(bjorn, "other-event")
    assert (await newest(centre)).event_id == f"e{ionian}"
    await bjorn.check("[name=other]")
    await confirm_real(bjorn)
    assert (await newest(centre)).event_id == f"e{cyprus}"


async def test_a_page_keeps_its_event_and_only_the_wall_moves_on(centre, officers):
    ana, bjorn = officers
    drill = await submit(centre, watch(CRETE, EXERCISE))
    await centre.settled()
    await paste(bjorn, centre, watch(IONIAN))
    await ask_to_send(bjorn)
    phone = dict(zip(("width", "height"), SIZES["phone"], strict=True))
    buttons = {"": "#ack-Italy", "event": "#ack-Italy", "board": "#place-Italy button"}
    pages = {}
    for path in (*buttons, "wall"):
        pages[path] = page = await ana.context.new_page()
        await page.set_viewport_size(phone)
        await page.goto(centre.url + path)
        if path in buttons:
            await page.locator(buttons[path]).evaluate("b => b.scrollIntoView({block: 'center'})")
            assert await page.evaluate("scrollY") > 0
    await confirm_real(bjorn)
    real = (await newest(centre)).id

    await says(pages["wall"], ".headline", "REAL", "Ionian Sea")
    for path, button in buttons.items():
        page = pages[path]
        await says(page, "#context .other", "REAL", "Ionian Sea")
        await says(page, "#about", "EXERCISE", "Crete")
        for each in ("#about", "#context .other", button):
            await expect(page.locator(each)).to_be_in_viewport(ratio=1)
    page = pages["event"]
    await page.press("#ack-Italy", "Enter")
    await page.click("#acknowledged summary")
    await says(page, "#acked-Italy", re.compile(r"acknowledged \d\d:\d\d"), "noted by ana")
    assert [each.bulletin for each in await centre.events(kind="ack")] == [drill]
    await expect(bjorn.locator("#call-Italy")).to_contain_text("NOT REACHED")
    for each in ("", "board", "wall"):
        await pages[each].close()

    await submit(centre, watch(CYPRUS))
    await centre.settled()
    service = asyncio.create_task(alarms.run(centre.queue, centre.health, None))
    try:
        await says(bjorn, "#alarms", real, "1 alarm not of this event")
        await expect(bjorn.locator("#alarms [data-silence]")).to_have_count(1)
        await says(page, "#alarms", "2 alarms not of this event")
        await expect(page.locator("[data-silence]")).to_have_count(0)
    finally:
        service.cancel()
        with suppress(asyncio.CancelledError):
            await service
    await expect(page.locator("#context .other")).to_have_count(2)
    await inspect(page, "two-others")
    await page.press("#undo-Italy", "Enter")
    await expect(page.locator("#call-Italy")).to_contain_text("NOT REACHED")
    await expect(page.locator("#acked-Italy")).to_have_count(0)


async def test_an_old_message_says_first_what_is_in_effect(centre, officers, tmp_path):
    ana, bjorn = officers
    await centre.serve(links={"url": "https://ack.centre.example", "secret": SECRET})
    first = await submit(centre, watch(CRETE))
    await centre.settled()
    await ana.goto(f"{centre.url}board?id={first}")
    await expect(ana.locator("#place-Italy [data-until], #place-Italy .ring")).to_have_count(2)
    await ana.click("#retry")

    await open_form(bjorn, centre, f"cancel={first}")
    await bjorn.click("#add-gauge")
    for key, value in {"name": "PYLOS", "time": f"{clock.now():%H:%M}", "amplitude": "1"}.items():
        await bjorn.fill(f"[data-gauge={key}]", value)
    await ask_to_send(bjorn)
    await says(bjorn, "#confirm-target", re.compile("^CANCELLATION · REAL · .*CRETE", re.I))
    await says(bjorn, "#confirm-lines", "PYLOS measured a wave")
    await confirm_real(bjorn)

    # She asked to retry before the cancellation.
    await ana.keyboard.type("REAL\n")
    await says(ana, "#confirm", "NOT SENT", "CANCELLATION by Björn")
    await says(ana, "#body > :first-child > :first-child", "NOW: WATCH CANCELLED")
    await ana.click("#confirm-on")
    await expect(ana.locator("#body :is([data-until], .ring)")).to_have_count(0)
    await inspect(ana, "old-message")
    await ana.click("#retry")
    await says(ana, "#confirm-target", re.compile("^RETRY · REAL · .*CRETE", re.I))
    await says(ana, "#confirm-lines", "Each copy says first: NOW: WATCH CANCELLED")
    assert await centre.events(kind="retry") == []

    deliveries = await centre.queue.journal.read(lambda tx: tx.deliveries(first))
    mail = next(each for each in deliveries if each.channel == "email")
    await ana.goto(f"{centre.url}a/{token_for(SECRET, mail.id)}")
    await says(ana, "main", re.compile("NOW: WATCH CANCELLED.*NUMBER 001", re.S))
    await inspect(ana, "old-link")

    (tmp_path / "recipients.csv").write_text(ROSTER + "Malta,TWC-MT,duty@mt.example,,,\n")
    await paste(bjorn, centre, watch(IONIAN))
    await says(bjorn, "#to-roster", "roster", "to reload it")
    await says(bjorn, "#preview", "roster on disk differs", "to reload it")
    await inspect(bjorn, "roster-differs")


async def test_retract_stops_nothing_until_sent_and_a_lost_answer_is_no_draft(browsers, tmp_path):
    # A dry run shortens the pause, and the fax to Italy has to wait throughout.
    patient = CONFIG.replace("attempts = 1", "attempts = 20\nretry_delay = 36000")
    async with (
        running(tmp_path, config=patient) as centre,
        logged_in(browsers[0], centre, "ana") as page,
    ):
        mistake = await submit(centre, watch(CRETE))

        async def italy():
            found = await centre.queue.journal.read(lambda tx: tx.deliveries(mistake))
            return next(each for each in found if each.country == "Italy").state

        await page.click(f"#retract-{mistake}")
        await page.wait_for_selector("#title")
        await ask_to_send(page)
        await says(page, "#confirm-target", re.compile("^RETRACTION · REAL · .*CRETE", re.I))
        assert await italy() in OPEN

        async def lose_the_answer(route):
            await route.fetch()
            await route.abort()

        await page.route("**/api/v1/bulletins", lose_the_answer)
        await page.route("**/console/tried?*", lambda route: route.abort())
        await page.keyboard.type("REAL\n")
        await says(page, "#confirm-error", "NOT KNOWN")
        await page.click("#confirm-back")
        await says(page, "#doubt", "NOT KNOWN", "before you have looked")
        await page.reload()
        await says(page, "#doubt", "before you have looked")
        await expect(page.locator("#doubt")).to_be_in_viewport()
        await expect(page.locator("#moved")).to_be_hidden()  # her own message is no conflict
        await inspect(page, "not-known")
        await page.unroute("**/console/tried?*")
        await is_sent(page)
        assert [each.retracts for each in await centre.entries()] == [mistake, None]

        async def is_stopped():
            return await italy() not in OPEN

        await until(is_stopped)


async def test_a_waiting_draft_follows_a_colleague_and_an_upgrade_loses_no_text(centre, browsers):
    api, origin = centre.client("seiscomp"), clock.now() - timedelta(minutes=5)
    async with logged_in(browsers[0], centre, "ana") as page:
        left = [
            (await api.post("/api/v1/drafts", seismic_body(quakeml(origin, magnitude=each)))).said
            for each in (6.8, 7.4)
        ]
        await open_form(page, centre, f"draft={left[1]['draft']['id']}")
        await submit(centre, left[0]["draft"]["text"])
        await says(page, "#moved", "by seiscomp")
        await go_on(page)
        await says(page, "#preview", "number 2", "7.4")
        await send_real(page)

        await paste(page, centre, watch(CRETE))
        await page.goto(centre.url + "history")
        await page.evaluate("""() => {
            const {draft: {file, ts0, touched, key, edited, behind}, values} =
                JSON.parse(sessionStorage.draft);
            const draft = {file, ts0, touched, key, edited, behind};
            sessionStorage.draft = JSON.stringify({draft, values, after: "", tried: false});
        }""")
        await open_form(page, centre, "")
        await send_real(page)
    assert [each.number for each in await centre.entries()] == [1, 2, 1]


async def test_the_national_message_in_a_second_tab_outlives_its_draft(browsers, tmp_path):
    (tmp_path / "points.csv").write_text("name,lat,lon\nPylos,36.91,21.69\n")
    config = CONFIG + (
        '[drafting]\ncountry = "Greece"\nforecast_points = "points.csv"\n'
        'national = { language = "el", time_zone = "Europe/Athens" }\n'
    )
    quake = seismic_body(quakeml(latitude=37, longitude=21, magnitude=7.2))
    async with (
        running(tmp_path, config=config) as centre,
        logged_in(browsers[0], centre, "ana") as page,
    ):
        id = (await centre.client("seiscomp").post("/api/v1/drafts", quake)).said["draft"]["id"]
        tab = await page.context.new_page()
        await open_form(tab, centre, f"draft={id}&national")
        national = await tab.input_value("textarea")
        await submit(
            centre, (await centre.client("seiscomp").get(f"/api/v1/drafts/{id}")).said["text"]
        )
        await says(tab, "#moved", "by seiscomp")
        await go_on(tab, reloads=False)
        await send_real(tab)
        second, first = await centre.entries()
    assert (second.raw.decode(), second.event_id) == (national, first.event_id)


async def test_a_fax_that_calls_itself_a_test_takes_the_second_person(browsers, tmp_path):
    server = '[[relay.fax_servers]]\nname = "in"\nhost = "in.example"\ngroups = ["mediterranean"]\n'
    title = "Fax received from THIS IS A TEST"
    about = {"kind": "fax", "sender": "THIS IS A TEST", "title": title, "reason": "not announced"}
    fax = arrivals.Arrival(
        "f", clock.now(), "in", arrivals.Disposition.HELD, title.encode(), **about
    )

    def hold(tx):
        arrivals.save(tx, fax)
        arrivals.keep_mail(tx, "f", "pages", to_tiff([Image.new("1", (1728, 200), 1)]))

    async with running(tmp_path, config=CONFIG + server) as centre:
        await centre.serve(second_person=True)
        await centre.queue.journal.write(hold)
        async with logged_in(browsers[0], centre, "ana", "held?id=f") as page:
            await says(page, "#body .banner", "REAL")
            await page.click("#release")
            await says(page, "#confirm-target", "RELEASE · REAL")
            await say_real(page, "a guess")
            await says(page, "#confirm-error", "NOT SENT", "password is wrong")
            assert await centre.entries() == []
            await page.click("#confirm-back")
            await page.click("#release")
            await say_real(page)
            await is_sent(page)
        sent = await newest(centre)
        assert (sent.mode, sent.actor) == ("real", "ana, confirmed by Björn")
