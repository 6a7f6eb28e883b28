from collections import Counter
from dataclasses import replace
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relayd.bulletin.model import Earthquake, ForecastPoint, Gauge, Level, Mode, Phase
from relayd.bulletin.parse import parse
from relayd.compose.content import Request
from relayd.compose.drafting import draft, load_matrix
from relayd.compose.matrix import Matrix
from relayd.config.drafting import DraftingSettings
from relayd.errors import InputError
from tests.bulletin.samples import NOW, WATCH, at, read
from tests.lab.needs import shared

OURS = DraftingSettings()
QUAKE = Earthquake(at("2031-12-31 23:49"), 36.0, 15.0, 10.0, 6.2, "INVENTED SEA")
POINTS = (
    ForecastPoint("MALTA", "NEAR QUAY", at("2032-01-01 00:02"), None, 35.9, 14.5),
    ForecastPoint("ITALY", "MIDDLE QUAY", None, None, 38.0, 15.5),
    ForecastPoint("SPAIN", "FAR QUAY", None, None, 39.9, 4.3),
)
FIRST = Request(QUAKE, provider="Example Centre", points=POINTS)


def drafted(request):
    return read(draft(OURS, request, NOW).text)


@pytest.mark.parametrize(
    ("basin", "magnitude", "depth", "inland", "levels"),
    [
        ("mediterranean", 5.49, 10, 0, None),
        ("mediterranean", 5.5, 10, 0, "aii"),
        ("mediterranean", 5.99, 10, 0, "aii"),
        ("mediterranean", 6.0, 10, 40, "wai"),
        ("mediterranean", 6.49, 10, 0, "wai"),
        ("mediterranean", 6.49, 10, 40.1, None),
        ("mediterranean", 6.5, 10, 100, "wwa"),
        ("mediterranean", 6.99, 10, 0, "wwa"),
        ("mediterranean", 7.0, 99.9, 0, "www"),
        ("mediterranean", 7.0, 100, 0, "iii"),
        ("mediterranean", 9.0, 10, 100.1, None),
        ("atlantic", 5.49, 200, 0, None),
        ("atlantic", 5.5, 10, 40, "aii"),
        ("atlantic", 6.49, 10, 41, None),
        ("atlantic", 6.5, 10, 41, "aii"),
        ("atlantic", 6.99, 10, 0, "aii"),
        ("atlantic", 7.0, 10, 0, "wai"),
        ("atlantic", 7.49, 10, 0, "wai"),
        ("atlantic", 7.5, 10, 0, "wwa"),
        ("atlantic", 7.89, 10, 0, "wwa"),
        ("atlantic", 7.9, 10, 0, "www"),
    ],
)
def test_the_matrices_at_their_boundaries(basin, magnitude, depth, inland, levels):
    got = load_matrix(DraftingSettings(matrix=basin)).levels(magnitude, depth, inland)
    assert (got and "".join(level[0] for level in got)) == levels


@pytest.mark.parametrize(("basin", "reach"), [("mediterranean", 400), ("atlantic", 1000)])
def test_the_distances_at_their_boundaries(basin, reach):
    matrix = load_matrix(DraftingSettings(matrix=basin))
    got = [matrix.level_at(tuple(Level), km) for km in (99.9, 100, reach - 0.1, reach)]
    assert got == ["watch", "advisory", "advisory", "information"]


OWN_MATRIX = """local_km = 100\nregional_km = 400\ndeep_km = 100
rows = [{magnitude = 6.5, inland_km = 100, levels = ["watch", "advisory", "information"]}]"""


def test_a_centres_matrix_gives_the_levels_that_ingv_gave_in_2018(tmp_path):
    real = parse(shared("bulletins/neam/ingv-2018-5-ongoing.txt").read_bytes(), NOW)
    (tmp_path / "own.toml").write_text(OWN_MATRIX)
    points = tuple(replace(point, level=None) for point in real.forecast_points)
    settings = DraftingSettings(matrix=tmp_path / "own.toml")
    ours = read(draft(settings, Request(real.earthquake, points=points), real.issued_at).text)
    assert Counter(point.level for point in ours.forecast_points) == {"watch": 3, "advisory": 33}
    assert (set(ours.forecast_points), ours.areas) == (set(real.forecast_points), real.areas)


@pytest.mark.parametrize(
    ("right", "wrong", "error"),
    [
        ("advisory", "orange", 'rows 1 levels 2: list three of "watch", "advisory"'),
        ('"advisory", ', "", "rows 1 levels 3: list three"),
        ("deep_km", "depth_km", "deep_km: missing; give local_km, regional_km, deep_km, rows"),
        ("magnitude", "mw", "rows 1 magnitude: missing; give magnitude, inland_km, levels"),
    ],
)
def test_a_faulty_matrix_is_named_with_its_place_and_cure(tmp_path, right, wrong, error):
    (path := tmp_path / "own.toml").write_text(OWN_MATRIX.replace(right, wrong))
    with pytest.raises(InputError, match=f"own.toml {error}"):
        Matrix.read(path)


