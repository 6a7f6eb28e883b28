"""CAP out: what the files say, what other people's checkers make of them, and the folder."""

import email
import shutil
import subprocess
from dataclasses import replace
from datetime import timedelta
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener
from xml.etree.ElementTree import fromstring

import pytest
import trustme

from relayd.bulletin.cap_document import SERVICE_AREA
from relayd.channels.cap.channel import CapChannel
from relayd.channels.cap.settings import CapSettings
from relayd.channels.cap.writer import AlertFiles
from relayd.channels.spec import Context
from relayd.dispatch.accept.prepare import message_of
from tests.channels import samples
from tests.channels.publishing import NS, SIGNED, Publisher, grades, make_key, texts
from tests.harness import bulletin, on_virtual_clock, rig
from tests.lab import needs
from tests.live import Site, wait_for
from tests.sources.cap_kit import as_cap

WATCH = "Tsunami Watch", "Immediate", "Extreme", "Likely"
ADVISORY = "Tsunami Advisory", "Immediate", "Moderate", "Likely"
ENDED = "Tsunami Watch Ended", "Past", "Unknown", "Unlikely"
INFORMATION = "Tsunami Information", "Unknown", "Minor", "Unlikely", ["NORWAY"]
UNKNOWN = "Tsunami Message", "Unknown", "Unknown", "Unknown", [SERVICE_AREA]


async def sent(r, text, settings=None, **options):
    id = await r.send(text, **options)
    return id, fromstring(as_cap(await r.entry(id), **settings or {}))


def cited(alert):
    return [each.split(",")[1] for each in "".join(texts(alert, "references")).split()]


@on_virtual_clock
async def test_a_night_is_a_chain_of_alerts_with_an_info_for_each_level_and_state(tmp_path):
    async with rig(tmp_path) as r:
        text = bulletin(1, advisory=["ITALY"], points=[("GREECE", "1450", "WATCH")])
        one, first = await sent(r, text)
        two, second = await sent(r, bulletin(2, watch=[], advisory=["ITALY"], ended=["GREECE"]))
        _, undone = await sent(r, "PLEASE DISREGARD MESSAGE 2\n", retracts=two)
    greece = ["GREECE", "GREECE - HARBOUR"]
    assert grades(first) == [(*WATCH, greece), (*ADVISORY, ["ITALY"]), INFORMATION]
    assert texts(first, "info/description")[0] == text
    assert texts(first, "info/onset") == ["2030-03-10T14:50:00-00:00"]
    assert texts(first, "info/area/circle") == ["36.0000,25.0000 50"]
    assert grades(second)[0] == (*ADVISORY, ["ITALY"]) and (*ENDED, greece) in grades(second)
    assert grades(undone) == grades(first)
    night = first, second, undone
    assert [texts(each, "msgType")[0] for each in night] == ["Alert", "Update", "Update"]
    assert [cited(each) for each in night] == [[], [one], [one, two]]
    assert len({texts(each, "incidents")[0] for each in night}) == 1


@on_virtual_clock
async def test_withdrawing_the_only_message_is_a_cancel(tmp_path):
    async with rig(tmp_path) as r:
        id, _ = await sent(r, bulletin())
        _, alert = await sent(r, "PLEASE DISREGARD MESSAGE 1\n", retracts=id)
    assert (texts(alert, "msgType"), cited(alert)) == (["Cancel"], [id])


@on_virtual_clock
async def test_what_was_not_understood_is_unknown_also_after_an_end(tmp_path):
    async with rig(tmp_path) as r:
        _, alone = await sent(r, "A WAVE WAS SEEN \x07 <AT> THE HARBOUR & THE BAY\n")
        await r.send(bulletin())
        await r.send(bulletin(2, watch=[], ended=["GREECE"]))
        _, late = await sent(r, "THE SEA IS RISING AGAIN\n", event="last")
    assert grades(alone) == [UNKNOWN] and grades(late)[0] == UNKNOWN
    assert "<AT> THE HARBOUR & THE BAY" in texts(alone, "info/description")[0]


@pytest.mark.parametrize(
    ("kind", "status"), [("", "Actual"), ("EXERCISE", "Exercise"), ("COMMUNICATION TEST", "Test")]
)
@on_virtual_clock
async def test_a_drill_is_never_actual(tmp_path, kind, status):
    async with rig(tmp_path) as r:
        _, alert = await sent(r, bulletin(kind=kind))
    assert texts(alert, "status") == [status]


@on_virtual_clock
async def test_a_centre_can_replace_a_row_of_the_table(tmp_path):
    row = {"level": "Watch", "severity": "Severe", "event": "Red alert", "instruction": "Go up."}
    async with rig(tmp_path) as r:
        _, alert = await sent(r, bulletin(advisory=["ITALY"]), {"levels": [row], "oid": "2.49.0"})
    assert grades(alert)[:2] == [
        ("Red alert", "Immediate", "Severe", "Likely", ["GREECE"]),
        (*ADVISORY, ["ITALY"]),
    ]
    assert texts(alert, "info/instruction") == ["Go up."]
    assert texts(alert, "identifier")[0].startswith("urn:oid:2.49.0.20300310.")


