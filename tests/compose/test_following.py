"""An event's next message: drafted from the journal, sent, and read back into alert states."""

import tempfile
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from relayd.bulletin.model import Earthquake, ForecastPoint, Gauge, Level, Mode
from relayd.bulletin.parse import parse
from relayd.compose.content import Request
from relayd.compose.drafting import draft, trial
from relayd.compose.following import next_message, read_history
from relayd.config.drafting import DraftingSettings
from relayd.errors import InputError, MovedOnError
from tests.harness import EPOCH, bulletin, email, on_virtual_clock, rig, run_virtual
from tests.lab.needs import shared

OURS, CENTRE = DraftingSettings(), "Example Centre"
MAIL = [email("Malta", "duty")]
QUAKE = Earthquake(EPOCH - timedelta(minutes=5), 36.0, 15.0, 10.0, 6.2, "INVENTED SEA")
POINTS = (
    ForecastPoint("MALTA", "NEAR QUAY", EPOCH + timedelta(minutes=9), None, 35.9, 14.5),
    ForecastPoint("MALTA", "WEST QUAY", None, None, 36.0, 13.0),
    ForecastPoint("ITALY", "MIDDLE QUAY", None, None, 38.0, 15.5),
    ForecastPoint("SPAIN", "FAR QUAY", None, None, 39.9, 4.3),
)
FIRST = Request(QUAKE, provider=CENTRE, points=POINTS)
AT_FIRST = {"MALTA": "watch", "ITALY": "advisory"}


def national(language, country="Malta"):
    return DraftingSettings(
        country=country, national={"language": language, "time_zone": "Europe/Malta"}
    )


async def begin(r, request=FIRST):
    return await r.send(draft(OURS, request, r.now()).text)


async def write(r, action="update", id="last", using=OURS, **new):
    r.clock_offset += timedelta(minutes=5)
    history = await r.journal.read(lambda tx: read_history(tx, id, r.now()))
    drafted = next_message(using, CENTRE, history, action, Request(**new), r.now())
    assert not [note for note in drafted.notes if "relayd cannot find" in note or "meant" in note]
    return drafted


async def send(r, *arguments, **new):
    drafted = await write(r, *arguments, **new)
    assert not parse(drafted.text.encode(), r.now()).unsure, drafted.text
    await r.send(drafted.text, **drafted.send)
    return " ".join(drafted.text.split())


async def in_effect(r, id="last", points=False):
    return {
        each["point"] or each["country"]: each["level"]
        for each in (await r.event(id))["places"]
        if each["state"] == "in_effect" and each["level"] != "information"
        if bool(each["point"]) == points
    }


@on_virtual_clock
async def test_a_night_carries_levels_and_readings_forward(tmp_path):
    wave = Gauge("ITALY", "PIER", 38.0, 15.5, EPOCH, 0.6, 12)
    async with rig(tmp_path, MAIL) as r:
        await begin(r)
        assert "CONFIRMED" not in await send(r)
        assert (await write(r, gauges=(wave,))).notes == (
            "PIER measured 0.6 m, but ITALY is not under watch",
        )
        await send(r, gauges=(wave,), levels={"Italy": "watch", "Greece": "advisory"})
        text = await send(r, levels={"Malta": "end"})
        assert await in_effect(r) == {"ITALY": "watch", "GREECE": "advisory"}
        assert await in_effect(r, points=True) == {"MIDDLE QUAY": "watch"}
        for words in ("NUMBER 004", "CONFIRMED A TSUNAMI", "0.60M 12MIN", "MAGNITUDE - 6.2 MW"):
            assert words in text
        assert "MALTA" not in await send(r, levels={"middle quay": "advisory"})
        assert await in_effect(r) == {"ITALY": "advisory", "GREECE": "advisory"}
        assert "an end may fit better" in (await write(r, "cancel")).notes[0]
        assert "0.60M" in await send(r, "end")
        assert {each["state"] for each in (await r.event())["places"][:-1]} == {"ended"}
        with pytest.raises(InputError, match="alerts are over"):
            await write(r)


@on_virtual_clock
async def test_a_revision_lowers_single_points_and_drops_no_country_that_it_cannot_assess(tmp_path):
    async with rig(tmp_path, MAIL) as r:
        await begin(r)
        await send(r, levels={"Greece": "watch"})
        await send(r, earthquake=Earthquake(magnitude=5.7), points=POINTS)
        assert await in_effect(r) == {"MALTA": "advisory", "GREECE": "watch"}
        assert await in_effect(r, points=True) == {"NEAR QUAY": "advisory"}


