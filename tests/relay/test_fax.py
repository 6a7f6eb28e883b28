"""The Greek route: a warning that comes by fax, from the fax server to the local units."""

import base64
from datetime import timedelta

from PIL import Image

from relayd import clock
from relayd.channels.fax.document import read_tiff, to_tiff
from tests.channels.fax.samples import document
from tests.relay.greece import OPERATIONS, STRANGER, VOICE, greece

WATCH, ADVISORY, ENDED = "watch in_effect", "advisory in_effect", "watch ended"
CAP = """
[[relay.rules]]
channels = ["cap"]
[cap]
sender = "tsunami@national.example"
folder = "public/cap"
base_url = "https://alerts.national.example/cap/"
"""


def ink(tiff):
    return sum(page.convert("L").histogram()[0] for page, _ in read_tiff(tiff))


def files_of(mail):
    return [each.get_content_type() for each in mail.iter_attachments()]


def names(addresses):
    return {each["institution"].split()[0] for each in addresses}


async def test_the_greek_route_from_the_providers_fax_to_the_report(tmp_path, monkeypatch):
    async with greece(tmp_path, monkeypatch, VOICE) as x:
        id = await x.fax()
        assert len(x.files("fax/*.tif")) == 6 and not x.mails("rhodes")

        wave = f"{clock.now() + timedelta(minutes=25):%H:%M}"
        marks = {"levels": {"Ρόδος": "watch", "Chania": "advisory"}, "waves": {"Rhodes": wave}}
        seen = await x.post(f"held/{id}/preview", **marks)
        faxed = [each for each in seen["recipients"] if each["channel"] == "fax"]
        assert names(faxed) == {"Rhodes", "Chania"}
        assert names(seen["sent_to"]) == {"Duty", *OPERATIONS}
        first = await x.release(id, **marks)

        # The local units get the pages. Those who had them get the levels, but no second fax.
        levels = {"Rhodes": WATCH, "Chania": ADVISORY} | dict.fromkeys(OPERATIONS, WATCH)
        assert await x.got(first, "fax") == levels
        assert (await x.got(first, "voice")).keys() == {"Chania", *OPERATIONS}
        assert len(x.files("fax/*.tif")) == 8 and len(x.mails("police")) == 2
        assert ink(x.files("fax/*.tif")[-1].read_bytes()) > ink(to_tiff(document().pages(None)))
        (mail,) = x.mails("rhodes")
        assert files_of(mail) == ["application/pdf"]
        text = mail.get_body().get_content()
        assert f"watch for GREECE - RHODES, first wave {wave} UTC" in text and "τσουνάμι" in text
        assert f"Your level: WATCH. First wave {wave}" in x.files("sms/*")[0].read_text()
        assert not x.files("gts/*/*") and not x.mails("katakolo") and not x.mails("rethymno")

        event = await x.get(f"bulletins/{first}/event")
        assert {each["basis"] for each in event["places"]} == {"officer"}
        calls = str(await x.get(f"bulletins/{first}/calls"))
        assert "Rhodes harbour office" in calls and "Police" not in calls
        again = await x.post(f"held/{id}/release", 400, levels={"Chania": "watch"})
        assert "ana has marked this fax already" in again["error"]

        # A later fax ends one coast's alert, and the next ends the rest.
        second = await x.fax()
        refused = await x.post(f"held/{second}/release", 400, levels={"all": "end"})
        assert "name the event" in refused["error"]
        await x.post(
            f"held/{second}/release", 409, levels={"all": "end"}, event=first, based_on="r1"
        )
        second = await x.release(second, levels={"Rhodes": "end"}, event=first)
        told = await x.got(second, "fax")
        assert (told["Rhodes"], told["Chania"], told["Police"]) == (ENDED, ADVISORY, ADVISORY)
        note = "ended for GREECE - RHODES. Still in effect: advisory for GREECE - CHANIA."
        assert note in x.mails("chania")[-1].get_body().get_content()
        last = await x.release(await x.fax(), levels={"all": "end"}, event=first)
        assert (await x.got(last, "email"))["Chania"] == "advisory ended"
        assert "harbour" not in str(await x.get("calls")).replace("Rhodes harbour", "")

        report = await x.get(f"bulletins/{first}/report?format=json")
        assert [each["id"] for each in report["arrivals"]] == [id]
        assert report["channels"]["fax"]["delivered"] == 8