async def test_the_feeds_list_an_end_first_after_the_clock_was_set_back(tmp_path):
    settings = CapSettings(
        sender="a@c.example", folder=tmp_path / "c", base_url="https://c.example/"
    )

    async def publish(message):
        channel = CapChannel(settings, Context("Centre", None, {}))  # as after a restart
        await channel.routes[0].send(channel.render(message), None)
        return fromstring((settings.folder / "feed.atom").read_bytes())

    async with rig(tmp_path) as r:
        watch = message_of(await r.entry(await r.send(bulletin())))
        end = message_of(await r.entry(await r.send(bulletin(2, watch=[], ended=["GREECE"]))))
    end = replace(end, id="20000101-000000-e", accepted_at=end.accepted_at - timedelta(hours=1))
    await publish(watch)
    for n in range(100):  # a full feed
        shutil.copy(
            settings.folder / f"{watch.id}.xml", settings.folder / f"20200101-000000-{n}.xml"
        )
    for atom in (await publish(end), await publish(watch)):  # the watch is tried again
        ids = [each.text.rpartition("/")[2] for each in atom.iterfind("{*}entry/{*}id")]
        times = [each.text for each in atom.iterfind("{*}entry/{*}updated")]
        assert ids[:2] == [f"{end.id}.xml", f"{watch.id}.xml"] and len(ids) == 100
        assert times[0] > times[1]


def verified(folder, paths):
    command = [needs.program("xmlsec1"), "--verify", "--enabled-reference-uris", "empty"]
    command += ["--trusted-pem", folder / "authority.pem", *paths]
    return subprocess.run(command, capture_output=True).returncode == 0


@pytest.mark.peer
@on_virtual_clock
async def test_every_sample_passes_xmllint_capvalidator_and_xmlsec1(tmp_path):
    capvalidator = pytest.importorskip("capvalidator")
    schema, paths = needs.shared("cap/schemas/CAP-v1.2.xsd"), []
    make_key(tmp_path)
    keys = {"key": (tmp_path / "key.pem").read_text(), "certificate": tmp_path / "cert.pem"}
    settings = CapSettings(sender="a@c.example", folder="c", base_url="https://c.example/", **keys)
    files = AlertFiles(settings, "Example centre")
    async with rig(tmp_path) as r:
        for sample in sorted(needs.shared("bulletins").glob("*/*.txt")):
            id = await r.send(sample.read_text(errors="replace"), again=True)
            content = files.of(message_of(await r.entry(id))).content
            result = capvalidator.validate_cap_message(content, strict=True)
            assert result.passed, (sample.name, result.message)
            paths.append(tmp_path / f"{sample.stem}.xml")
            paths[-1].write_bytes(content)
    lint = [needs.program("xmllint"), "--nonet", "--noout", "--schema", schema, *paths]
    assert len(paths) > 40 and subprocess.run(lint, capture_output=True).returncode == 0
    assert verified(tmp_path, paths)
    paths[0].write_bytes(paths[0].read_bytes().replace(b">Public<", b">Private<"))
    assert not verified(tmp_path, paths[:1])


def get(url, **headers):
    try:
        with build_opener(ProxyHandler({})).open(Request(url, headers=headers), timeout=30) as got:
            return got.status, got.headers, got.read()
    except HTTPError as error:
        return error.code, error.headers, b""


@pytest.mark.peer
def test_the_daemon_serves_signed_alerts_and_feeds_and_nothing_else(tmp_path):
    make_key(tmp_path, trustme.KeyType.ECDSA)
    site = Publisher(tmp_path, SIGNED)
    with site.daemon() as daemon:
        wait_for(lambda: daemon.log("cap_listening") and get(site.url + "feed.atom")[0] == 200)
        before = {"If-None-Match": get(site.url + "feed.atom")[1]["ETag"]}
        assert get(site.url + "feed.atom", **before)[0] == 304
        ids = [site.send(bulletin(n))["id"] for n in (1, 2)]
        urls = [f"{site.url}{id}.xml" for id in reversed(ids)]
        atom = fromstring(get(site.url + "feed.atom", **before)[2])
        assert [each.text for each in atom.iterfind("{*}entry/{*}id")] == urls
        assert [each.get("href") for each in atom.iterfind("{*}entry/{*}link")] == urls
        rss = fromstring(get(site.url + "feed.rss")[2])
        assert [each.text for each in rss.iterfind("channel/item/link")] == urls
        _, headers, body = get(urls[0])
        assert headers.get_content_type() == "application/cap+xml"
        assert body == (site.public / f"{ids[1]}.xml").read_bytes()
        (site.public / "notes.xml").write_text("private")
        for name in ("notes.xml", "../relayd.toml", "%2e%2e/key.pem", "../api/v1/health"):
            assert get(site.url + name)[0] == 404
    assert verified(tmp_path, [site.public / f"{id}.xml" for id in ids])


def test_a_dry_run_attaches_and_previews_it_and_leaves_the_public_folder_and_the_key_alone(
    tmp_path,
):
    make_key(tmp_path)
    mail = samples.EMAIL + "attach_cap = true\n"
    site = Site(tmp_path, f'recipients = "recipients.csv"\n{mail}{samples.CAP}{SIGNED}')
    assert "<status>Exercise</status>" in site.run("preview", "bulletin.txt").stdout
    id = site.json("send", "bulletin.txt", "--dry-run", "--out", "out")["id"]
    published = (tmp_path / "out" / "cap" / f"{id}.xml").read_bytes()
    assert b"Signature" not in published and not (tmp_path / "public").exists()
    letter = email.message_from_bytes(next((tmp_path / "out").rglob("*.eml")).read_bytes())
    (part,) = (each for each in letter.walk() if each.get_filename() == f"{id}.xml")
    assert part.get_payload(decode=True) == published
    assert fromstring(published).find("info", NS) is not None
