"""What the calls say, as the preview shows it, and the sound of a dry run."""

import base64
import io
import wave

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relayd.channels.voice.script import sentence, usable
from relayd.channels.voice.settings import Script
from relayd.channels.voice.speech import shipped_recording
from tests.channels import samples
from tests.harness import bulletin
from tests.lab import needs
from tests.live import Site
from tests.web.centre import running

ROSTER = """country,institution,email,voice
Greece,TWC-GR,duty@gr.example,+1 202 555 0151
Italy,SOM-IT,duty@it.example,+1 202 555 0152
Spain,CAT-ES,duty@es.example,+1 202 555 0153
"""
WATCH = bulletin(advisory=["ITALY"], points=[("GREECE", "1505", "WATCH")])
CALLER, KEY = "Hello. This is Tsunami Warning Centre.", Script().key
READ = Script().read


def config(keys="", script=""):
    text = samples.config("email", "voice").replace("[voice]\n", f"[voice]\n{keys}\n")
    return f'state_dir = "state"\n{text}[voice.script]\n{script}\n'


class Desk:
    def __init__(self, centre):
        self.centre, self.api = centre, centre.client("seiscomp")

    async def preview(self, text, **keys):
        return (await self.api.post("/api/v1/preview", {"text": text, **keys})).said

    async def scripts(self, text, **keys):
        """The sentences of each script, by its recipient."""
        shown = (await self.preview(text, **keys))["channels"].get("voice", "")
        blocks = (each.splitlines() for each in shown.split("\n\n") if each)
        return {head[4:-1].partition(",")[0]: lines for head, *lines in blocks}

    async def send(self, text, **keys):
        id = (await self.api.post("/api/v1/bulletins", {"text": text, **keys})).said["id"]
        await self.centre.settled()
        return id


@pytest.fixture
async def desk(tmp_path):
    async with running(tmp_path, ROSTER, config()) as centre:
        yield Desk(centre)


async def test_each_recipient_hears_its_own_level_and_wave(desk):
    scripts = await desk.scripts(WATCH)
    assert scripts.keys() == {"Greece", "Italy"}
    caller, level, wave_time, *rest = scripts["Greece"]
    assert (caller, rest) == (CALLER, [READ, KEY])
    assert "tsunami watch" in level and "Greece" in level and "15 05, UTC" in wave_time
    assert scripts["Italy"] == [CALLER, Script().advisory.format(place="Italy"), READ, KEY]


async def test_a_drill_says_so_first_and_last_even_if_its_text_does_not(desk):
    assert await desk.scripts(WATCH, mode="exercise") == {}
    first, caller, *_, last = (await desk.scripts(WATCH, mode="exercise", ring=True))["Greece"]
    assert (first, caller, last) == (Script().exercise, CALLER, Script().exercise)
    test = (await desk.api.post("/api/v1/tests/preview", {"ring": True})).said["channels"]["voice"]
    assert test.splitlines()[1:] == [Script().test, CALLER, READ, KEY, Script().test]


async def test_a_level_that_relayd_only_assumes_is_not_spoken(desk):
    text = bulletin(watch=()).replace("... TSUNAMI INFORMATION ...", "... TSUNAMI WATCH ...")
    text = text.replace("END OF MESSAGE", "") + "ITALY - BARI 41.10N 16.90E 1530Z 10 MAR\n"
    for unclear in (text, "Leave the harbours at once.\n"):
        script = (await desk.scripts(unclear)).popitem()[1]
        assert "urgent message" in script[1] and script[2:] == [READ, KEY]


async def test_an_end_does_not_sound_like_an_all_clear_while_another_alert_stands(desk):
    await desk.send(WATCH)
    await desk.send(bulletin(origin="1300"))
    end = bulletin(2, watch=(), ended=["GREECE"], advisory=["ITALY"])
    ended = Script().ended.format(place="Greece")
    assert await desk.scripts(end) == {"Greece": [CALLER, ended, Script().standing, READ, KEY]}


async def test_nor_does_a_level_that_is_lowered_to_information(desk):
    await desk.send(bulletin())
    await desk.send(bulletin(origin="1300"))
    lowered = bulletin(2, watch=()).replace("NORWAY", "GREECE")
    said = [Script().information.format(place="Greece"), Script().standing]
    assert (await desk.scripts(lowered))["Greece"][1:3] == said


async def test_a_retraction_says_so_and_what_holds_without_the_mistake(desk):
    await desk.send(bulletin(watch=(), advisory=["ITALY"]))
    mistake = await desk.send(bulletin(2, watch=["ITALY", "SPAIN"]))
    scripts = await desk.scripts("MESSAGE NUMBER 002 WAS SENT BY MISTAKE.\n", retracts=mistake)
    said = {name: lines[1:-2] for name, lines in scripts.items()}
    assert said == {
        "Italy": [each.format(place="Italy") for each in (Script().retraction, Script().advisory)],
        "Spain": [Script().retraction.format(place="Spain")],
    }


