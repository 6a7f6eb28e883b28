"""A centre's own templates give two messages that INGV published, line for line.

The templates in ingv/ hold the layout. The standing paragraphs are INGV's, so they are read from
the samples. Every fact goes in as an officer gives it, and the matrix gives the levels.
"""

import re
import shutil
from datetime import timedelta
from pathlib import Path

import pytest
from click.testing import CliRunner

from relayd.cli.compose import compose
from tests.bulletin.samples import read
from tests.lab.needs import shared

CONFIG = """recipients = "recipients.csv"
[centre]
name = "{name}"
[drafting]
templates = "templates"
matrix = "matrix.toml"
forecast_points = "points.csv"
arrival_tables = "times"
country = "Italy"
national = {{ language = "it", time_zone = "Europe/Rome" }}
"""
MATRIX = """local_km = 100\nregional_km = 400\ndeep_km = 100\nrows = [
{magnitude = 6.0, inland_km = 100, levels = ["advisory", "information", "information"]},
{magnitude = 6.5, inland_km = 100, levels = ["watch", "advisory", "information"]}]"""
# The first and last line of each standing paragraph in its sample.
ENGLISH = {
    "addressees": (11, 19),
    "basis": (26, 27),
    "watch": (31, 41),
    "advisory": (45, 50),
    "information": (54, 60),
    "arrivals": (62, 67),
    "legend": (118, 124),
    "closing": (126, 130),
}
ITALIAN = {
    "letterhead": (1, 1),
    "italia-information": (8, 9),
    "legenda": (27, 33),
    "avvertenze": (45, 84),
}
FAR_POINTS = "Italy,Invented quay,44.4,8.9\nSpain,Invented pier,39.9,4.3\n"


def lines_of(text):
    """The samples are padded with no-break spaces."""
    return [line.rstrip() for line in text.replace("\xa0", " ").strip().splitlines()]


def set_up(folder, sample, name, paragraphs, source):
    """Give the centre its templates, and the sample's points without their levels."""
    shutil.copytree(Path(__file__).with_name("ingv"), folder / "templates")
    for stem, (first, last) in paragraphs.items():
        prose = "\n".join(sample.splitlines()[first - 1 : last])
        assert not re.search(r"\d{4}Z|\d\d:\d\d|GREECE|20[12]\d", prose), "a fact must be drafted"
        (folder / f"templates/{stem}.j2").write_text(prose)
    real = read(sample)
    places, times = "country,name,lat,lon\n", "country,name,minutes\n"
    for point in real.forecast_points:
        minutes = (point.arrival - real.earthquake.origin_time) / timedelta(minutes=1)
        places += f"{point.country},{point.name},{point.latitude},{point.longitude}\n"
        times += f"{point.country},{point.name},{minutes}\n"
    (folder / "times").mkdir()
    (folder / f"times/{source}.csv").write_text(times)
    (folder / "points.csv").write_text(places + FAR_POINTS)
    (folder / "matrix.toml").write_text(MATRIX)
    (folder / "relayd.toml").write_text(CONFIG.format(name=name))


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RELAYD_CONFIG", raising=False)
    return lambda options: CliRunner().invoke(compose, options, catch_exceptions=False)


def test_the_international_message(run, tmp_path):
    sample = shared("bulletins/neam/ingv-2018-5-ongoing.txt").read_text()
    set_up(tmp_path, sample, "NEAM INGV IT-NTWC TSUNAMI SERVICE PROVIDER", ENGLISH, "37.5N_20.5E")
    rows = (
        f"{g.country},{g.name},{g.latitude},{g.longitude},{g.time:%R},{g.amplitude_m},{g.period_min}"
        for g in read(sample).gauges
    )
    header = "country,name,lat,lon,time,amplitude,period"
    (tmp_path / "gauges.csv").write_text("\n".join([header, *rows]))
    run(
        "--issued 2018-10-25T23:02 --origin 2018-10-25T22:54 --lat 37.49 --lon 20.54 --depth 19 "
        "--magnitude 6.8 --location Costa_Occidentale_Peloponneso_Grecia --out 1.txt"
    )
    fifth = run("--issued 2018-10-26T01:16 --previous 1.txt --number 5 --gauges gauges.csv")
    # The sample has one stray empty line between two rows of the watch.
    expected = re.sub(r"WATCH\n\n(?=.* WATCH\n)", "WATCH\n", sample)
    assert lines_of(fifth.stdout) == lines_of(expected)
    assert not fifth.stderr


def test_the_italian_message(run, tmp_path):
    sample = shared("bulletins/neam/ingv-2021-national-italian.txt").read_text()
    set_up(tmp_path, sample, "INGV-CAT IT-NTWC", ITALIAN, "35N_26.25E")
    (tmp_path / "templates/message.j2").unlink()
    run(
        "--issued 2021-10-12T09:31 --origin 2021-10-12T09:24 --lat 34.88 --lon 26.27 --depth 20 "
        "--magnitude 6.1 --location Crete_Greece --national it.txt"
    )
    assert lines_of((tmp_path / "it.txt").read_text()) == lines_of(sample)
