"""The shapes of CAP alerts, as shapely sees them."""

import email
import json
import math
from xml.etree.ElementTree import fromstring, tostring

import pytest
from shapely import Point, Polygon, box, union_all
from shapely.affinity import scale

from relayd import clock
from relayd.bulletin.countries import country_key
from relayd.bulletin.model import MAX_BYTES
from relayd.bulletin.parse import parse
from relayd.channels.base import Message
from relayd.channels.cap.areas import iso_codes
from relayd.channels.cap.channel import CapChannel
from relayd.channels.cap.outlines import outline, outlines, territories
from relayd.channels.cap.settings import CapSettings
from relayd.channels.spec import Context
from relayd.dispatch.accept.prepare import message_of
from tests.channels import samples
from tests.channels.publishing import NS, texts
from tests.harness import bulletin, on_virtual_clock, rig
from tests.lab import needs
from tests.live import Site
from tests.sources.cap_kit import as_cap

ATHENS, RHODES, IZMIR = Point(23.7, 37.95), Point(28.22, 36.45), Point(27.14, 38.42)
LINE = [[24, 35], [25, 36], [26, 37], [24, 35]]
KAS, NAPLES = Point(29.64, 36.2), Point(14.25, 40.83)  # Kaş faces a Greek island


def shape(element):
    """All that the polygons and circles under an element cover."""
    found = []
    for text in texts(element, ".//polygon"):
        pairs = [tuple(map(float, each.split(",")))[::-1] for each in text.split()]
        found.append(Polygon(pairs))
        assert pairs[0] == pairs[-1] and found[-1].is_valid, text
        assert box(-180, -90, 180, 90).covers(found[-1])
    for text in texts(element, ".//circle"):
        north, east, km = map(float, text.replace(",", " ").split())
        found.append(
            scale(Point(east, north).buffer(km / 111.2), 1 / math.cos(math.radians(north)))
        )
    return union_all(found)


def threats_and_others(alert):
    found = {True: [], False: []}
    for info in alert.iterfind("info", NS):
        assert texts(info, "area/polygon") or texts(info, "area/circle")
        found[texts(info, "certainty") != ["Unlikely"]].append(shape(info))
    return union_all(found[True]), union_all(found[False])


async def written(r, text, settings=None, **options):
    return fromstring(as_cap(await r.entry(await r.send(text, **options)), **settings or {}))


def feature(geometry, **properties):
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def square(*bounds):
    return box(*bounds).__geo_interface__


def collection(*features):
    return json.dumps({"type": "FeatureCollection", "features": features})


@on_virtual_clock
async def test_each_samples_alerted_points_lie_in_its_threats_and_no_other_shape_does(tmp_path):
    points = 0
    async with rig(tmp_path) as r:
        for sample in sorted(needs.shared("bulletins").glob("*/*.txt")):
            entry = await r.entry(await r.send(sample.read_text(errors="replace"), again=True))
            content = as_cap(entry, service_area=["GR", "FJ"]).encode()
            threats, others = threats_and_others(fromstring(content))
            assert not threats.intersects(others), sample.name
            for each in message_of(entry).alerts.places:
                if each.gravity and each.latitude is not None:
                    points += 1
                    assert threats.covers(Point(each.longitude, each.latitude)), each
            assert len(content) < MAX_BYTES, sample.name
    assert points > 400


def test_each_samples_coastal_points_lie_in_the_outline_of_their_country():
    wrong = {"COPENHAGEN", "GAVDOS KARAVE", "TYRE"}  # the samples put these in the wrong place
    outside = set()
    for sample in needs.shared("bulletins").glob("*/*.txt"):
        for each in parse(sample.read_bytes(), clock.now()).forecast_points:
            if each.latitude is None or each.name.startswith(("(", "OFF-SHORE")):
                continue
            key, point = country_key(each.country), Point(each.longitude, each.latitude)
            if not any(Polygon(p.corners).covers(point) for p in outline(key) + territories(key)):
                outside.add(each.name)
    assert outside <= wrong


