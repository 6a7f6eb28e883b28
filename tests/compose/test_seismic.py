"""From the seismic system: its XML, the drafts that wait, and the script for scalert."""

import os
import subprocess
import sys
from datetime import timedelta

import pytest

from relayd import clock
from relayd.bulletin.model import Earthquake
from relayd.compose.quakeml import read_quakeml
from relayd.errors import InputError
from tests import ROOT
from tests.bulletin.samples import at
from tests.compose.seismic import quakeml, seiscomp, seismic_body
from tests.lab.needs import shared
from tests.live import Site, wait_for
from tests.web.centre import running

SCRIPT = ROOT / "config" / "scalert-event.sh"


@pytest.mark.parametrize(
    ("name", "id", "expected"),
    [
        ("iris-2011-tohoku", None, ("2011-03-11 05:46", 38.3, 142.37, 29.0, 9.1, "MW")),
        ("usgs-2014", None, ("2014-11-14 21:07", 42.14, -120.28, 0, 1.6, "Md")),
        ("emsc-2012-quakeml10", "0000041", ("2012-04-04 14:21", 41.82, 79.69, 1.0, 4.4, "mb")),
        ("geonet-2024-seiscomp-xml", None, ("2024-05-07 08:24", -38.62, 176.21, 5.1, 1.4, "M")),
    ],
)
def test_what_real_agencies_wrote(name, id, expected):
    q = read_quakeml(shared(f"cap/quakeml/{name}.xml").read_bytes(), id).earthquake
    position = q.latitude, q.longitude, q.depth_km
    assert (f"{q.origin_time:%F %R}", *position, q.magnitude, q.magnitude_type) == expected


@pytest.mark.parametrize(
    ("xml", "depth", "km", "is_noted"),
    [
        (quakeml, 120000, 120, False),
        (quakeml, 99990, 99.9, False),
        (quakeml, 29, 29, True),
        (quakeml, 500, 0.5, True),
        (quakeml, -1200, 0, False),
        (quakeml, "NaN", None, False),
        (seiscomp, 120, 120, False),
        (seiscomp, 12000, 12, True),
    ],
)
def test_a_depth_in_doubt_is_never_taken_as_deep(xml, depth, km, is_noted):
    time = at("2031-12-31 23:49")
    got = read_quakeml(xml(time, depth=depth, magnitude=6.46).encode("utf-16"))
    origin = time + timedelta(seconds=0.12)
    assert got.earthquake == Earthquake(origin, 36.0, 15.0, km, 6.5, "INVENTED SEA", "Mwp")
    assert bool(got.notes) == is_noted


@pytest.mark.parametrize(
    ("text", "said"),
    [("<alert/>", "neither QuakeML"), ("<quakeml/>", "no event"), (quakeml()[:300], "well-formed")],
    ids=["other", "empty", "cut"],
)
def test_another_file_is_refused(text, said):
    with pytest.raises(InputError, match=said):
        read_quakeml(text.encode())