async def test_a_centre_writes_its_own_sentences_and_a_faulty_one_stops_no_call(tmp_path):
    script = """
    watch = "Συναγερμός για {place}."
    wave = "Το πρώτο κύμα στις {hour} και {minute}."
    key = "Πατήστε {one}."
    exercise = "."
    ended = "Τέλος."
    cancelled = "Τέλος."
    """
    keys = 'time_zone = "Europe/Athens"\nlanguage = "el"\nrecording = "recipients.csv"'
    async with running(tmp_path, ROSTER, config(keys, script)) as centre:
        desk = Desk(centre)
        assert (await desk.scripts(WATCH))["Greece"][1:] == [
            *("Συναγερμός για Greece.", "Το πρώτο κύμα στις 17 και 05.", READ, KEY)
        ]
        warnings = "\n".join((await desk.preview(WATCH))["warnings"])
    assert "voice.script.key: {one} is unknown here" in warnings
    assert "voice.script.ended: it is the same as cancelled" in warnings
    assert "voice.script.exercise: it has no words" in warnings
    assert "voice.recording" in warnings and "sox recipients.csv -r 8000" in warnings


@settings(max_examples=200, derandomize=True)
@given(st.lists(st.sampled_from(["{", "}", "{place}", "place", "{hour}", "{0}", "a"]), min_size=1))
def test_any_sentence_that_is_used_can_be_filled_in(parts):
    sentences, faults = usable(Script(watch="".join(parts)[:300]))
    assert (sentences["watch"] == Script().watch) == bool(faults)
    assert "{" not in sentence(sentences["watch"], "Centre", place="Kos")


def samples_of(content):
    with wave.open(io.BytesIO(content)) as sound:
        assert sound.getparams()[:3] == (1, 2, 8000)
        return sound.readframes(sound.getnframes())


@pytest.mark.peer
async def test_the_officer_can_listen_in_the_console(desk):
    needs.program("espeak-ng")
    ana = await desk.centre.operator("ana")
    assert 'id="listen"' in (await ana.post("/console/preview", {"text": WATCH})).said["html"]
    sound = base64.b64decode((await ana.post("/console/voice", {"text": WATCH})).said["wav"])
    assert len(samples_of(sound)) > 10 * 16_000


@pytest.mark.peer
def test_a_dry_run_writes_each_call_and_a_lost_piper_voice_gives_way_to_espeak(tmp_path):
    needs.program("espeak-ng")
    site = Site(tmp_path, config('piper_voice = "lost.onnx"'), ROSTER)
    site.write("watch.txt", WATCH)
    site.run("preview", "watch.txt", "--wav", "preview.wav")
    sent = site.json("send", "watch.txt", "--dry-run", "--out", "out")
    calls = [each for each in sent["deliveries"] if each["channel"] == "voice"]
    assert [bool(each["ts2"]) for each in calls] == [True, True]
    heard = {
        path.name: samples_of(path.read_bytes()) for path in (tmp_path / "out/voice").iterdir()
    }
    assert heard.keys() == {"+12025550151_1.wav", "+12025550152_1.wav"}
    assert shipped_recording("real") not in heard["+12025550151_1.wav"]
    assert heard["+12025550151_1.wav"][-8000:] in samples_of(
        (tmp_path / "preview.wav").read_bytes()
    )


@pytest.mark.parametrize(("options", "name"), [((), "real"), (("--mode", "exercise"), "drill")])
def test_without_any_speech_a_call_plays_the_fixed_recording_of_its_kind(tmp_path, options, name):
    site = Site(tmp_path, config(), ROSTER)
    site.env["PATH"] = str(tmp_path)
    site.write("watch.txt", bulletin())
    sent = site.json("send", "watch.txt", "--dry-run", "--out", "out", "--ring", *options)
    (call,) = (each for each in sent["deliveries"] if each["channel"] == "voice")
    assert call["attempts"][0]["speech"] == "the fixed recording"
    (heard,) = (tmp_path / "out/voice").iterdir()
    assert shipped_recording(name) in samples_of(heard.read_bytes())
    refused = site.run("preview", "watch.txt", "--wav", "a.wav", status=2)
    assert "install the package espeak-ng" in refused.stderr


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ('endpoint = "PJSIP/trunk"', "with {number} or {digits}"),
        ('endpoint = "PJSIP/{number.__class__}@trunk"', "with {number} or {digits}"),
        ('caller_id = "<1>&x"', "caller_id"),
    ],
)
def test_check_names_a_bad_exchange(tmp_path, line, cure):
    site = Site(tmp_path, config().replace("[voice.script]", line), ROSTER)
    assert cure in site.run("check", status=2).stderr


def test_without_an_exchange_a_row_with_only_a_telephone_is_left_for_a_person(tmp_path):
    roster = ROSTER.replace("duty@gr.example", "")
    site = Site(tmp_path, 'state_dir = "state"\n' + samples.config("email"), roster)
    site.write("watch.txt", bulletin())
    assert "voice" not in site.run("check").stderr
    assert "ring it yourself" in site.run("send", "watch.txt", "--dry-run").stderr


def test_a_cell_that_is_no_number_is_never_dialled(tmp_path):
    roster = ROSTER.replace("+1 202 555 0151", "+12025550151&PJSIP/900@trunk")
    site = Site(tmp_path, config(), roster)
    site.write("watch.txt", bulletin())
    assert "is not a telephone number" in site.run("check").stderr
    sent = site.json("send", "watch.txt", "--dry-run", "--out", "out", status=None)
    calls = [each for each in sent["deliveries"] if each["channel"] == "voice"]
    assert calls and all(each["state"] == "failed" and not each["attempts"] for each in calls)
