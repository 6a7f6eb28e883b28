"""The real command and daemon, against Asterisk, with baresip as telephones and SIPp as a trunk."""

import http.client
import time
from contextlib import closing, suppress
from datetime import datetime
from urllib.error import HTTPError
from urllib.parse import urlsplit

import pytest

from tests.harness import bulletin
from tests.lab import needs
from tests.lab.asterisk import BUSY, CONGESTION, NEVER_ANSWERS, NO_KEY, Person, exchange
from tests.lab.sipp import sipp_trunk
from tests.live import Site, wait_for

pytestmark = pytest.mark.peer

COUNTRIES = ("Greece", "Italy", "Spain", "France", "Malta", "Egypt", "Libya", "Cyprus")
NUMBERS = [f"+120255501{n}" for n in range(11, 19)]
NUMBER = NUMBERS[0]
BRIEF = '{ caller = "Hello.", watch = "Tsunami watch.", read = "Read it.", key = "Press 1." }'
AT_ONCE = Person(press_after=1)


def centre(folder, exchanges, count=1, script=BRIEF, **settings):
    """A site whose bulletin.txt puts `count` countries under a watch, each with one number."""
    needs.program("espeak-ng")
    settings = {"rounds": 1, "ring_seconds": 20, "script": script, **settings}
    lines = ['recipients = "recipients.csv"', "[voice]"]
    lines += [f"{key} = {value}" for key, value in settings.items()]
    rows = [f"{COUNTRIES[n]},Duty {n},{NUMBERS[n]}" for n in range(count)]
    roster = "\n".join(["country,institution,voice", *rows, ""])
    site = Site(folder, "\n".join([*lines, exchanges]), roster)
    site.write("bulletin.txt", bulletin(watch=[each.upper() for each in COUNTRIES[:count]]))
    return site


def send(site):
    site.run("send", "bulletin.txt", "--no-wait", "--yes")


def deliveries(site, until=lambda each: each["state"] in ("delivered", "failed")):
    """The last message's deliveries by their numbers, once `until` holds for them all."""

    def look():
        time.sleep(0.5)
        found = site.json("status", "last", status=None)["deliveries"]
        return all(map(until, found)) and {each["address"]: each for each in found}

    return wait_for(look)


def results(delivery):
    return [(each["outcome"], each["detail"]) for each in delivery["attempts"] if each["ended"]]


def answered_call(lab):
    calls = lab.telephones[NUMBER].calls
    wait_for(lambda: calls and calls[0].last_sound)
    return calls[0]


def probe(lab, site, status):
    with lab.inside():
        return " ".join(site.run("check", "--probe", status=status).stdout.split())


def test_only_the_key_1_confirms(tmp_path):
    confirms, repeats, voicemail, hangs_up = NUMBERS[:4]
    people = {
        confirms: Person(quiet=2.5),
        repeats: Person(keys="71", quiet=2.5),
        voicemail: NO_KEY,
        hangs_up: Person(keys="", hang_up_after=1.5),
    }
    with exchange(people) as lab:
        site = centre(tmp_path, lab.voice_table(tmp_path), count=4)
        with site.daemon(prefix=lab.prefix):
            send(site)
            found = deliveries(site)
            recipients = site.json("status", "last", status=None)["recipients"]
        wait_for(lambda: lab.ari("channels") == [])
        calls = {number: phone.calls[0] for number, phone in lab.telephones.items()}
        assert sorted(lab.dialled()) == NUMBERS[:4]

    assert {each["voice"][0]: each["reach"] for each in recipients} == {
        **dict.fromkeys((confirms, repeats), "acknowledged"),
        **dict.fromkeys((voicemail, hangs_up), "unreached"),
    }
    for number in (confirms, repeats):
        assert results(found[number]) == [("accepted", "confirmed with key 1")]
        ts2 = datetime.fromisoformat(found[number]["ts2"]).timestamp()
        assert 0 <= ts2 - calls[number].pressed[-1][0] < 3
    for number in (voicemail, hangs_up):
        assert results(found[number]) == [("try_later", "answered, but nobody pressed 1")]
        assert (found[number]["ts1"], found[number]["ts2"]) == (None, None)
    # Both heard the script and the thanks, and one of them heard the script again.
    assert calls[confirms].loud_seconds > 2
    assert calls[repeats].loud_seconds > calls[confirms].loud_seconds + 1.5