@on_virtual_clock
async def test_a_correction_keeps_its_number_and_can_take_a_country_out_of_an_end(tmp_path):
    async with rig(tmp_path, MAIL) as r:
        first = await begin(r)
        text = await send(r, "correct", first, levels={"Italy": "watch"})
        assert "NUMBER 001" in text and "ONGOING" not in text
        await send(r, "end")
        assert "NUMBER 002" in await send(r, "correct", levels={"Malta": "watch"})
        assert await in_effect(r) == {"MALTA": "watch"}


@pytest.mark.parametrize(
    ("levels", "said"),
    [
        ({"Maltta": "end"}, "did you mean MALTA"),
        ({"Spain": "end"}, "no watch or advisory to end"),
        ({"Near quay": "end"}, "name the country"),
    ],
)
@on_virtual_clock
async def test_a_level_that_cannot_be_meant_is_refused(tmp_path, levels, said):
    async with rig(tmp_path, MAIL) as r:
        await begin(r)
        with pytest.raises(InputError, match=said):
            await write(r, levels=levels)


@on_virtual_clock
async def test_an_event_without_a_depth_can_be_ended(tmp_path):
    async with rig(tmp_path, MAIL) as r:
        await r.send(bulletin(1))
        assert "NUMBER 002 NEAM EXAMPLE" in await send(r, "end")
        assert not (await r.event())["open"]


@on_virtual_clock
async def test_withdrawing_an_end_says_that_the_watch_remains(tmp_path):
    async with rig(tmp_path, MAIL) as r:
        await begin(r)
        await send(r, "end")
        end = (await r.entry("last")).id
        text = await send(r, "retract")
        assert "THE TSUNAMI WATCH REMAINS IN EFFECT FOR MALTA." in text and "CANCEL" not in text
        assert "NUMBER 003" in text and await in_effect(r) == AT_FIRST
        with pytest.raises(InputError, match="was withdrawn by"):
            await write(r, "retract", end)
        await send(r, "retract")  # the end was right after all
        assert await in_effect(r) == {}


@on_virtual_clock
async def test_withdrawing_message_2_leaves_message_1s_alerts_and_parameters(tmp_path):
    wave = Gauge("ITALY", "PIER", 38.0, 15.5, EPOCH, 3.0)
    async with rig(tmp_path, MAIL) as r:
        await begin(r)
        mistake = {"earthquake": Earthquake(magnitude=7.2), "levels": {"Greece": "watch"}}
        await send(r, points=POINTS, gauges=(wave,), **mistake)
        text = await send(r, "retract")
        assert "WATCH CANCELLATION ... THIS ALERT APPLIES TO GREECE" in text
        assert await in_effect(r) == AT_FIRST
        assert "MAGNITUDE - 6.2" in text and "PIER" not in await send(r)


@pytest.mark.parametrize("action", ["retract", "end", "cancel"])
@on_virtual_clock
async def test_another_events_alert_for_the_same_place_is_mentioned_not_stated(tmp_path, action):
    async with rig(tmp_path, MAIL) as r:
        other = await r.send(bulletin(1, watch=["MALTA", "GREECE"], origin="1402"))
        await r.send(bulletin(1, watch=["ITALY"], origin="1350", kind="EXERCISE"))
        await begin(r)
        text = await send(r, action)
        assert "FOR THE EVENT OF 1402Z 10 MAR, REMAINS IN EFFECT FOR MALTA. " in text
        assert text.count("A SEPARATE") == 1
        assert (await in_effect(r), len(await in_effect(r, other))) == ({}, 2)


@on_virtual_clock
async def test_a_relayed_bulletin_is_not_called_ours_nor_continued_in_its_providers_name(tmp_path):
    async with rig(tmp_path, MAIL) as r:
        await r.send(bulletin(4), relayed=True)
        ours = parse((await write(r)).text.encode(), r.now())
        assert (ours.provider, ours.number, ours.level) == ("EXAMPLE CENTRE", 1, "watch")
        for action in ("end", "correct"):
            with pytest.raises(InputError):
                await write(r, action)
        text = await send(r, "retract")
        assert "WE PASSED ON MESSAGE 004" in text and "FROM NEAM EXAMPLE TSUNAMI" in text
        assert "OUR MESSAGE" not in text and "WATCH CANCELLATION" not in text
        assert (await r.entry("last")).event.startswith("EXAMPLE CENTRE|")
        assert await in_effect(r) == {}