async def test_a_draft_waits_until_it_is_sent_and_no_revision_is_lost(tmp_path):
    time = clock.now() - timedelta(minutes=4)
    async with running(tmp_path) as centre:
        client = centre.client("seiscomp")

        async def report(**values):
            xml = quakeml(**{"time": time} | values)
            return (await client.post("/api/v1/drafts", seismic_body(xml))).said

        async def listed():
            drafts = (await client.get("/api/v1/drafts")).said["drafts"]
            return [each["earthquake"]["magnitude"] for each in drafts]

        async def send(drafted):
            await client.post("/api/v1/bulletins", {"text": drafted["text"], **drafted["send"]})

        for values, why in [
            ({"magnitude": 4.1}, "calls for no message"),
            ({"magnitude": ""}, "no usable magnitude"),
            ({"longitude": 142}, "outside the basin"),
            ({"kind": "not existing"}, "did not happen"),
            ({"time": time - timedelta(days=2)}, "hours old"),
        ]:
            assert why in (await report(**values))["why"]
        assert "10 km was assumed" in (await report(depth=""))["draft"]["notes"][0]
        first = (await report(magnitude=4.9))["draft"]
        assert "may not be needed" in first["notes"][0] and await listed() == [6.2]
        await report(magnitude=7.1)
        assert (await listed(), await centre.entries()) == ([7.1], [])

        await send(first)  # the officer had opened it before the revision came
        assert await listed() == [7.1]
        second = (await client.get(f"/api/v1/drafts/{first['id']}")).said
        assert second["title"] == "TSUNAMI MESSAGE NUMBER 002"
        await send(second)
        assert await listed() == [] and "last message" in (await report(magnitude=7.1))["why"]
        assert len({each.event_id for each in await centre.entries()}) == 1

        other = (await report(id="b", latitude=36.5, time=time + timedelta(seconds=40)))["draft"]
        assert other["title"] == "TSUNAMI MESSAGE NUMBER 001"
        for status in (200, 404):
            assert (await client.post(f"/api/v1/drafts/{other['id']}/discard")).status == status
        assert await listed() == []


def test_from_scalert_to_a_retraction_at_the_command_line(tmp_path):
    site = Site(tmp_path, roster="country,institution,email\nMalta,NWC,mt@agency.example\n")
    site.write("points.csv", "country,name,lat,lon\nMalta,Quay,35.9,14.5\n")
    drafting = '[drafting]\nforecast_points = "points.csv"\ncountry = "Malta"\n'
    drafting += 'national = {language = "it", time_zone = "Europe/Malta"}\n'
    site.write("relayd.toml", f"{(tmp_path / 'relayd.toml').read_text()}\n{drafting}")
    site.write("event.xml", seiscomp())
    for name, line in {
        "scxmldump": 'case "$*" in *"--event xx2031abcd"*) cat event.xml;; esac',
        "relayd": f'exec {sys.executable} -m relayd "$@" --dry-run',
        "logger": "cat >log.part; mv log.part log",
    }.items():
        site.write(name, f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    env = site.env | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "HOME": str(tmp_path)}
    with site.daemon("--dry-run"):
        arguments = [SCRIPT, "earthquake, Invented Sea", "1", "xx2031abcd", "21", "6.2"]
        subprocess.run(arguments, cwd=tmp_path, env=env, check=True)
        wait_for((tmp_path / "log").exists)
        assert "waits in the console. Nothing was sent." in (tmp_path / "log").read_text()
        site.run("compose", "--quakeml", "event.xml", "--out", "1.txt")
        site.run("send", "1.txt", "--dry-run")
        end = "compose --event last --level Malta=end --out 2.txt --national n.txt --dry-run"
        assert "relayd send n.txt --event e" in site.run(*end.split()).stderr
        assert "L'allerta è terminata" in (tmp_path / "n.txt").read_text()
        site.run("send", "2.txt", "--dry-run")
        drafted = site.run("retract", "last", "--reason", "Wrong file", "--dry-run").stdout
    offline = site.run("retract", "last", "--dry-run")
    assert "REASON - WRONG FILE" in drafted and "--retracts" in offline.stderr
    assert all("WATCH REMAINS IN EFFECT FOR MALTA" in text for text in (drafted, offline.stdout))


def test_the_script_looks_where_relayd_is_installed_though_cron_does_not(tmp_path):
    for name, line in {
        "scxmldump": 'echo "$PATH" >path.part; mv path.part path',
        "relayd": "cat",
        "logger": "cat >log.part; mv log.part log",
    }.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    env = {"PATH": f"{tmp_path}:/usr/bin:/bin", "HOME": str(tmp_path)}
    subprocess.run([SCRIPT, "earthquake", "1", "xx2031abcd"], cwd=tmp_path, env=env, check=True)
    wait_for((tmp_path / "log").exists)
    assert "/usr/local/bin" in (tmp_path / "path").read_text().strip().split(":")
