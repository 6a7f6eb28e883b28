"""Polled feeds, on web servers on loopback."""

import asyncio
import re
import ssl
import subprocess

import pytest
import trustme
from pydantic import ValidationError

from relayd.errors import InputError
from relayd.formats.feeds import read_feed
from relayd.relay.intake import RelayIntake
from relayd.sources.web import RelayBroker, RelayFeed, download, feeds
from tests.lab import needs
from tests.live import SAMPLES, Site, wait_for
from tests.relay.kit import dropped
from tests.sources.cap_kit import RAIN, SENDER, alert, atom, info, server
from tests.sources.kit import arrived, running, until

OLD = "2030-03-10T09:00:00-00:00"


def polling(folder, web, **keys):
    feed = {"name": "feed", "url": f"{web.url}/feed", "interval": 0.03, **keys}
    return running(folder, feeds=[feed], folders=[])


async def polled(web, times=3):
    wanted = web.asked("/feed") + times
    await until(lambda: web.asked("/feed") >= wanted)


def problems(x):
    return " ".join(each.text for each in x.r.problems)


async def test_each_alert_is_fetched_once_and_none_is_missed_across_a_restart(tmp_path):
    async with server() as web:
        web.files = {"/feed": atom("old.xml", "1.xml"), "/1.xml": alert()}
        web.files["/old.xml"] = alert("history", sent=OLD)
        async with polling(tmp_path, web) as x:
            await arrived(x, 1)
            await polled(web)
            assert x.sent() == ["duty"] and web.requests[-1][1], "it asks with the ETag"
        web.files |= {"/2.xml": alert("a2", kind="Update", after=["a1"])}
        web.files |= {"/late.xml": alert("late", sent=OLD), "/rain.xml": alert("r", RAIN)}
        web.files["/feed"] = atom("old.xml", "1.xml", "late.xml", "2.xml", "rain.xml", alert("e"))
        async with polling(tmp_path, web) as x:
            states = sorted(each.state for each in await arrived(x, 5))
            assert states == ["held", "ignored", "relayed", "relayed", "relayed"]
            assert await dropped(x.r.journal) == {"history": 1}
        assert web.asked("/1.xml") == web.asked("/2.xml") == 1


async def test_a_dead_link_is_reported_and_tried_again_and_holds_up_no_other(tmp_path):
    async with server() as web:
        web.files = {"/feed": atom("hangs", "gone", "ok"), "/hangs": None, "/ok": alert()}
        async with polling(tmp_path, web) as x:
            await arrived(x, 1)
            await until(lambda: "HTTP 404" in problems(x))
            web.files |= {"/feed": atom(), "/hangs": alert("a2")}
            await polled(web)
            web.files["/gone"] = alert("a3")
            assert {each.state for each in await arrived(x, 3)} == {"relayed"}
            await until(lambda: not problems(x))


@pytest.mark.parametrize(
    ("feed", "words"),
    [
        (503, "HTTP 503"),
        (None, "no whole answer"),
        ("<html>Log in</html>", "neither Atom"),
        ('<!DOCTYPE feed [<!ENTITY a "b">]><feed/>', "entities"),
        (b" " * (9 << 20), "over 8192 kB"),
        (("redirect", "/feed"), "redirects too often"),
    ],
    ids=["status", "hangs", "html", "entity", "size", "loop"],
)
async def test_a_broken_feed_is_reported_until_it_works(tmp_path, monkeypatch, feed, words):
    monkeypatch.setattr(download, "SECONDS", 0.2 if feed is None else 15)
    async with server() as web:
        web.files["/feed"] = feed
        async with polling(tmp_path, web) as x:
            await until(lambda: words in problems(x))
            web.files["/feed"] = alert()
            assert (await arrived(x, 1))[0].state == "relayed"
            await until(lambda: not problems(x))


async def test_only_announced_hosts_are_asked_also_after_a_redirect(tmp_path):
    async with server() as web, server() as announced, server() as stranger:
        (tmp_path / "own.xml").write_text(alert("file"))
        stranger.files["/a"], announced.files["/a"] = alert("stranger"), alert()
        web.files = {"/out": ("redirect", f"{stranger.url}/a")}
        web.files["/in"] = "redirect", f"{announced.url}/a"
        links = f"{stranger.url}/a", "out", (tmp_path / "own.xml").as_uri(), "in"
        web.files["/feed"] = atom(*links)
        async with polling(tmp_path, web, hosts=announced.url) as x:
            got = await arrived(x, 4)
        assert sorted(each.state for each in got) == ["held", "held", "held", "relayed"]
        assert all("`hosts`" in each.reason for each in got if each.state == "held")
        assert stranger.requests == []