@pytest.mark.parametrize(
    ("text", "mode"),
    [
        (bulletin(kind="EXERCISE"), None),
        (bulletin(kind="COMMUNICATION TEST"), None),
        (bulletin(), Mode.EXERCISE),
        (bulletin(watch=()), None),
        ("Leave the beach.", None),
    ],
    ids=["exercise", "test", "declared", "information", "unread"],
)
@on_virtual_clock
async def test_any_message_can_be_withdrawn_in_its_own_mode(tmp_path, text, mode):
    async with rig(tmp_path, MAIL) as r:
        mistake = await r.entry(await r.send(text, mode=mode))
        await send(r, "retract")
        sent = await r.entry("last")
        assert (sent.mode, sent.retracts, sent.phase) == (mistake.mode, mistake.id, "cancellation")
        assert await in_effect(r) == {}


@on_virtual_clock
async def test_a_centres_template_that_would_cancel_a_standing_watch_is_passed_over(tmp_path):
    (tmp_path / "retraction.j2").write_text("... TSUNAMI WATCH CANCELLATION ... Ours.")
    theirs = DraftingSettings(templates=tmp_path)
    async with rig(tmp_path, MAIL) as r:
        await begin(r)
        assert "Ours." in (await write(r, "retract", using=theirs)).text
        await send(r, "end")
        drafted = await write(r, "retract", using=theirs)
        assert "REMAINS IN EFFECT" in drafted.text and "does not use `sections`" in drafted.notes[0]


COUNTRIES = ["MALTA", "ITALY", "SPAIN", "GUINEA-BISSAU", "TRINIDAD AND TOBAGO"]
CHANGES = st.sampled_from(["watch", "advisory", "information", "end", "cancel"])
STEPS = st.sampled_from(["end", "cancel", "retract", "retract"]) | st.tuples(
    st.sampled_from(["update", "update", "correct"]),
    st.dictionaries(st.sampled_from(COUNTRIES), CHANGES, min_size=1, max_size=3),
)


@settings(max_examples=15)
@example([("correct", {"MALTA": "end"}), "end", "end"], False)
@given(st.lists(STEPS, min_size=3, max_size=7), st.booleans())
def test_every_draft_is_read_back_to_the_alert_states_that_were_meant(steps, exercise):
    async def night(folder):
        async with rig(folder, MAIL) as r:
            await begin(r, replace(FIRST, exercise=exercise))
            meant = [{}, AT_FIRST]  # after each message
            for step in steps:
                action, asked = step if isinstance(step, tuple) else (step, {})
                now = meant[-1]
                levels = {k: v for k, v in asked.items() if k in now or v in list(Level)}
                after = {k: v for k, v in (now | levels).items() if v in ("watch", "advisory")}
                try:
                    await send(r, action, levels=levels)
                except InputError:
                    assert not now or (await r.entry("last")).retracts
                    continue
                if action == "correct":  # a version, which a retraction takes out with the others
                    meant[-1] = after
                else:
                    meant.append(meant[-2] if action == "retract" else after if asked else {})
                assert await in_effect(r) == meant[-1]
                for point, level in (await in_effect(r, points=True)).items():
                    country = next(each.country for each in POINTS if each.name == point)
                    assert meant[-1][country] in (level, "watch")

    with tempfile.TemporaryDirectory() as folder:
        run_virtual(night(Path(folder)))


@pytest.mark.parametrize(
    "name", ["ingv-2018-5-ongoing", "cenalt-exercise-2-ongoing", "ipma-exercise-1-watch"]
)
@on_virtual_clock
async def test_a_providers_own_message_is_continued_and_restored_unchanged(tmp_path, name):
    async with rig(tmp_path, MAIL) as r:
        await r.send(shared(f"bulletins/neam/{name}.txt").read_text())
        before = await in_effect(r), await in_effect(r, points=True)
        for actions in (["update"], ["end", "retract"]):
            for action in actions:
                await send(r, action)
            assert (await in_effect(r), await in_effect(r, points=True)) == before != ({}, {})