def test_an_event_from_first_to_last():
    first = drafted(FIRST)
    assert first.areas == {"watch": ("MALTA",), "advisory": ("ITALY",), "information": ("SPAIN",)}

    gauge = Gauge("MALTA", "HARBOUR", 35.9, 14.5, NOW, 0.35, 8)
    text = draft(OURS, Request(previous=first, gauges=(gauge,)), NOW).text
    second = read(text)
    assert "MALTA - HARBOUR 35.90N 14.50E 2358Z 31 DEC 0.35M 8MIN" in text
    assert (second.areas, second.forecast_points) == (first.areas, first.forecast_points)

    third = drafted(Request(Earthquake(magnitude=7.2), previous=second, points=POINTS))
    assert third.areas == {"watch": ("ITALY", "MALTA", "SPAIN")}

    last = drafted(Request(Earthquake(magnitude=5.0), phase=Phase.END, previous=third))
    assert last.areas == third.areas
    series = [first, second, third, last]
    assert [(m.number, m.phase) for m in series] == list(
        enumerate(["initial", "ongoing", "ongoing", "end"], 1)
    )
    assert {m.event for m in series} == {"EXAMPLE CENTRE|2031-12-31T23:49Z|real"}


def test_a_revision_never_drops_a_country_in_silence():
    smaller = Request(Earthquake(magnitude=5.6), previous=drafted(FIRST), points=POINTS)
    assert draft(OURS, smaller, NOW).notes == (
        "this message lowers these places from watch to advisory: MALTA",
        "these places are no longer under watch or advisory: ITALY",
    )


def test_an_exercise_stays_one_and_cannot_continue_a_real_event():
    assert drafted(Request(previous=drafted(replace(FIRST, exercise=True)))).mode is Mode.EXERCISE
    with pytest.raises(InputError, match="previous message is real"):
        drafted(Request(previous=read(WATCH), exercise=True))


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"magnitude": 5.0}, "calls for no message"),
        ({"magnitude": float("nan")}, "magnitude is nan"),
        ({"latitude": 91}, "from -90 to 90"),
        ({"depth_km": None, "origin_time": None}, "give --origin, --depth"),
        ({"origin_time": NOW + timedelta(hours=2)}, "not in local time"),
    ],
)
def test_what_cannot_be_drafted_says_why(change, said):
    with pytest.raises(InputError, match=said):
        drafted(replace(FIRST, earthquake=replace(QUAKE, **change)))


def hundredths(limit):
    return st.integers(-limit * 100, limit * 100).map(lambda n: n / 100)


COUNTRIES = ["MALTA", "GUINEA", "GUINEA-BISSAU", "TRINIDAD AND TOBAGO", "KOREA, REPUBLIC OF", "FR"]
NAMES = [
    "QUAY",
    "ST. ANNE'S",
    "OFF-SHORE 2",
    "LA TESTE",
    "MALTA",
    "PORT_ONE",
    "A - B",
    "WATCH HILL",
]
points = st.builds(
    ForecastPoint,
    st.sampled_from(COUNTRIES),
    st.sampled_from(NAMES),
    st.none() | st.integers(0, 2000).map(lambda minutes: NOW + timedelta(minutes=minutes)),
    st.sampled_from(Level),
    hundredths(90),
    hundredths(180),
)
quakes = st.builds(
    Earthquake,
    st.just(QUAKE.origin_time),
    hundredths(90),
    hundredths(180),
    st.integers(0, 700),
    st.integers(550, 990).map(lambda n: n / 100),
    st.sampled_from([None, "OFF CRETE, GREECE", "TEST RANGE"]),
    st.sampled_from(["Mw", "Mwp", "Ms"]),
)


tables = st.lists(points, max_size=6, unique_by=lambda point: (point.country, point.name))


@given(quakes, tables, st.sampled_from(Phase), st.booleans())
def test_whatever_is_composed_parses_back(quake, table, phase, exercise):
    request = Request(quake, 0, phase, 7, exercise, "EXAMPLE CENTRE", tuple(table))
    result = draft(OURS, request, NOW)
    got = read(result.text)
    assert not [note for note in result.notes if "relayd cannot find" in note]
    assert (got.earthquake, got.phase, got.number, got.issued_at) == (quake, phase, 7, NOW)
    assert (got.provider, got.mode) == ("EXAMPLE CENTRE", "exercise" if exercise else "real")
    if phase in (Phase.INITIAL, Phase.ONGOING):
        assert set(got.forecast_points) == {p for p in table if p.level is not Level.INFORMATION}