def test_every_country_has_a_valid_outline_that_holds_its_small_islands():
    assert outlines().keys() == iso_codes().keys()
    assert all(Polygon(p.corners).is_valid for each in outlines().values() for p in each)
    for code, *position in [
        ("FJ", 179.97, -16.8),
        ("FJ", -179.97, -16.8),
        ("RU", -173.2, 64.4),
        ("US", 173.2, 52.9),
        ("NZ", -176.55, -43.95),
        ("IT", 12.6, 35.5),
        ("PT", -31.1, 39.7),
        ("CL", -109.4, -27.15),
        ("MV", 73.15, -0.68),
        ("BQ", -63.24, 17.63),
    ]:
        land = union_all([Polygon(p.corners) for p in outline(country_key(code))])
        assert land.covers(Point(position)) and not land.covers(Point(0, position[1])), code


@on_virtual_clock
async def test_an_end_covers_its_country_but_no_coast_that_is_still_under_an_alert(tmp_path):
    async with rig(tmp_path) as r:
        first = await written(r, bulletin(1, watch=["GREECE", "TURKEY"]))
        second = await written(r, bulletin(2, watch=["TURKEY"], ended=["GREECE"]))
    assert threats_and_others(first)[0].covers(union_all([ATHENS, RHODES, IZMIR, KAS]))
    threats, others = threats_and_others(second)
    assert threats.covers(KAS) and others.covers(ATHENS) and not threats.intersects(others)


@on_virtual_clock
async def test_an_end_reassures_nobody_whom_another_event_has_under_an_alert(tmp_path):
    async with rig(tmp_path) as r:
        first = await r.send(bulletin(1, watch=["GREECE", "ITALY"]))
        await r.send(bulletin(1, origin="1423"), new_event=True)
        text = bulletin(2, watch=[], ended=["GREECE", "ITALY"])
        alert = await written(r, text, event=first)
    _, others = threats_and_others(alert)
    assert others.covers(NAPLES) and not others.intersects(union_all([ATHENS, RHODES]))
    codes = texts(alert, "info/area/geocode/value")
    assert "IT" in codes and "GR" not in codes


@on_virtual_clock
async def test_an_end_keeps_no_code_beside_an_alert_for_a_name_that_may_be_anywhere(tmp_path):
    async with rig(tmp_path) as r:
        first = await r.send(bulletin(1, watch=["GREECE", "ITALY"]))
        await r.send(bulletin(1, watch=["DODECANESE COASTS"], origin="1423"), new_event=True)
        alert = await written(r, bulletin(2, watch=[], ended=["GREECE", "ITALY"]), event=first)
    assert not {"GR", "IT"} & set(texts(alert, "info/area/geocode/value"))


def channel_with(folder, *features):
    (folder / "a.json").write_text(collection(*features))
    own = {"sender": "a@c.example", "folder": "c", "base_url": "https://c.example/"}
    settings = CapSettings(**own, areas=folder / "a.json", service_area=["Greece"])
    return CapChannel(settings, Context("", None, {}))


def test_check_warns_of_a_small_shape_that_stands_for_a_whole_country(tmp_path):
    chania = square(23.4, 35.1, 24.4, 35.7)
    [warning] = channel_with(tmp_path, feature(chania, country="Greece", name="Chania")).review()
    assert "all of Greece covers only a small part" in warning
    assert not channel_with(tmp_path, feature(chania, country="Greece", point="Chania")).review()
    assert not channel_with(tmp_path, feature(square(20, 35, 28, 41), country="Greece")).review()


def test_the_sender_is_told_if_a_watch_with_points_of_its_own_covers_the_service_area(tmp_path):
    channel, now = channel_with(tmp_path, feature(None, point="A")), clock.now()
    far = needs.shared("bulletins/other/ntwc_WEPA41_PAAQ_051849_2024_mixedcase.txt").read_bytes()
    [warning] = channel.warnings(Message("1", parse(far, now), None, now))
    assert "covers your whole service area" in warning
    assert not channel.warnings(Message("1", parse(bulletin(1).encode(), now), None, now))


