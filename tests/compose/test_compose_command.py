import pytest
from click.testing import CliRunner

from relayd.cli.compose import compose as command
from relayd.compose.tables import read_forecast_points
from relayd.errors import InputError
from tests.bulletin.samples import NOW, at, read
from tests.lab.needs import shared

QUAKE = "--origin 2031-12-31T23:49 --lat 36 --lon 15 --depth 10 --magnitude 6,2"
POINTS = """Our forecast points
Country;Forecast point;Lat (N);Lon (E);Arrival;Travel (min);Level
Malta;Near quay;35,9;14,5;00:02;;
;Lee quay;35,8;14,4;;20,7;Advisory

Spain;Far quay;39.9N;0.3W;2032-01-01 02:00;;watch
"""


@pytest.fixture
def compose(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RELAYD_CONFIG", raising=False)
    (tmp_path / "points.csv").write_text(POINTS)
    return lambda options: CliRunner().invoke(
        command, f"--issued 2031-12-31T23:58Z {options}", catch_exceptions=False
    )


def test_two_messages_without_any_config(compose, tmp_path):
    assert "--provider" in compose(f"{QUAKE} --points points.csv --out 1.txt").stderr
    (tmp_path / "gauges.csv").write_text("gauge,lat,lon,time,amplitude\nPier,35.9,14.5,23:57,0.3")
    second = compose("--previous 1.txt --gauges gauges.csv --country Malta").stdout
    assert "MALTA - PIER 35.90N 14.50E 2357Z 31 DEC 0.30M\n" in second
    assert read(second).number == 2
    assert [(p.country, p.arrival, p.level, p.longitude) for p in read(second).forecast_points] == [
        ("MALTA", at("2032-01-01 00:02"), "watch", 14.5),
        ("SPAIN", at("2032-01-01 02:00"), "watch", -0.3),
        ("MALTA", at("2032-01-01 00:09"), "advisory", 14.4),
    ]
    with pytest.raises(InputError, match="choose another name"):
        compose("--previous 1.txt --out 1.txt")


def test_the_config_gives_provider_matrix_and_points(compose, tmp_path):
    (tmp_path / "relayd.toml").write_text(
        'recipients = "r.csv"\n[centre]\nname = "Example Centre"\n'
        '[drafting]\nmatrix = "Atlantic"\nforecast_points = "points.csv"\n'
    )
    got = read(compose(QUAKE).stdout)
    assert got.provider == "EXAMPLE CENTRE"
    assert got.areas == {"watch": ("SPAIN",), "advisory": ("MALTA",)}


@pytest.mark.parametrize("option", ["", "--country Greece"])
def test_the_greek_table_loads(compose, option):
    table = shared("reference/forecast-points-greece.tsv")
    got = read(compose(f"{QUAKE} --magnitude 7 --points {table} {option}").stdout)
    assert len(got.forecast_points) == 45
    assert {point.country for point in got.forecast_points} == {"GREECE" if option else ""}
    assert len(got.areas["watch"]) == (1 if option else 45)


@pytest.mark.parametrize(
    "typed",
    [
        *("00:20", "0020Z", "0020Z 02 JAN", "12:20 AM", "2032-01-02T02:20+02:00"),
        *("02/01/2032 00:20", "1/2/2032 0:20", "02.01.2032 00:20", "2 Jan 2032 00:20 UTC"),
    ],
)
def test_an_arrival_time_as_people_type_it(tmp_path, typed):
    (tmp_path / "points.csv").write_text(f"name,lat,lon,eta\nA,1,1,{typed}\n")
    (point,) = read_forecast_points(
        tmp_path / "points.csv", at("2032-01-01 23:49"), None, pytest.fail
    )
    assert point.arrival == at("2032-01-02 00:20")


def test_a_guessed_code_page_is_pointed_out(compose, tmp_path):
    (tmp_path / "points.csv").write_text(POINTS.replace("Near quay", "Sète"), encoding="cp1252")
    result = compose(f"{QUAKE} --points points.csv")
    assert "MALTA - SETE" in result.stdout
    assert "cp1252" in result.stderr


def test_every_bad_cell_is_named_at_once(tmp_path):
    path = tmp_path / "points.csv"
    path.write_text("name,lat,lon,arrival,level\nA,95,1,2030-01-01 00:00,\nB,1,x,,red\n")
    with pytest.raises(InputError) as caught:
        read_forecast_points(path, NOW, None, pytest.fail)
    places = sorted(line.split(":")[0][11:26] for line in str(caught.value).splitlines())
    assert places == ["row 2, column B", "row 2, column D", "row 3, column C", "row 3, column E"]


def test_a_column_of_levels_is_never_passed_over(tmp_path):
    path = tmp_path / "points.csv"
    path.write_text("name,lat,lon,level from model\nA,1,1,watch\n")
    with pytest.raises(InputError, match="column D: 'level from model' is not understood"):
        read_forecast_points(path, NOW, None, pytest.fail)


@pytest.mark.parametrize("label", ["levle", "Arival", "contry"])
def test_a_misspelt_column_is_never_passed_over(tmp_path, label):
    path = tmp_path / "points.csv"
    path.write_text(f"name,lat,lon,{label}\nA,1,1,x\n")
    with pytest.raises(InputError, match=f"column D: '{label}' is not understood"):
        read_forecast_points(path, NOW, None, pytest.fail)


def test_a_decimal_comma_between_commas_is_not_read_as_two_numbers(compose, tmp_path):
    gauges, header = tmp_path / "gauges.csv", "gauge,lat,lon,time,amplitude\n"
    gauges.write_text(f"{header}Pier,35.9,14.5,23:57,0,35")
    with pytest.raises(InputError, match=r"gauges\.csv row 2 has more cells than the header"):
        compose(f"{QUAKE} --gauges gauges.csv")
    gauges.write_text(f'{header}Pier,35.9,14.5,23:57,"0,35",a remark')
    assert "2357Z 31 DEC 0.35M" in compose(f"{QUAKE} --gauges gauges.csv").stdout


@pytest.mark.parametrize(
    ("options", "note"),
    [
        (f"{QUAKE} --origin 2031-12-30T23:49", "2031-12-30 23:49 UTC, is over 1 h before"),
        ("--previous 1.txt --issued 2032-01-03T00:00", "2031-12-31 23:49 UTC, is over 48 h before"),
        (
            "--previous 1.txt --gauges gauges.csv",
            "reading of PIER is dated after the time of issue",
        ),
        ("--previous 1.txt --number 1", "number 1 does not follow the previous message's 1"),
        ("--previous 1.txt --gauges gauges.csv --issued 2032-01-01T03:00", None),
    ],
)
def test_a_likely_slip_gets_a_note_and_is_still_drafted(compose, tmp_path, options, note):
    assert not compose(f"{QUAKE} --points points.csv --provider Centre --out 1.txt").stderr
    (tmp_path / "gauges.csv").write_text("gauge,lat,lon,time,amplitude\nPier,35.9,14.5,01:57,0.3")
    result = compose(options)
    assert read(result.stdout).level == "watch"
    assert note in result.stderr if note else not result.stderr


def test_the_wrong_file_as_previous_is_suspected(compose):
    with pytest.raises(InputError, match="check that --previous is the event's last message"):
        compose("--previous points.csv")


def test_the_encoding_of_a_table_can_be_named(compose, tmp_path):
    (tmp_path / "points.csv").write_bytes(POINTS.replace("Near quay", "ΘΑΣΟΣ").encode("cp737"))
    assert "THASOS" in compose(f"{QUAKE} --points points.csv --encoding cp737").stdout
