"""A product's text: its language, what its template sees, and the export of the shipped files."""

from dataclasses import replace

import pytest
from click.testing import CliRunner

from relayd.bulletin.model import ForecastPoint, Gauge, Phase
from relayd.bulletin.parse import parse
from relayd.cli import relayd
from relayd.compose.content import Request
from relayd.compose.drafting import draft, load_matrix, trial
from relayd.compose.following import next_message, read_history
from relayd.compose.forecast import work_out
from relayd.compose.writing import write_product
from relayd.config.drafting import DraftingSettings
from relayd.errors import InputError
from tests.compose.test_following import (
    FIRST,
    MAIL,
    OURS,
    POINTS,
    both_products,
    in_effect,
    national,
    send,
    write,
)
from tests.harness import EPOCH, on_virtual_clock, rig

LANGUAGES = ["el", "es", "fr", "it", "pt", "tr"]


def written(request, language):
    message, _ = work_out(OURS, request, load_matrix(OURS), EPOCH)
    return write_product(OURS, message, "national", language=language, country="Italy")


@pytest.mark.parametrize("exercise", [False, True])
@pytest.mark.parametrize("language", LANGUAGES)
def test_the_shipped_text_is_in_its_language_with_names_as_written(language, exercise):
    point = ForecastPoint("Italy", "Cefalù", None, None, 38.0, 14.0)
    wave = Gauge("Italy", "Θάσος", 38.0, 14.0, EPOCH, 0.2)
    request = replace(FIRST, points=(point,), gauges=(wave,), exercise=exercise, provider="Città")
    product = written(request, language)
    text, words = product.text, product.words
    assert parse(text.encode(), EPOCH).title.endswith(f"[001] {words.title}")
    assert words.advisory in " ".join(text.split())
    assert f"\nCefalù: {words.orange}\n" in text and "\nΘάσος: " in text and "\nCittà\n" in text
    assert not {"MESSAGE", "THIS", "ISSUED", "ADVISORY", "EXERCISE"} & set(text.upper().split())


@pytest.mark.parametrize("provider", ["Example Centre", "Tsunami warning centre", "CAT"])
@pytest.mark.parametrize("language", ["en", *LANGUAGES])
def test_a_text_that_relayd_must_read_keeps_its_event_and_series(language, provider):
    drafted = draft(national(language), replace(FIRST, provider=provider), EPOCH)
    read, twin = (parse(text.encode(), EPOCH) for text in (drafted.national, drafted.text))
    assert (read.event, read.number) == (twin.event, 1)
    assert read.product == f"national-{language}".removesuffix("-en")


def test_a_country_that_was_only_informed_hears_of_the_end():
    first = parse(draft(OURS, FIRST, EPOCH).text.encode(), EPOCH)
    end = draft(national("it", "Spain"), Request(phase=Phase.END, previous=first), EPOCH)
    assert "Non sono attese onde dannose" in end.national and not end.notes


@pytest.mark.parametrize("language", LANGUAGES)
@on_virtual_clock
async def test_a_retraction_opens_in_the_products_language(tmp_path, language):
    using, words = national(language), written(FIRST, language).words
    async with rig(tmp_path, MAIL) as r:
        await both_products(r, using)
        end = await write(r, "end", using=using)
        await r.send(end.text, **end.send)
        mistake = await r.send(end.national, **end.send_national)
        text = await send(r, "retract", mistake, using)
        assert text.startswith(f"[003] {words.title}")
        assert f"{words.withdrawn.format(number='002')} {words.watch}" in text
        assert await in_effect(r) == {"MALTA": "watch"}
        assert (await r.entry("last")).number == 3


@on_virtual_clock
async def test_a_national_template_sees_the_whole_event(tmp_path):
    rows = "".join(f"{p.country},{p.name.title()},{p.latitude},{p.longitude}\n" for p in POINTS)
    (tmp_path / "points.csv").write_text(f"country,name,lat,lon\n{rows}")
    (tmp_path / "national.j2").write_text(
        "{{ level }} in {{ event.level }}; {{ points|map(attribute='name')|join(',') }}; "
        "{% for c in event.countries %}{{ c.name }}={{ c.level }} {% endfor %}; "
        "{{ event.all_points|map(attribute='name')|map('as_written')|join(',') }}; "
        "{% for m in event.earlier %}{{ m.number }}@"
        "{{ m.issued_at|local(zone, '%R') }} {% endfor %}"
    )
    own = {"templates": tmp_path, "forecast_points": tmp_path / "points.csv"}
    using = national("it", "Italy").model_copy(update=own)
    async with rig(tmp_path, MAIL) as r:
        await r.send(draft(OURS, FIRST, r.now()).text)
        await send(r)
        await send(r, "correct", levels={"Greece": "advisory"})
        history = await r.journal.read(lambda tx: read_history(tx, "last", r.now()))
    assert next_message(using, "", history, "update", Request(), EPOCH).national == (
        "advisory in watch; MIDDLE QUAY; "
        "GREECE=advisory ITALY=advisory MALTA=watch SPAIN=information ; "
        "Near Quay,West Quay,Middle Quay,Far Quay; 1@15:30 2@15:40\n"
    )


def run(*arguments):
    return CliRunner().invoke(relayd, list(map(str, arguments)), catch_exceptions=False)


def test_the_export_can_be_used_and_overwrites_nothing(tmp_path):
    run("templates", "export", own := tmp_path / "new" / "own")
    using = DraftingSettings(
        templates=own / "templates",
        matrix=own / "matrices/atlantic.toml",
        country="Italy",
        national={"language": own / "languages/it.toml", "time_zone": "Europe/Rome"},
    )
    assert trial(using) == []
    (edited := own / "templates/national.j2").write_text("Ours")
    (own / "matrices/atlantic.toml").unlink()
    said = run("templates", "export", own).stdout
    assert said.startswith(f"Kept {edited}, which differs from relayd's.\nWrote 1 file to")
    assert edited.read_text() == "Ours"
    with pytest.raises(InputError, match="choose another folder"):
        run("templates", "export", edited)


def test_a_missing_country_is_named(tmp_path):
    (config := tmp_path / "relayd.toml").write_text(
        'recipients = "r.csv"\n[drafting.national]\nlanguage = "it"\ntime_zone = "Europe/Rome"\n'
    )
    result = CliRunner().invoke(relayd, f"compose --config {config} --national {tmp_path}/it.txt")
    assert "drafting.country: the national product needs it" in result.stderr
    assert "drafting.country" in str(result.exception)