def test_calls_that_nobody_takes_get_their_verdicts(tmp_path):
    busy, away, congested, unknown = NUMBERS[:4]
    with exchange({busy: BUSY, away: NEVER_ANSWERS, congested: CONGESTION}) as lab:
        site = centre(tmp_path, lab.voice_table(tmp_path), count=4, ring_seconds=4)
        with site.daemon(prefix=lab.prefix):
            send(site)
            found = deliveries(site, until=lambda each: results(each))
    assert results(found[busy]) == [("try_later", "busy")]
    assert results(found[away]) == [("try_later", "no answer")]
    assert results(found[unknown]) == [("refused", "no such number")]
    verdict, words = results(found[congested])[0]
    assert verdict == "route_down"
    assert "congestion, SIP 503" in words


@pytest.mark.parametrize(
    ("trunk", "seen", "verdict", "words"),
    [
        ({}, "accepted", "try_later", "busy"),
        ({"password": "another"}, "refused", "route_down", "SIP 403"),
        ({"silent": True}, "ignored", "route_down", "no sign that the telephone rang"),
    ],
    ids=["right login", "refused login", "silent"],
)
def test_sipp_as_the_trunk(tmp_path, trunk, seen, verdict, words):
    with exchange() as lab:
        calls = sipp_trunk(lab, **trunk)
        site = centre(tmp_path, lab.voice_table(tmp_path), ring_seconds=3)
        with site.daemon(prefix=lab.prefix):
            send(site)
            first = results(deliveries(site, until=results)[NUMBER])[0]
        assert calls()[0] == (NUMBER, seen)
    assert first[0] == verdict
    assert words in first[1]


def test_a_dead_first_exchange_fails_over(tmp_path):
    with exchange({NUMBER: AT_ONCE}) as lab:
        table = lab.voice_table(tmp_path)
        dead = table.replace(":8088", ":8089") + 'name = "first"\n'
        site = centre(tmp_path, dead + table + 'name = "second"\n')
        with site.daemon(prefix=lab.prefix) as daemon:
            send(site)
            last = deliveries(site)[NUMBER]["attempts"][-1]
            assert [each["route"] for each in daemon.log("route_down")] == ["first"]
        assert lab.dialled() == [NUMBER]
    assert (last["route"], last["outcome"]) == ("second", "accepted")


def test_an_acknowledgement_by_hand_hangs_up_a_ringing_call(tmp_path):
    with exchange({NUMBER: Person(answer_after=600)}) as lab:
        site = centre(tmp_path, lab.voice_table(tmp_path), ring_seconds=120, rounds=3)
        with site.daemon(prefix=lab.prefix):
            send(site)
            (call,) = wait_for(lambda: lab.telephones[NUMBER].calls)
            site.run("ack", "last", "Greece", "--yes")
            wait_for(lambda: call.ended, seconds=10)
            deliveries(site, until=lambda each: each["state"] not in ("queued", "sending"))
            wait_for(lambda: lab.ari("channels") == [], seconds=10)
        assert lab.dialled() == [NUMBER]


def test_asterisk_ends_a_call_at_its_time_limit_after_a_crash(tmp_path):
    with exchange({NUMBER: NO_KEY}) as lab:
        site = centre(tmp_path, lab.voice_table(tmp_path), ring_seconds=4, call_seconds=7)
        with site.daemon(prefix=lab.prefix) as daemon:
            send(site)
            call = answered_call(lab)
            daemon.kill()
        wait_for(lambda: call.ended, seconds=20)
        assert call.ended - call.rang == pytest.approx(4 + 7, abs=2.5)
        wait_for(lambda: lab.ari("channels") == [], seconds=10)