@on_virtual_clock
async def test_a_centres_file_gives_polygons_and_geocodes(tmp_path):
    harbour = square(24.9, 35.9, 25.1, 36.1)
    (tmp_path / "areas.json").write_text(
        collection(
            feature(harbour, country="GR", point="Harbour", geocodes={"NUTS3": ["EL431", "EL432"]}),
            feature(None, country="Greece", by_points=True),
            feature(square(14, 40, 15, 41), COUNTRY="Italia", point=None),
            feature(square(20, 30, 21, 31), service_area=True),
        )
    )
    settings = {"areas": tmp_path / "areas.json"}
    async with rig(tmp_path) as r:
        text = bulletin(advisory=["ITALY"], points=[("GREECE", "1450", "WATCH")])
        watch, advisory, _ = (await written(r, text, settings)).iterfind("info", NS)
        nameless = await written(r, "A WAVE WAS SEEN\n", settings, new_event=True)
        plain = await written(r, text, {"point_radius_km": 7.5}, again=True)
    assert shape(watch).equals(box(24.9, 35.9, 25.1, 36.1))
    assert texts(watch, "area/geocode/value") == ["GREECE", "EL431", "EL432"]
    assert shape(advisory).equals(box(14, 40, 15, 41))
    assert shape(nameless).equals(box(20, 30, 21, 31))
    assert texts(plain, "info/area/circle") == ["36.0000,25.0000 7.5"]


@on_virtual_clock
async def test_an_alert_for_every_country_stays_small_enough_to_be_read_back(tmp_path):
    names = sorted(key for key in outlines() if len(key) < 25)
    async with rig(tmp_path) as r:
        await r.send(bulletin(1, watch=names))
        alert = await written(r, bulletin(2, watch=names[::2], ended=names[1::2]))
        entry = await r.entry(await r.send("A WAVE WAS SEEN\n", new_event=True))
    threats, others = threats_and_others(alert)
    assert len(tostring(alert)) < MAX_BYTES and not threats.intersects(others)
    whole = as_cap(entry, service_area=names)
    assert len(whole) < 50_000 and shape(fromstring(whole)).covers(union_all([ATHENS, NAPLES]))
    # Even without the text that it carries, the service area is not taken for a country.
    bare = whole.replace("relayd:1", "other")
    assert [each.areas for each in parse(bare.encode(), clock.now()).statements] == [()]


def test_a_message_without_places_covers_the_rosters_countries_on_every_channel(tmp_path):
    mail = samples.EMAIL + "attach_cap = true\n"
    site = Site(tmp_path, f'recipients = "recipients.csv"\n{mail}{samples.CAP}areas = "a.json"\n')
    site.write("recipients.csv", "country,email\nItaly,duty@it.example\n")
    site.write("a.json", collection(feature(square(37, 23, 38, 24), country="Greece")))
    site.write("wave.txt", "A WAVE WAS SEEN\n")
    run = site.run("send", "wave.txt", "--dry-run", "--out", "out")
    assert "feature 1: it lies far from Greece" in run.stdout + run.stderr
    (file,) = (tmp_path / "out" / "cap").glob("*.xml")
    covered = shape(fromstring(file.read_bytes()))
    assert covered.covers(NAPLES) and not covered.covers(ATHENS)
    letter = email.message_from_bytes(next((tmp_path / "out").rglob("*.eml")).read_bytes())
    assert file.read_bytes() in [each.get_payload(decode=True) for each in letter.walk()]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("<kml/>", "not JSON"),
        ("[]", "FeatureCollection"),
        (collection(feature(square(24, 35, 25, 36))), 'give it a "country"'),
        (collection(feature(square(24, 35, 25, 36), country="Crete")), "part of Greece"),
        (collection(feature(square(24, 35, 25, 36), country="Grecee")), "is it Greece"),
        (collection(feature(square(4e5, 4e6, 5e5, 5e6), point="A")), "WGS 84"),
        (collection(feature(square(179, -17, -179, -16), country="Fiji")), "date line"),
        (collection(feature({"type": "Point", "coordinates": [1, 2]}, point="A")), "Polygon"),
        (collection(feature({"type": "Polygon", "coordinates": [1, 2]}, point="A")), "export"),
        (collection(feature({"type": "Polygon", "coordinates": [LINE]}, point="A")), "no area"),
        (collection(feature(None, point="A", geocodes="EL431")), '"geocodes"'),
    ],
)
def test_a_bad_file_is_named_with_its_cure_and_left_out(tmp_path, content, words):
    (tmp_path / "a.json").write_text(content)
    own = {"sender": "a@c.example", "folder": "c", "base_url": "https://c.example/"}
    channel = CapChannel(CapSettings(**own, areas=tmp_path / "a.json"), Context("", None, {}))
    fault, world = channel.review()
    assert words in fault and "cap.service_area" in world
