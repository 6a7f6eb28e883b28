"""Products: who gets each, what it says, and what happens when something is wrong."""

import asyncio
import base64
import json
import tomllib
from functools import partial
from importlib.resources import files

import pytest
from click.testing import CliRunner

from relayd.alarms import reminders
from relayd.channels.voice.script import usable
from relayd.channels.voice.settings import Script
from relayd.cli import relayd as main
from relayd.errors import InputError
from tests.compose.seismic import quakeml
from tests.harness import bulletin
from tests.lab import needs
from tests.products_kit import (
    ABROAD,
    BOTH,
    POINTS,
    PRODUCTS,
    REGION,
    ROSTER,
    config,
    desk_in,
    quake_options,
    request_for,
)

NATIONAL = {REGION, BOTH, "sms", "voice"}
INTERNATIONAL = {ABROAD, BOTH, "gts"}
RELEASED = 'national = { language = "it", time_zone = "Europe/Rome" }'


@pytest.fixture
async def desk(tmp_path):
    async with desk_in(tmp_path) as desk:
        yield desk


@pytest.fixture
def relayd(tmp_path, monkeypatch):
    """Run a command in this process. Returns all that it said."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RELAYD_CONFIG", str(tmp_path / "relayd.toml"))
    monkeypatch.setattr("relayd.cli.connect._outlive_terminal", lambda: None)

    invoke = partial(CliRunner().invoke, catch_exceptions=False)

    async def run(*arguments, status=0):
        try:
            done = await asyncio.to_thread(invoke, main, arguments)
        except InputError as error:
            assert status == 2, error
            return str(error)
        assert done.exit_code == status, done.output
        return done.output

    return run


def audience(shown):
    return {r["address"] if r["channel"] == "email" else r["channel"] for r in shown["recipients"]}


async def test_the_national_product_is_italian_on_every_channel(desk):
    english = await desk.preview(await desk.first_draft())
    (italian,) = english["also"]
    assert (audience(english), audience(italian)) == (INTERNATIONAL, NATIONAL)
    assert not english["warnings"] and not italian["warnings"]
    said = italian["channels"]
    assert "Subject: [001] Maremoto: comunicazione alle autorità nazionali" in said["email"]
    assert "chi è in acqua" in " ".join(said["email"].split()) and "Cirò: " in said["email"]
    assert "autorità" in said["sms"] and "livello: ARANCIONE. Prima onda" in said["sms"]
    assert "un'allerta arancione di maremoto per Regione Calabria." in said["voice"]
    assert "ora locale." in said["voice"]
    for word in ("TSUNAMI MESSAGE", "ADVISORY", "level", "wave", "UTC"):
        assert word not in "".join(said.values())


async def test_all_products_are_refused_if_one_is_or_the_event_has_moved_on(desk):
    first = await desk.send(await desk.first_draft())
    update = await desk.next_draft(first["id"], levels={"Italy": "watch"})
    wrong = update | {"also": [update["also"][0] | {"correct": first["id"]}]}
    refused = await desk.api.post("/api/v1/bulletins", wrong)
    assert refused.status == 400 and "of the product international" in refused.said["error"]
    assert len(await desk.centre.entries()) == 2

    await desk.send(await desk.next_draft(first["id"], product="national"))
    assert (await desk.api.post("/api/v1/bulletins", update)).status == 409
    assert len(await desk.centre.entries()) == 3


async def test_asking_again_sends_no_product_twice(desk):
    body, key = await desk.first_draft(), {"Idempotency-Key": "one"}
    first = await desk.send(body, headers=key)
    for again in (await desk.send(body, headers=key), await desk.send(body)):
        assert again["repeat"] and again["also"][0]["repeat"]
        assert again["also"][0]["id"] == first["also"][0]["id"]
    assert len(await desk.centre.entries()) == 2


async def test_a_retraction_withdraws_every_product_from_its_own_audience(desk):
    first = await desk.send(await desk.first_draft())
    second = await desk.send(await desk.next_draft(first["id"], levels={"Italy": "watch"}))
    sent = await desk.send(await desk.next_draft(second["id"], action="retract", reason="Età"))
    (national,) = sent["also"]
    assert (sent["retracts"], national["retracts"]) == (second["id"], second["also"][0]["id"])
    assert not sent["warnings"] and not national["warnings"]
    assert await desk.audience(sent["id"]) == INTERNATIONAL
    assert await desk.audience(national["id"]) == NATIONAL
    assert (await desk.states(sent["id"]))["ITALY"] == ("advisory", "in_effect", "stated")
    mail = desk.mails(REGION)[-1]
    assert mail["Subject"].startswith("RITIRO: [003] Maremoto")
    body = mail.get_content()
    assert "002 è stato inviato per errore" in body and "Livello arancione" in body
    assert "Età" in body and "WITHDRAWN" not in body


async def test_a_later_text_keeps_its_audience_without_being_told(desk):
    first = await desk.send(await desk.first_draft())
    national = first["also"][0]["id"]
    amended = await desk.preview({"text": "Il porto è chiuso.", "amend": national})
    assert amended["sent_as"] == "national" and audience(amended) <= NATIONAL
    assert "Subject: INTEGRAZIONE: Il porto è chiuso." in amended["channels"]["email"]
    end = await desk.next_draft(national, action="end")
    assert audience(await desk.preview({"text": end["text"]})) == INTERNATIONAL
    # Nothing shows which series these words continue, so nobody is left out.
    stray = await desk.preview({"text": "WAVES ARE SEEN.", "event": national})
    assert audience(stray) >= {ABROAD, REGION} and "none of the products" in stray["warnings"][0]


async def test_a_file_keeps_the_states_of_its_draft_until_it_is_edited(desk, relayd, tmp_path):
    said = await relayd("compose", *quake_options(), "--out", "1.txt", "--national", "1it.txt")
    assert "relayd send 1it.txt --product national" in said
    file = tmp_path / "1it.txt"
    file.write_bytes(file.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert "warning:" not in await relayd("send", "1it.txt", "--product", "National")
    await relayd("send", "1.txt")
    english, italian = await desk.centre.entries()
    assert english.event_id == italian.event_id
    assert await desk.audience(italian.id) == NATIONAL
    assert await desk.audience(english.id) == INTERNATIONAL
    assert "livello: ARANCIONE" in desk.texts("sms")[0]

    await relayd("compose", "--event=last", "--phase=end", "--product=national", "--out=2it.txt")
    file = tmp_path / "2it.txt"
    file.write_text(file.read_text().replace("è terminata", "non è terminata"))
    assert "give --product national" in await relayd("preview", "2it.txt")
    assert "changed after it was drafted" in await relayd("send", "2it.txt", "--product=national")
    edited = (await desk.centre.entries())[0]
    assert (edited.event_id, edited.series) == (italian.event_id, italian.series)
    assert desk.texts("sms")[1] == "MESSAGGIO DI MAREMOTO N. 002. Leggere il messaggio\n"
    end = await desk.preview(await desk.next_draft("last", action="end", product="international"))
    assert "still stands for ITALY" in end["warnings"][-1]
    await relayd("assess", edited.id, "--level=Italy=end")
    end = await desk.preview(await desk.next_draft("last", action="end", product="international"))
    assert end["warnings"] == ["a number is skipped: this is 3, and the last was 1"]


async def test_a_draft_goes_on_from_a_product_that_was_sent_alone(desk):
    id = (await desk.send(await desk.first_draft()))["id"]
    assert (await desk.states(id))["ITALY"][0] == "advisory"
    raised = {"action": "update", "product": "national", "levels": {"Italy": "watch"}}
    await desk.send(await desk.next_draft(id, **raised))
    english = await desk.preview(both := await desk.next_draft(id, action="update"))
    for shown in (english, *english["also"]):
        assert shown["number"] == 3 and "ITALY" in shown["areas"]["watch"]
    await desk.send(both)

    await desk.send(await desk.next_draft(id, action="cancel", product="international"))
    national = await desk.preview(await desk.next_draft(id, action="update", product="national"))
    assert (national["number"], national["areas"]["watch"]) == (5, ["ITALY"])


async def test_an_exported_template_passes_the_check_and_a_guessed_encoding_is_told(
    tmp_path, relayd
):
    async with desk_in(tmp_path):
        await relayd("templates", "export", "own")
        (tmp_path / "relayd.toml").write_text(config(drafting='templates = "own/templates"'))
        assert ".j2" not in await relayd("check")
        template = tmp_path / "own/templates/national.j2"
        template.write_bytes(template.read_bytes() + "Chi è sulla riva".encode("cp1252"))
        assert "national.j2 is read as" in await relayd("compose", *quake_options())


async def test_a_suspended_address_beside_another_fails_no_command(desk):
    await desk.run("roster", "suspend", "+12025550172", "--why", "the telephone is lost")
    said = await desk.run("compose", *quake_options(), "--send", "--yes", status=0)
    assert "1 cancelled" in said


async def test_a_waiting_draft_has_every_product(desk):
    encoded = base64.b64encode(quakeml(None, 37.5, 20.5, magnitude=6.8).encode()).decode()
    left = (await desk.api.post("/api/v1/drafts", {"base64": encoded})).said["draft"]
    opened = (await desk.api.get(f"/api/v1/drafts/{left['id']}")).said
    sent = await desk.send(request_for(opened))
    assert [sent["sent_as"], sent["also"][0]["sent_as"]] == ["international", "national"]
    assert not (await desk.api.get("/api/v1/drafts")).said["drafts"]


async def test_a_reminder_and_a_copy_keep_the_language_and_the_levels(desk):
    body = await desk.first_draft() | {"channels": ["email", "sms"]}
    await desk.send(body)
    queue = desk.centre.queue
    await queue.transact(lambda txn: reminders.send_due(txn, queue.setup, 0))
    await desk.centre.settled()
    mail = desk.mails(REGION)[-1]
    assert mail["Subject"].startswith("PROMEMORIA: [001] Maremoto")
    assert "Questo è un promemoria" in mail.get_content()
    (sms,) = (each for each in desk.texts("sms") if each.startswith("PROMEMORIA: "))
    assert "Vostro livello: ARANCIONE" in sms

    copy = await desk.preview({"text": body["also"][0]["text"], "groups": ["Greece"]})
    assert (copy["action"], copy["level"], copy["number"]) == ("resend", "advisory", 1)
    assert audience(copy) == {ABROAD, "sms"}
    mixed_up = await desk.preview(body["also"][0] | {"product": "international"})
    assert any("drafted as the product national" in each for each in mixed_up["warnings"])


async def test_a_draft_that_was_overtaken_at_the_question_sends_nothing(desk, relayd, monkeypatch):
    first = await desk.send(await desk.first_draft())
    other, loop = await desk.next_draft(first["id"]), asyncio.get_running_loop()

    def yes_but_too_late(*_, **__):
        return asyncio.run_coroutine_threadsafe(desk.send(other), loop).result()

    monkeypatch.setattr("relayd.cli.send.needs_asking", lambda *_: True)
    monkeypatch.setattr("click.confirm", yes_but_too_late)
    said = await relayd("compose", "--event=last", "--phase=end", "--send", status=2)
    assert "nothing was sent" in said and len(await desk.centre.entries()) == 4


async def test_a_damaged_draft_holds_up_nothing(desk):
    body = {"text": bulletin(), "product": "international"}
    far_off = (await desk.first_draft())["drafted"].replace('"issued_at":"2', '"issued_at":"9')
    for packed in ("", "{", "[]", '{"words": 1}', far_off):
        shown = await desk.preview(body | {"drafted": packed})
        assert audience(shown) == INTERNATIONAL and "damaged" in shown["warnings"][-1]


@pytest.mark.parametrize(
    ("old", "new", "reached", "told"),
    [
        ('["regions"]', '["regoins"]', {ABROAD, REGION}, "the nearest: regions"),
        ('["email", "sms", "voice"]', '["fax"]', {REGION, "sms"}, "none of its channels"),
        ('"it"', '"it"\ntemplate = "lost"', {REGION}, "there is no template lost.j2"),
        ('"it"', '"lost.toml"', {REGION}, "lost.toml"),
        ('"it"', '"italian"', {ABROAD, REGION}, "products[2].language"),
        ('"national"', '"international"', {ABROAD, REGION}, "products[2].name"),
    ],
)
async def test_a_faulty_product_fails_the_check_but_is_sent(
    tmp_path, relayd, old, new, reached, told
):
    async with desk_in(tmp_path, config(PRODUCTS.replace(old, new))) as desk:
        assert told in await relayd("check", status=2)
        shown = await desk.preview(await desk.first_draft())
        assert audience((shown["also"] or [shown])[0]) >= reached
        assert REGION in audience(await desk.preview({"text": bulletin(), "product": "national"}))


async def test_check_describes_the_products(tmp_path, relayd):
    everywhere = PRODUCTS.replace('channels = ["email", "sms", "voice"]', "")
    (tmp_path / "relayd.toml").write_text(config(everywhere))
    (tmp_path / "recipients.csv").write_text(f"{ROSTER}Malta,CPD-MT,duty@mt.example,,,\n")
    (tmp_path / "points.csv").write_text(POINTS)
    said = " ".join((await relayd("check")).split())
    assert "product international: template message, to 2 by email, 1 by gts" in said
    assert "goes on the international GTS" in said and "no product goes to CPD-MT" in said


async def test_without_products_the_slips_get_warnings(tmp_path, relayd):
    async with desk_in(tmp_path, config("", RELEASED)) as desk:
        said = await relayd("compose", *quake_options(), "--out=1.txt", "--national=1it.txt")
        text = (tmp_path / "1it.txt").read_text()
        careless = await desk.preview({"text": text, "groups": ["regions"]})
        assert "go out on the international GTS" in careless["warnings"][0]
        assert "warning" not in await relayd(*said.split("then: relayd ")[1].split())
        (sent,) = await desk.centre.entries()
        assert await desk.audience(sent.id) == NATIONAL
        body = {"text": f"{text}X\n", "correct": sent.id, "channels": ["email"]}
        assert "never had the original: TWC-GR" in (await desk.preview(body))["warnings"][0]
        refused = await desk.api.post("/api/v1/preview", {"text": text, "product": "national"})
        assert refused.status == 400 and "no product 'national'" in refused.said["error"]


async def test_two_products_with_one_text_and_one_telephone(tmp_path):
    both = '[[products]]\nname = "one"\n[[products]]\nname = "two"\n'
    async with desk_in(tmp_path, config(both)) as desk:
        sent = await desk.send(await desk.first_draft())
        two, one = await desk.centre.entries()
        assert one.series != two.series and not two.resends and one.heading != two.heading
        assert await desk.audience(two.id) - await desk.audience(one.id) == {"voice"}
        end = await desk.send(await desk.next_draft(sent["id"], action="end"))
        assert not end["warnings"] and not end["also"][0]["warnings"]
        assert {state for _, state, _ in (await desk.states(one.id)).values()} == {"ended"}


async def test_the_centres_own_words_come_first(tmp_path):
    own = '[sms.words]\nadvisory = "ALLERTA 2"\n[voice.script]\nread = "Aprite il portale."'
    async with desk_in(tmp_path, config(more=own)) as desk:
        said = (await desk.preview(await desk.first_draft()))["also"][0]["channels"]
        assert "Vostro livello: ALLERTA 2" in said["sms"]
        assert "Aprite il portale.\nPremete 1" in said["voice"]


@pytest.mark.parametrize("code", ["el", "es", "fr", "pt", "tr"])
async def test_each_language_is_whole_and_marks_a_drill(tmp_path, code):
    def words(code):
        return tomllib.loads((files("relayd.channels") / f"languages/{code}.toml").read_text())

    own = words(code)
    assert {k: v.keys() for k, v in own.items()} == {k: v.keys() for k, v in words("it").items()}
    assert not usable(Script(**{k: v for k, v in own["voice"].items() if k != "local_time"}))[1]
    async with desk_in(tmp_path, config(PRODUCTS.replace('"it"', f'"{code}"'))) as desk:
        body = await desk.first_draft(exercise=True) | {"ring": True}
        (shown,) = (await desk.preview(body))["also"]
        sms = shown["channels"]["sms"].splitlines()[-1]
        assert sms.startswith(f"EXERCISE/{own['marks']['exercise']}: ")
        assert f"{own['sms']['yours']}: {own['sms']['advisory']}" in sms
        assert shown["channels"]["voice"].endswith(own["voice"]["exercise"])


@pytest.mark.peer
async def test_espeak_speaks_italian_in_place_of_an_english_piper_voice(tmp_path, monkeypatch):
    needs.program("espeak-ng")
    (tmp_path / "en.onnx.json").write_text(json.dumps({"espeak": {"voice": "en-us"}}))
    started, start = [], asyncio.create_subprocess_exec

    async def noting(*command, **more):
        started.append(command[-2:])
        return await start(*command, **more)

    text = config().replace("[voice]\n", '[voice]\npiper_voice = "en.onnx"\n')
    (tmp_path / "relayd.toml").write_text(text)
    async with desk_in(tmp_path, text) as desk:
        officer, body = await desk.centre.operator("ana"), await desk.first_draft()
        monkeypatch.setattr(asyncio, "create_subprocess_exec", noting)
        assert (await officer.post("/console/voice?product=1", body)).said["wav"]
        assert ("espeak-ng", "it") in started
        speaker = desk.centre.queue.setup.channels["voice"]._speaker
        assert [each.name for each in speaker.engines_for("it")] == ["espeak-ng"]
        assert [each.name for each in speaker.engines_for("en")] == ["piper", "espeak-ng"]


async def test_attachments_go_with_the_emails_within_a_limit(desk, relayd, tmp_path):
    (tmp_path / "mappa città.tif").write_bytes(picture := bytes(range(256)) * 100)
    await relayd("compose", *quake_options(), "--send", "--attach", "mappa città.tif")
    for address in (ABROAD, REGION):
        (file,) = desk.mails(address)[0].iter_attachments()
        assert (file.get_filename(), file.get_content()) == ("mappa città.tif", picture)
        assert file.get_content_type() != "image/tiff"  # which the fax channel would send

    (tmp_path / "1.txt").write_text(bulletin())
    (tmp_path / "half").write_bytes(half := bytes(2**20 + 1))
    assert "2 MB" in await relayd("send", "1.txt", "--attach=half", "--attach=half", status=2)
    assert "own config" in await relayd("send", "1.txt", "--attach=relayd.toml", status=2)
    both = [{"name": "half", "base64": base64.b64encode(half).decode()}] * 2
    refused = await desk.api.post("/api/v1/bulletins", {"text": "X", "attachments": both})
    assert refused.status == 400 and "over 2 MB" in refused.said["error"]