async def test_a_marking_is_corrected_ended_by_hand_and_retracted(tmp_path, monkeypatch):
    async with greece(tmp_path, monkeypatch) as x:
        id = await x.fax()
        first = await x.release(id, levels={"Rhodes": "watch"})

        async def assess(**levels):
            await x.post(f"bulletins/{first}/assess", levels=levels)
            sent = await x.post(f"bulletins/{first}/assess/send", adds=True)
            await x.centre.settled()
            return await x.got(sent["id"], "email")

        assert await assess(Chania="watch") == {"Chania": WATCH, "Rethymno": None}  # a neighbour
        assert files_of(x.mails("chania")[0]) == ["application/pdf"]
        ended = await assess(all="end")
        assert ended.keys() == {"Duty", "Chania", "Rethymno", "Rhodes", *OPERATIONS}
        assert ended["Rhodes"] == ENDED and not files_of(x.mails("rhodes")[-1])
        assert "watch" not in x.mails("chania")[-1].get_body().get_content()

        draft = await x.post(f"bulletins/{first}/draft", action="retract")
        retraction = await x.post(
            "bulletins", text=draft["text"], retracts=first, recipients_of=first
        )
        await x.centre.settled()
        assert (await x.got(retraction["id"], "email")).keys() == ended.keys()

        # It was an exercise, for the whole coast.
        anew = await x.release(
            id, levels={"Greece": "advisory", "Rhodes": "watch"}, mode="exercise"
        )
        units = dict.fromkeys(("Katakolo", "Chania", "Rethymno"), ADVISORY)
        assert await x.got(anew, "fax") == units | {"Rhodes": WATCH}
        assert x.mails("katakolo")[0]["Subject"].startswith("EXERCISE: ")
        assert not x.files("gts/*/*")
        assert x.mails("duty")[-1]["Subject"].startswith("EXERCISE: ")


async def test_a_strangers_fax_goes_only_to_the_duty_desk(tmp_path, monkeypatch):
    async with greece(tmp_path, monkeypatch) as x:
        id = await x.fax(STRANGER)
        (mail,) = x.mails("@")
        assert mail["Subject"] == f"UNVERIFIED: Fax received from {STRANGER}"
        assert "duty@" in mail["To"] and not x.files("fax/*.tif")
        page = (await x.ana.get(f"/held?id={id}")).said
        assert "It has been sent already to Duty desk (email)" in page
        assert names((await x.post(f"held/{id}/discard"))["sent_to"]) == {"Duty"}
        await x.post(f"held/{id}/release", 400, levels={"Rhodes": "watch"})

        # What a caller gives as its id decides nothing.
        id = await x.fax("THIS IS A TEST")
        for marks, words in (
            ({"levels": {"Rhodez": "watch"}}, "did you mean RHODES?"),
            ({"levels": {"Rhodes": "watch"}, "waves": {"Rhodes": "soon"}}, "like 14:50"),
            ({"levels": {"Rhodes": "watch"}, "waves": {"Chania": "14:50"}}, "give it a watch"),
            ({"mode": "exercise"}, "at least one place"),
        ):
            assert words in (await x.post(f"held/{id}/release", 400, **marks))["error"]
        first = await x.release(id, levels={"Rhodes": "watch"})
        assert (await x.get(f"bulletins/{first}"))["mode"] == "real"
        assert (await x.got(first, "fax")).keys() == {"Rhodes", *OPERATIONS}

        wider = await x.release(await x.fax(STRANGER), levels={"Greece": "watch"}, event=first)
        assert (await x.got(wider, "fax"))["Katakolo"] == WATCH


async def test_a_fax_that_is_marked_while_it_is_still_being_faxed_on(tmp_path, monkeypatch):
    async with greece(tmp_path, monkeypatch, busy=["+12025550117"]) as x:
        await x.release(await x.fax(settle=False), levels={"Rhodes": "watch"})
        assert len(x.files("fax/*.tif")) == 7 and len(x.mails("police")) == 2


async def test_levels_go_out_even_if_the_pages_are_damaged(tmp_path, monkeypatch):
    async with greece(tmp_path, monkeypatch) as x:
        id = await x.fax(tiff=b"damaged")
        assert "Read them on the fax server" in (await x.ana.get(f"/held?id={id}")).said
        await x.release(id, levels={"Rhodes": "watch"})
        assert "COULD NOT BE PASSED ON" in x.mails("rhodes")[0].get_body().get_content()


async def test_the_console_serves_the_pages_only_after_a_login(tmp_path, monkeypatch):
    async with greece(tmp_path, monkeypatch) as x:
        id = await x.fax(STRANGER, to_tiff([Image.new("1", (1728, 200), 1)]))
        for name, start in (("1.png", b"\x89PNG"), ("fax.pdf", b"%PDF")):
            url = f"{x.centre.url}console/fax/{id}/{name}"
            async with x.ana.session.get(url) as answer:
                assert (await answer.read()).startswith(start)
            async with x.centre.client().session.get(url, allow_redirects=False) as answer:
                assert answer.status in (302, 303, 401)
        assert (await x.ana.get(f"/console/fax/{id}/2.png")).status == 404


async def test_cap_names_the_cover_note_and_no_other_picture_goes_by_fax(tmp_path, monkeypatch):
    async with greece(tmp_path, monkeypatch, CAP) as x:
        await x.release(await x.fax(STRANGER), levels={"Rhodes": "watch"})
        (alert,) = {text for each in x.files("**/*.xml") if "<info>" in (text := each.read_text())}
        assert "It is not the text of the fax" in alert and "RHODES" in alert
        assert "<senderName>EXAMPLE NATIONAL TSUNAMI WARNING CENTRE<" in alert

        black = to_tiff([Image.new("1", (1728, 1000), 0)])
        files = [{"name": "fax.tif", "base64": base64.b64encode(black).decode()}]
        await x.post("bulletins", text="A map", groups=["Chania harbour office"], attachments=files)
        await x.centre.settled()
        assert len(files_of(x.mails("chania")[0])) == 1
        assert ink(x.files("fax/*0113*.tif")[0].read_bytes()) < ink(black) / 10
