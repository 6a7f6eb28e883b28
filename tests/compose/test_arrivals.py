"""Arrival times from the centre's precomputed tables, by each way of drafting."""

from datetime import timedelta

import pytest
from click.testing import CliRunner

from relayd import clock
from relayd.cli.compose import compose as command
from relayd.compose.drafting import trial
from relayd.config.drafting import DraftingSettings
from tests.bulletin.samples import at, read
from tests.compose.seismic import quakeml, seismic_body
from tests.live import Site
from tests.web.centre import CONFIG, running

QUAKE = "--origin 2031-12-31T23:00 --lat 36 --lon 15 --depth 10 --magnitude 6.8"
DRAFTING = """[drafting]
forecast_points = "points.csv"
arrival_tables = "times"
country = "Italy"
national = { language = "it", time_zone = "Europe/Rome" }
"""
FILES = {
    "points.csv": "country,name,lat,lon\nMalta,Quay,35.9,14.5\nItaly,Cefalù,38,14\n,Molo,37,15\n",
    "times/36.1N_15E.csv": "country;name;minutes\nMalta;Quay;20,9\nItalia;CEFALU;41\n;Molo;12\n",
    "times/strait 37,5n 15,5e.tsv": "name\ttravel (min)\nCefalù\t25\nMolo\t5\nQuay\tNaN\n",
    "times/README.txt": "From the model run of 2030.",
    "times/~$36.1N_15E.xlsx": "Excel's lock",
}
USED = "arrival times are from the table 36.1N_15E.csv, whose source is 11 km from the epicentre"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "times").mkdir()
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    return tmp_path


@pytest.fixture
def compose(folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.delenv("RELAYD_CONFIG", raising=False)
    (folder / "relayd.toml").write_text(f'recipients = "r.csv"\n{DRAFTING}')

    def run(options):
        options = f"--issued 2031-12-31T23:05 --provider Centre {options}"
        result = CliRunner().invoke(command, options, catch_exceptions=False)
        return minutes(result.stdout) if result.stdout else None, result.stderr

    return run


def minutes(text):
    got = read(text)
    origin = got.earthquake.origin_time
    return [(p.name, p.arrival and (p.arrival - origin).seconds // 60) for p in got.forecast_points]


def test_the_nearest_table_is_used_and_named(compose, folder):
    times, notes = compose(f"{QUAKE} --national it.txt")
    assert times == [("MOLO", 12), ("QUAY", 20), ("CEFALU", 41)]
    assert notes == f"warning: {USED}\n"
    assert "Cefalù: 2032-01-01 00:41 CET, rosso\n" in (folder / "it.txt").read_text()


def test_beyond_the_limit_the_texts_have_no_times(compose, folder):
    times, notes = compose(f"{QUAKE} --lat 36.7 --national it.txt")
    assert {each for _, each in times} == {None}
    assert "36.1N_15E.csv, is 67 km from the epicentre, and the limit is 50 km" in notes
    national = (folder / "it.txt").read_text()
    assert "\nMolo: rosso\nCefalù: rosso\n" in national and "Prima onda" not in national


def test_times_carry_forward_until_the_origin_moves(compose):
    compose(f"{QUAKE} --out 1.txt")
    assert compose("--previous 1.txt --depth 12") == (compose(QUAKE)[0], "")
    assert compose("--previous 1.txt --origin 2031-12-31T22:59")[0] == compose(QUAKE)[0]
    times, notes = compose("--previous 1.txt --lat 37.5 --lon 15.5")
    assert times == [("MOLO", 5), ("QUAY", 20), ("CEFALU", 25)]
    assert "15,5e.tsv, whose source is 0 km" in notes and "times stay for QUAY" in notes


def test_the_officers_own_times_count_first(compose, folder):
    (folder / "own.csv").write_text("name,lat,lon,eta\nMolo,37,15,23:09\nCefalu,38,14,\nX,37,14,")
    times, notes = compose(f"{QUAKE} --points own.csv --out 1.txt")
    assert "that table has no arrival time for X" in notes
    times, _ = compose("--previous 1.txt --magnitude 6.9")
    assert times[:3] == [("MOLO", 9), ("QUAY", 20), ("CEFALU", 41)]
    assert read((folder / "1.txt").read_text()).forecast_points[0].arrival == at("2031-12-31 23:09")


def test_a_name_that_two_countries_share_gets_no_time_by_guess(compose, folder):
    (folder / "points.csv").write_text(f"{FILES['points.csv']}Malta,Molo,35.8,14.4\n")
    times, _ = compose(f"{QUAKE} --lat 37.5 --lon 15.5")
    assert [each for each in times if each[1]] == [("CEFALU", 25)]


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("36.1N_15E.csv", "name,minutes\nMolo,soon", "36.1N_15E.csv row 2, column B"),
        ("36.1N_15E.csv", "name,arrival\nMolo,23:10", "travel_minutes"),
        ("36.1N_15E.csv", "name,minutes\nElsewhere,3", "a time for none of the forecast points"),
        ("36.10N_15.0E.csv", "name,minutes\nMolo,3", "has the same source as"),
        ("etna.csv", "name,minutes\nMolo,3", "etna.csv is not used; put its source's position"),
        ("136N_15E.csv", "name,minutes\nMolo,3", "136N_15E.csv is not used"),
    ],
)
def test_a_fault_in_the_folder_fails_the_check_and_stops_no_draft(
    compose, folder, name, text, said
):
    using = DraftingSettings(forecast_points=folder / "points.csv", arrival_tables=folder / "times")
    assert trial(using) == []
    (folder / "times" / name).write_text(text)
    (fault,) = trial(using)
    assert said in fault
    assert len(compose(QUAKE)[0]) == 3


def test_check_names_a_missing_folder(tmp_path):
    site = Site(tmp_path)
    config = (tmp_path / "relayd.toml").read_text()
    site.write("relayd.toml", f'{config}\n[drafting]\narrival_tables = "times"\n')
    done = site.run("check", status=2)
    assert "drafting.arrival_tables: cannot read" in done.stdout + done.stderr


async def test_the_console_and_the_seismic_system_get_the_times_too(folder):
    origin = clock.now() - timedelta(minutes=4)
    async with running(folder, config=CONFIG + DRAFTING) as centre:
        body = seismic_body(quakeml(origin, magnitude=6.8))
        left = (await centre.client("seiscomp").post("/api/v1/drafts", body)).said["draft"]
        officer = centre.client()
        await officer.log_in("ana")
        form = {"latitude": 36, "longitude": 15, "depth": 10, "magnitude": "6,8"}
        typed = await officer.post("/console/compose", form | {"origin": f"{origin:%F %R}"})
    for drafted in (left, typed.said):
        assert minutes(drafted["text"]) == [("MOLO", 12), ("QUAY", 20), ("CEFALU", 41)]
        assert USED in drafted["notes"]
