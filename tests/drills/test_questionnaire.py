"""A test's questionnaire, as a page and as a spreadsheet."""

import asyncio
import csv
import io
from datetime import timedelta

import openpyxl

from relayd import clock
from relayd.drills import questionnaire
from tests.drills.forms import ROSTER, WITH_LINKS, cells, filled, now, office, words
from tests.web.centre import CONFIG, REAL

BE, GR, IT, DESK = "duty@be.example", "duty@gr.example", "duty@it.example", "desk@both.example"
SHARING = f"""country,institution,contact person,email,alternate email,fax
Greece,TWC-GR,Greek desk,{DESK},{GR},+1 202 555 0111
Italy,TWC-IT,Italian desk,{DESK},,+1 202 555 0113
"""


def in_batches(config):
    return config.replace('centre.example" }]', 'centre.example", recipients_per_message = 9 }]', 1)


async def test_the_page_shows_its_own_entry_and_opening_it_changes_nothing(tmp_path):
    async with office(tmp_path) as o:
        await o.send()
        before, html = await o.centre.events(), await o.page(o.link(GR))
        assert "Greek desk" in html and "+12025550111" in html and "<script" not in html
        assert "TWC-IT" not in html and "0113" not in html and not o.sheets(GR)
        assert await o.centre.events() == before
        assert "Confirmed" in (await o.stranger.post(o.link(GR))).said
        assert "TWC-GR (Greece)" not in await o.silent()

        await o.send("bulletins", {"text": REAL})
        alert = await o.page(o.link(GR))
        assert alert.count("<button") == 1 and "Greek desk" not in alert and "<input" not in alert


async def test_an_answer_is_text_and_can_be_changed(tmp_path):
    async with office(tmp_path) as o:
        id, odd = await o.send(), '"></textarea><script>alert(1)</script>'
        link = o.link(GR)
        refused = await o.fill(link, {"Arrived": "after lunch", "Have you any": odd})
        assert refused.status == 400 and "after lunch" in refused.said
        assert "&lt;script&gt;" in refused.said and not await o.centre.events(kind="answers")
        assert "still need a time" in (await o.fill(link, {"Fax:": odd})).said
        assert len(await o.silent()) == 4

        for form in ("%Hh%M", "%H.%M.%S", "%H%MZ", "%d/%m/%Y %H:%M:%S UTC"):
            saved = await o.fill(link, {"Arrived": (typed := f"{clock.now():{form}}")})
            (row,) = (await o.report(id))["answers"]
            assert row["ts1"] and row["typed"]["ts1"] == typed and "<script" not in saved.said
        assert "Please check" in (await o.fill(link, {"Arrived": "2001-01-01 10:00"})).said
        assert len(await o.centre.events(kind="entry_correction")) == 1

        await o.fill(link, {"Fax:": ""}, tick=True)
        assert (await o.script.get("/api/v1/roster/corrections")).said["waiting"] == 0
        assert len(await o.centre.events(kind="entry_confirmed")) == 1


async def test_a_page_that_was_open_wipes_no_answer_of_a_colleague(tmp_path):
    async with office(tmp_path) as o:
        id = await o.send()
        link, time = o.link(GR), now()
        opened = await o.page(link)
        for _ in range(2):
            assert (await o.fill(link, {"Arrived": time}, opened=opened)).ok
        late = await o.fill(link, {"Have you any": "All well"}, opened=opened)
        assert late.status == 400 and time in late.said and "All well" in late.said
        assert (await o.fill(link, {}, opened=late.said)).ok
        (row,) = (await o.report(id))["answers"]
        assert row["typed"]["ts1"] == time and "All well" in row["note"]


async def test_the_read_button_keeps_what_is_typed_and_the_roster_shows_a_lost_copy(tmp_path):
    async with office(tmp_path) as o:
        id, link = await o.send(), o.link(BE)
        page = await o.fill(link, {"Arrived": "no"}, read="yes")
        assert "Confirmed" in page.said and (await o.report(id))["answers"][0]["received"] is False
        assert (await o.script.get("/roster")).said.count("not received, they say") == 1
        await o.send("tests/reminder", {"test": "test-001"})


async def test_the_page_has_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(questionnaire, "MAX_SAVES", 1)
    async with office(tmp_path) as o:
        await o.send()
        link = o.link(BE)
        assert "at most 500" in (await o.fill(link, {"Have you any": "x" * 501})).said
        assert (await o.fill(link, {"Have you any": "x" * 270_000})).status == 413
        assert "has changed" in (await o.stranger.post(link, data={"seen": "old"})).said
        assert (await o.fill(link, {"Arrived": "no"})).ok
        assert "the limit" in (await o.fill(link, {"Arrived": now()})).said
        monkeypatch.setattr(questionnaire, "OPEN_FOR", timedelta())
        closed = await o.stranger.post(link, data={"seen": "any"})
        assert "is closed" in closed.said and "Belgian desk" not in closed.said
        assert len(await o.centre.events(kind="answers")) == 1