async def test_what_is_no_tsunami_alert_of_an_announced_sender_is_held(tmp_path):
    held = {
        "`senders`": alert("b", sender="other@centre.example"),
        "does not mention a tsunami": alert("c", "", kind="Cancel", after=["rain"]),
        "it is not CAP": "<html>TSUNAMI WATCH: page not found</html>",
    }
    async with server() as web:
        web.files = {f"/{n}": each for n, each in enumerate(held.values())}
        end = alert("a2", "", kind="Cancel", after=["a1"])
        web.files["/feed"] = atom("0", "1", "2", alert(), end)
        async with polling(tmp_path, web, senders=SENDER.upper()) as x:
            got = await arrived(x, 5)
    reasons = [each.reason for each in got if each.state == "held"]
    assert len(reasons) == 3 and all(any(words in each for each in reasons) for words in held)


async def test_a_cancel_does_not_overtake_its_alert_on_a_slow_host(tmp_path, monkeypatch):
    take = RelayIntake.take_file

    async def slowly(intake, feed, incoming):
        await asyncio.sleep(0.5 * (b"Cancel" not in incoming.raw))
        await take(intake, feed, incoming)

    monkeypatch.setattr(RelayIntake, "take_file", slowly)
    monkeypatch.setattr(feeds, "ORDER_SECONDS", 0.01)
    async with server() as web:
        web.files = {"/feed": atom(alert(), alert("a2", "", kind="Cancel", after=["a1"]))}
        async with polling(tmp_path, web) as x:
            assert [each.state for each in await arrived(x, 2)] == ["relayed"] * 2


async def test_tls_is_verified(tmp_path):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    async with server(tls) as web:
        web.files = {"/feed": atom(web.url.replace("https", "http") + "/a"), "/a": alert()}
        async with polling(tmp_path, web) as x:
            await until(lambda: "certificate is not trusted" in problems(x))
        async with polling(tmp_path, web, ca_file=tmp_path / "ca.pem") as x:
            assert (await arrived(x, 1))[0].state == "relayed"


_TEMPLATE = """<Signature xmlns="http://www.w3.org/2000/09/xmldsig#"><SignedInfo>
<CanonicalizationMethod Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"/>
<SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"/>
<Reference URI=""><Transforms>
<Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"/>
<Transform Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"/></Transforms>
<DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><DigestValue/></Reference>
</SignedInfo><SignatureValue/><KeyInfo><X509Data/></KeyInfo></Signature></alert>"""


@pytest.mark.peer
async def test_only_what_xmlsec1_signed_with_the_pinned_key_goes_out(tmp_path):
    pytest.importorskip("signxml")
    for name in ("pinned", "other"):
        pair = trustme.CA(key_type=trustme.KeyType.RSA)
        pair.cert_pem.write_to_path(tmp_path / f"{name}.pem")
        pair.private_key_pem.write_to_path(tmp_path / f"{name}.key")

    def signed(id, key="pinned"):
        (tmp_path / "in.xml").write_text(alert(id, info()).replace("</alert>", _TEMPLATE))
        sign = [needs.program("xmlsec1"), "--sign", "--privkey-pem", f"{key}.key,{key}.pem"]
        return subprocess.check_output([*sign, "in.xml"], cwd=tmp_path, text=True)

    async with server() as web:
        web.files = {
            "/good": signed("good"),
            "/other": signed("other", "other"),
            "/changed": signed("changed").replace("Greece", "Italy"),
            "/unsigned": alert("unsigned"),
        }
        web.files["/feed"] = atom(*web.files, signed("embedded").partition("?>\n")[2])
        async with polling(tmp_path, web, certificates=[tmp_path / "pinned.pem"]) as x:
            got = await arrived(x, 5)
    sent = {re.search(rb"<identifier>(\w+)", e.raw)[1] for e in got if e.state == "relayed"}
    assert sent == {b"good", b"embedded"}
    assert sum("pinned" in each.reason and not each.trusted for each in got) == 3


def test_published_feeds_give_their_cap_links_and_embedded_alerts():
    def entries(name):
        raw = needs.shared(f"cap/feeds/{name}.atom").read_bytes()
        return read_feed(re.sub(rb'href="https?://[^/"]+', b'href="http://127.0.0.1', raw))

    assert [each.url for each in entries("ptwc-2026") + entries("usgs-linked")] == [
        "http://127.0.0.1/events/PHEB/2026/08/22/26234000/1/WEPA42/PHEBCAP.xml",
        "http://127.0.0.1/earthquakes/catalogs/cap/us2010apcd",
    ]
    (embedded,) = entries("canada-embedded-signed")
    assert embedded.alert.startswith(b"<alert") and embedded.alert.endswith(b"</alert>")