@pytest.mark.parametrize("language", ["el", "en", "es", "fr", "it", "pt", "tr"])
@on_virtual_clock
async def test_the_national_product_is_one_series_of_the_same_event(tmp_path, language):
    using, wave = national(language), Gauge("MALTA", "PIER", 35.9, 14.5, EPOCH, 0.3)
    async with rig(tmp_path, MAIL) as r:
        drafted = draft(using, FIRST, r.now())
        arrival = POINTS[0].arrival + timedelta(hours=1)
        assert f"NEAR QUAY: {arrival:%Y-%m-%d %H:%M} CET" in drafted.national
        assert "ITALY" not in drafted.national and not drafted.notes
        series = set()
        for action, new, meant in [
            ("update", {"gauges": (wave,), "levels": {"Malta": "advisory"}}, "watch"),
            ("correct", {"levels": {"Malta": "information"}}, "advisory"),
            ("update", {"levels": {"Malta": "watch"}}, None),
            ("cancel", {}, "watch"),
            ("update", {"levels": {"Malta": "watch"}}, None),
            ("end", {}, "watch"),
            (None, {}, None),
        ]:
            await r.send(drafted.text, **drafted.send)
            sent = await r.entry(await r.send(drafted.national, **drafted.send_national))
            series.add((sent.event_id, sent.series, sent.mode))
            assert (await in_effect(r)).get("MALTA") == meant
            drafted = action and await write(r, action, using=using, **new)
        assert len(series) == 1 and not (await r.event())["open"]
    drill = draft(using, replace(FIRST, exercise=True), EPOCH)
    assert parse(drill.national.encode(), EPOCH).mode is Mode.EXERCISE and not drill.notes


def test_a_fault_in_the_national_product_shows_in_check_and_holds_up_nothing(tmp_path):
    (tmp_path / "xx.toml").write_text('code = "xx"')
    broken = national(tmp_path / "xx.toml")
    drafted = draft(broken, FIRST, EPOCH)
    assert drafted.text == draft(OURS, FIRST, EPOCH).text and drafted.national is None
    assert "xx.toml title" in drafted.notes[0] and trial(broken) == [drafted.notes[0]]
    assert draft(national("el", "Greece"), FIRST, EPOCH).national is None


@pytest.mark.parametrize(
    ("latitude", "longitude", "said"),
    [(15.0, 36.0, "may be swapped"), (36.0, -15.0, "the right matrix"), (43.0, 34.0, None)],
)
def test_an_epicentre_outside_the_basin_gets_a_note(latitude, longitude, said):
    quake = replace(QUAKE, latitude=latitude, longitude=longitude)
    notes = " ".join(draft(OURS, replace(FIRST, earthquake=quake), EPOCH).notes)
    assert said in notes if said else "basin" not in notes


@pytest.mark.parametrize("closing", ["end", "cancel"])
@on_virtual_clock
async def test_a_new_magnitude_in_a_correction_of_an_end_reopens_nothing(tmp_path, closing):
    async with rig(tmp_path, MAIL) as r:
        await begin(r)
        await send(r, closing)
        assert "6.6" in await send(r, "correct", earthquake=Earthquake(magnitude=6.6))
        assert await in_effect(r) == {}
        await send(r, "correct", levels={"Malta": "watch"})
        assert await in_effect(r) == {"MALTA": "watch"}


async def both_products(r, using):
    drafted = draft(using, FIRST, r.now())
    await r.send(drafted.text, **drafted.send)
    return await r.send(drafted.national, **drafted.send_national)


@on_virtual_clock
async def test_only_the_product_that_says_the_same_shares_a_revision(tmp_path):
    using = national("en")
    async with rig(tmp_path, MAIL) as r:
        await both_products(r, using)
        end, update = await write(r, "end", using=using), await write(r, using=using)
        r.clock_offset -= timedelta(minutes=5)
        same_minute = await write(r, "end", using=using)
        await r.send(same_minute.text, based_on=end.revision, **end.send)
        with pytest.raises(MovedOnError):
            await r.send(update.national, based_on=update.revision, **update.send_national)
        await r.send(end.national, based_on=end.revision, **end.send_national)
        assert await in_effect(r) == {}


@on_virtual_clock
async def test_a_retraction_of_the_national_product_says_that_the_other_stands(tmp_path):
    using = national("en")
    async with rig(tmp_path, MAIL) as r:
        text = await send(r, "retract", await both_products(r, using), using)
        assert text.startswith("NATIONAL TSUNAMI MESSAGE") and "OUR NATIONAL MESSAGE 001" in text
        assert "A SEPARATE WATCH" in text and await in_effect(r) == AT_FIRST