async def test_a_shared_address_answers_for_either_and_sees_the_entry_of_neither(tmp_path):
    async with office(tmp_path, SHARING) as o:
        id = await o.send()
        link = o.link(DESK)
        greek, italian = f"{link}?for=TWC-GR (Greece)", f"{link}?for=TWC-IT (Italy)"
        assert "For which one" in await o.page(link)
        assert (await o.fill(italian, {"Arrived": now()})).ok
        assert await o.silent() == ["TWC-GR (Greece)"]

        await o.fill(o.link(GR), {"Have you any": "Private words", "Contact person": "Night desk"})
        await o.fill(greek, {"Arrived": now()})
        for html in (await o.page(greek), await o.page(italian)):
            hidden = (
                "Private",
                "Night desk",
                "Greek desk",
                "Italian desk",
                "+1202",
                GR,
                "checkbox",
            )
            assert not [each for each in hidden if each in html]
        assert await o.silent() == []
        assert any("Private words" in row["note"] for row in (await o.report(id))["answers"])


async def test_without_a_public_address_each_email_has_its_own_sheet(tmp_path):
    roster = ROSTER.replace("TWC-BE,Belgian desk", "=1+1,@SUM(A1)").replace("TWC-IT", "Κέντρο")
    async with office(tmp_path, roster, CONFIG) as o:
        id = await o.send()
        (belgian,), (greek,), (italian,) = map(o.sheets, (BE, GR, IT))
        assert "COMMUNICATION TEST" in o.text(GR)
        assert "Greek desk" in words(greek) and "Italian" not in words(greek)
        assert all(cell.data_type == "s" and cell.value[0].isalpha() for cell in cells(belgian))

        untouched = await o.hand_in(id, belgian)
        assert "no row has a time" in untouched.said["warnings"][0] and len(await o.silent()) == 4
        typed = {"Email": [clock.now().time().replace(microsecond=0)], "Fax:": ["+12025550118"]}
        for _ in range(2):
            assert (await o.hand_in(id, filled(greek, typed))).ok
        assert len(await o.centre.events(kind="entry_correction")) == 1

        book, text = (
            openpyxl.load_workbook(io.BytesIO(filled(italian, {"Fax": [now()]}))),
            io.StringIO(),
        )
        csv.writer(text, delimiter=";").writerows(book.active.values)
        said = (await o.hand_in(id, text.getvalue().encode("cp1252", "replace"))).said
        assert (said["added"], said["removed"]) == (["Κέντρο (Italy)"], [])
        assert await o.silent() == ["=1+1 (Belgium)", "TWC-MT (Malta)"]

        book.active.delete_cols(4)
        book.save(cut := io.BytesIO())
        assert "column D was deleted" in (await o.hand_in(id, cut.getvalue())).said["error"]
        assert "another test" in (await o.hand_in(await o.send(), greek)).said["error"]
        await o.send("bulletins", {"text": REAL})
        assert not o.mails(GR)[-1].is_multipart()


async def test_the_sheets_of_two_addresses_of_one_institution_add_up(tmp_path):
    roster = ROSTER.replace("duty@gr.example", "duty@gr.example; spare@gr.example")
    async with office(tmp_path, roster, CONFIG) as o:
        id = await o.send()
        (first,), (second,) = o.sheets(GR), o.sheets("spare@gr.example")
        await o.hand_in(id, filled(first, {"Fax": ["no"]}))
        await o.hand_in(id, filled(second, {"Alternate email": [now()]}))
        answers = (await o.report(id))["answers"]
        assert {(a["channel"], a["received"]) for a in answers} == {("fax", False), ("email", True)}


async def test_a_batch_has_a_blank_sheet_and_its_reminders_go_singly(tmp_path):
    async with office(tmp_path, config=in_batches(WITH_LINKS)) as o:
        id = await o.send(body={"channels": ["email"]})
        (blank,) = o.sheets(GR)
        assert o.mails(GR)[0]["Message-ID"] == o.mails(BE)[0]["Message-ID"]
        assert "duty@" not in words(blank) and "TWC" not in words(blank)
        assert "whose questionnaire" in (await o.hand_in(id, blank)).said["error"]
        typed = {"Country": ["Greece"], "Institution": ["twc-gr"], "Email": [now()]}
        await o.hand_in(id, filled(blank, typed))
        await o.send("tests/reminder")
        assert len(o.mails(GR)) == 1 and "Italian desk" in await o.page(o.link(IT))


async def test_a_second_press_sends_nothing_more(tmp_path):
    async with office(tmp_path) as o:
        once = {"headers": {"Idempotency-Key": "one"}}
        announcement = "tests/announcement", {"time": "2099-03-18T10:00:00Z"}
        for path, body in (announcement, ("tests", {}), ("tests/reminder", {})):
            ids = await asyncio.gather(*(o.send(path, body, **once) for _ in range(2)))
            assert {*ids} == {await o.send(path, body, **once)}
        assert len(o.mails(GR)) == 3