def test_rss_is_read_oldest_first():
    item = "<item><link>{}.xml</link><pubDate>Sun, 10 Mar 2030 14:{} GMT</pubDate></item>"
    feed = f"<rss><channel>{item.format('a', 25)}{item.format('b', 30)}</channel></rss>"
    assert [each.url for each in read_feed(feed.encode())] == ["a.xml", "b.xml"]


FEED = {"name": "a", "url": "https://feed.example/"}
BROKER = {"name": "a", "url": "mqtts://wis2.example", "topics": "a/#", "hosts": "cache.example"}


@pytest.mark.parametrize(
    ("section", "keys", "words"),
    [
        (RelayFeed, FEED | {"url": "ftp://feed.example"}, "https://HOST/PATH"),
        (RelayFeed, FEED | {"hosts": "*.example"}, "a host alone"),
        (RelayFeed, FEED | {"certificates": __file__}, "certificates"),
        (RelayBroker, BROKER | {"url": "wis2.example"}, "mqtts://HOST"),
        (RelayBroker, BROKER | {"topics": "a/#/b"}, "only at the end"),
        (RelayBroker, BROKER | {"hosts": []}, "list the caches"),
    ],
)
def test_a_wrong_setting_names_its_cure(section, keys, words):
    with pytest.raises(ValidationError, match=words):
        section.model_validate(keys)


async def test_a_dry_run_reads_folders_in_place_of_the_feed_and_the_broker(tmp_path):
    async with server() as live:
        sources = f"""
[[relay.feeds]]
name = "feed"
url = "{live.url}/feed"
[[relay.brokers]]
name = "wis2"
url = "{live.url.replace("http", "mqtt")}"
topics = "cache/#"
hosts = "{live.url}"
[[relay.rules]]
channels = "email"
"""
        site = Site(tmp_path, (SAMPLES / "relayd.toml").read_text() + sources)
        with site.daemon("--dry-run") as daemon:
            stand_ins = daemon.log("relay_stand_in")
            for each in stand_ins:
                site.write("new.xml", alert(each["source"], sent=""))
                (tmp_path / "new.xml").rename(f"{each['folder']}/new.xml")
            got = wait_for(lambda: len(found := daemon.log("arrived")) == 2 and found)
        assert {(e["source"], e["state"]) for e in got} == {
            ("feed", "relayed"),
            ("wis2", "relayed"),
        }
    assert live.requests == []


async def test_a_link_that_was_not_fetched_cannot_be_released_as_an_alert(tmp_path):
    async with server() as web, server() as stranger:
        web.files["/feed"] = atom(f"{stranger.url}/a")
        async with polling(tmp_path, web) as x:
            (held,) = await arrived(x, 1)
            with pytest.raises(InputError, match="only a link"):
                await x.release(held.id)


@pytest.mark.parametrize("listed", ["together", "later"])
async def test_a_new_alert_does_not_wait_for_old_links_that_hang(tmp_path, monkeypatch, listed):
    monkeypatch.setattr(download, "SECONDS", 3600)
    monkeypatch.setattr(feeds, "ORDER_SECONDS", 0.01)
    old = [f"/{n}" for n in range(download.CONNECTIONS + 8)]
    async with server() as web:
        web.files = dict.fromkeys(old) | {"/new": alert()}
        web.files["/feed"] = atom(*old, "/new") if listed == "together" else atom(*old)
        async with polling(tmp_path, web) as x:
            await until(lambda: sum(map(web.asked, old)) >= download.CONNECTIONS - 1)
            web.files["/feed"] = atom(*old, "/new")
            assert (await arrived(x, 1))[0].state == "relayed"
            assert not web.asked(old[0]), "the number of connections has a limit"
            web.files |= {each: alert(each[1:], RAIN) for each in old}
            await arrived(x, len(old) + 1)


async def test_new_links_that_hang_do_not_keep_an_older_alert_out(tmp_path, monkeypatch):
    monkeypatch.setattr(download, "SECONDS", 0.2)
    monkeypatch.setattr(download, "CONNECTIONS", 2)
    async with server() as web:
        web.files = dict.fromkeys(hanging := [f"/{n}" for n in range(5)])
        web.files |= {"/feed": atom("/old", *hanging), "/old": alert()}
        async with polling(tmp_path, web) as x:
            assert (await arrived(x, 1))[0].state == "relayed"


async def test_an_entry_that_leaves_the_feed_unfetched_is_still_owed_after_a_restart(tmp_path):
    async with server() as web:
        dated = "<updated>2030-03-10T14:25:00Z</updated></entry>"
        web.files = {"/feed": atom("/a").replace("</entry>", dated)}
        async with polling(tmp_path, web) as x:
            await polled(web)
        web.files = {"/feed": atom(), "/a": alert()}
        async with polling(tmp_path, web) as x:
            assert (await arrived(x, 1))[0].state == "relayed"