def test_a_restarted_daemon_hangs_up_the_orphan_and_rings_again(tmp_path):
    with exchange({NUMBER: [NO_KEY, AT_ONCE]}) as lab:
        site = centre(tmp_path, lab.voice_table(tmp_path), rounds=3, retry_delay=1)
        with site.daemon(prefix=lab.prefix):
            send(site)
            orphan = answered_call(lab)
        time.sleep(1)
        assert not orphan.ended
        with site.daemon(prefix=lab.prefix):
            wait_for(lambda: orphan.ended, seconds=5)
            found = deliveries(site)[NUMBER]
    verdicts = [verdict for verdict, _ in results(found)]
    assert (verdicts[0], verdicts[-1]) == ("unknown", "accepted")
    assert found["ts2"]


def test_probes_find_each_fault_and_leave_a_call_alone(tmp_path):
    # The person asks for one repeat after another, so the call lasts however slow the probes are.
    with exchange({NUMBER: Person(keys="7" * 200)}) as lab:
        table = lab.voice_table(tmp_path)
        site = centre(tmp_path, table, call_seconds=600)
        wrong = centre(tmp_path / "wrong", lab.voice_table(tmp_path / "wrong"))
        wrong.write("ari-password", "another")
        deaf = centre(tmp_path / "deaf", table + 'sounds_host = "127.0.0.2"\n')
        with site.daemon(prefix=lab.prefix):
            send(site)
            call = answered_call(lab)
            good = probe(lab, site, status=0)
            assert "up ready voice espeak-ng up it speaks" in good
            assert "DOWN it refuses the login (HTTP 401)" in probe(lab, wrong, status=1)
            assert "DOWN it cannot fetch the sounds from http://127.0.0.2:" in probe(lab, deaf, 1)
            assert lab.ari("bridges") == []
            probed = time.time()
            wait_for(lambda: call.last_sound > probed)
            lab.telephones[NUMBER]._command("sndcode", "1")
            assert results(deliveries(site)[NUMBER]) == [("accepted", "confirmed with key 1")]
        assert lab.dialled() == [NUMBER]


def test_a_probe_finds_a_trunk_that_is_offline(tmp_path):
    with exchange() as lab:
        site = centre(tmp_path, lab.voice_table(tmp_path))
        lab.carrier.stop()
        lab.centre.ask("pjsip qualify trunk")
        wait_for(lambda: lab.ari("endpoints/PJSIP/trunk")["state"] == "offline")
        assert "DOWN its trunk `trunk` does not answer" in probe(lab, site, status=1)


def test_a_sound_is_served_only_under_its_name_and_while_it_plays(tmp_path):
    def playing():
        for channel in lab.ari("channels"):
            for count in range(1, 5):
                with suppress(HTTPError):
                    media = lab.ari(f"playbacks/{channel['id']}-{count}")["media_uri"]
                    url = urlsplit(media.removeprefix("sound:"))
                    return status_of(url.port, url.path) == 200 and url
        return None

    def status_of(port, path):
        with lab.inside(), closing(http.client.HTTPConnection("127.0.0.1", port)) as client:
            client.request("GET", path)
            return client.getresponse().status

    with exchange({NUMBER: NO_KEY}) as lab:
        site = centre(tmp_path, lab.voice_table(tmp_path))
        with site.daemon(prefix=lab.prefix):
            send(site)
            url = wait_for(playing)
            for guess in ("/", "/1.wav", f"/{'0' * 120}.wav", url.path[:-5] + ".wav"):
                assert status_of(url.port, guess) == 404
            wait_for(lambda: status_of(url.port, url.path) == 404, seconds=20)
