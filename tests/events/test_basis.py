"""A level that relayd only assumes routes a message, and is told to nobody."""

import json
import re
import shutil
from collections import defaultdict
from contextlib import nullcontext, suppress
from dataclasses import replace
from datetime import timedelta
from itertools import permutations
from pathlib import Path

import pytest

from relayd.bulletin.countries import country_key
from relayd.channels.webhook.channel import WebhookChannel
from relayd.channels.webhook.settings import WebhookSettings
from relayd.dispatch.accept.audience import NobodyError
from relayd.dispatch.submission import Submission
from relayd.relay.audience import with_rules
from relayd.roster.model import Contact
from tests.events import told
from tests.harness import bulletin, on_virtual_clock, rig
from tests.lab import needs
from tests.live import Site
from tests.sources.cap_kit import RAIN, alert, info

TABLE = """TSUNAMI MESSAGE NUMBER {number}
NWS PACIFIC TSUNAMI WARNING CENTER HONOLULU HI
142{number} UTC SUN MAR 10 2030

...PTWC TSUNAMI THREAT MESSAGE...

  * HAZARDOUS TSUNAMI WAVES ARE POSSIBLE ALONG THE COASTS OF

      {coasts}.

    LOCATION         REGION             COORDINATES    ETA(UTC)
    ------------------------------------------------------------
    NORTH QUAY       SAMOA             13.8S 171.8W   1451 03/10
    LONG REEF        FIJI              18.1S 178.4E   1604 03/10

ORIGIN TIME - 1414Z 10 MAR 2030
"""
UNSURE = bulletin(2) + "\nTHE TSUNAMI WATCH IS CANCELLED FOR SOME OF THE PLACES ABOVE.\n"


def phones(*countries):
    return [
        Contact("sms", f"+120255501{n:02}", name, groups=frozenset({"coasts"}))
        for n, name in enumerate(countries)
    ]


async def texts(r, text, **options):
    """Send a text, and return its message and each country's SMS."""
    id = await r.send(text, **options)
    await r.settle()
    calls = [each for each in r.calls if each.message.id == id and each.channel == "sms"]
    return calls[0].message, {each.job.country: told.sms(each) for each in calls}


@on_virtual_clock
async def test_a_country_in_a_table_of_travel_times_is_told_no_level_until_it_is_named(tmp_path):
    async with rig(tmp_path, phones("Norway", "Fiji", "Samoa")) as r:
        message, sms = await texts(r, TABLE.format(number=1, coasts="SAMOA"))
        assert list(sms) == ["Samoa", "Fiji", "Norway"], "it is served as if under the watch"
        assert "Your level: WATCH" in sms["Samoa"] and sms["Fiji"].endswith("Read the bulletin")
        assert told.cap(message)[2] == [
            ("Extreme", "watch", "in_effect", ["SAMOA", "SAMOA - NORTH QUAY"]),
            ("Unknown", None, "in_effect", ["FIJI", "FIJI - LONG REEF"]),
        ]
        hook = {p["country"]: (p["level"], p["basis"]) for p in told.webhook(message)["places"]}
        assert hook == {"SAMOA": ("watch", "stated"), "FIJI": (None, "assumed")}
        event = await r.event()
        assert {p["country"]: p["basis"] for p in event["places"]} == {
            k: v[1] for k, v in hook.items()
        }
        assert [each["name"] for each in event["recipients"] if each["assumed"]] == ["Fiji"]

        _, sms = await texts(r, TABLE.format(number=2, coasts="SAMOA AND FIJI"))
        assert "Your level: WATCH" in sms["Fiji"]
        _, sms = await texts(r, TABLE.format(number=3, coasts="SAMOA"))
        assert "Your level: WATCH" in sms["Fiji"], "a guess takes nothing from what was stated"


def sharing(*countries):
    return [replace(each, address="+12025550100") for each in phones(*countries)]


@pytest.mark.parametrize("countries", list(permutations(["Samoa", "Fiji"])))
@on_virtual_clock
async def test_a_shared_number_is_told_no_level_if_one_of_its_levels_is_assumed(
    tmp_path, countries
):
    async with rig(tmp_path, sharing(*countries)) as r:
        _, sms = await texts(r, TABLE.format(number=1, coasts="SAMOA"))
    (text,) = sms.values()
    assert text.endswith("Read the bulletin") and "WATCH" not in text


@on_virtual_clock
async def test_a_shared_number_is_told_the_earliest_wave_and_of_an_alert_that_stands(tmp_path):
    points = [("ITALY", "1551", "WATCH"), ("TUNISIA", "1540", "ADVISORY")]
    async with rig(tmp_path, sharing("Italy", "Tunisia")) as r:
        _, sms = await texts(r, bulletin(1, watch=["ITALY"], advisory=["TUNISIA"], points=points))
        assert sms["Italy"].endswith("Your level: WATCH. First wave 15:40 UTC")
        await texts(r, bulletin(1, watch=["ITALY"], origin="1300"), new_event=True)
        _, sms = await texts(r, bulletin(2, watch=[], advisory=["TUNISIA"], ended=["ITALY"]))
    (text,) = sms.values()
    assert text.startswith("ANOTHER ALERT STILL STANDS") and "Your level" not in text


@on_virtual_clock
async def test_a_late_copy_does_not_give_the_highest_level_as_the_readers_own(tmp_path):
    async with rig(tmp_path, phones("Greece", "Spain")) as r:
        await texts(r, bulletin(1))
        await texts(r, bulletin(2, watch=["GREECE", "ITALY"]))
        _, sms = await texts(r, bulletin(1), again=True)
    assert sms["Greece"].startswith("NOW WATCH: LATE COPY:")
    assert sms["Spain"].startswith("NOW HIGHEST LEVEL WATCH: LATE COPY:")


def test_the_preview_shows_the_very_texts_that_are_sent_and_marks_an_assumed_level(tmp_path):
    sms = '[sms]\nproviders = [{ url = "json://127.0.0.1:9/{number}" }]'
    roster = "country,sms\nSamoa,+12025550100\nFiji,+12025550100\nNorway,+12025550102\n"
    site = Site(tmp_path, f'recipients = "recipients.csv"\n{sms}', roster)
    (site.folder / "table.txt").write_text(TABLE.format(number=1, coasts="SAMOA"))
    shared, norway = site.json("preview", "table.txt")["channels"]["sms"].splitlines()
    assert shared.endswith("Read the bulletin") and norway.endswith("Highest level: WATCH")
    (site.folder / "recipients.csv").write_text("country,sms\nFiji,+12025550100\n")
    assert re.search(r"\+12025550100 +assumed watch", site.run("preview", "table.txt").stdout)


@on_virtual_clock
async def test_an_assumed_level_passes_a_webhooks_filter(tmp_path):
    async with rig(tmp_path, phones("Fiji")) as r:
        message, _ = await texts(r, TABLE.format(number=1, coasts="SAMOA"))
    hooks = [told.HOOK | {"name": name, "places": [name]} for name in ("Fiji", "Norway")]
    channel = WebhookChannel(WebhookSettings(endpoints=hooks), None, "Example centre")
    assert [channel.wants(name, message) for name in ("Fiji", "Norway")] == [True, False]


@pytest.mark.parametrize("says", [{"ended": ["GREECE"]}, {"advisory": ["GREECE"]}])
@on_virtual_clock
async def test_a_message_that_relayd_is_unsure_of_lowers_and_ends_nothing(tmp_path, says):
    doubt = "\nTHE TSUNAMI WATCH IS CANCELLED FOR SOME OF THE PLACES ABOVE.\n"
    async with rig(tmp_path, phones("Greece")) as r:
        await texts(r, bulletin(1))
        message, sms = await texts(r, bulletin(2, watch=["ITALY"], **says) + doubt)
        places = {p["country"]: (p["level"], p["state"]) for p in (await r.event())["places"]}
    assert message.bulletin.unsure and places["GREECE"] == ("watch", "in_effect")
    assert sms["Greece"].endswith("Read the bulletin")


@on_virtual_clock
async def test_a_lower_stated_level_is_not_told_as_the_highest(tmp_path):
    unknown = info(event="Peringatan tsunami", areas=["Greece"], grades="Unknown Unknown Unknown")
    async with rig(tmp_path, phones("Greece", "Italy", "Norway")) as r:
        await texts(r, alert("a1", info("Advisory", areas=["Italy"])))
        _, sms = await texts(r, alert("a2", unknown, kind="Update", after=["a1"]))
    assert not any("Highest" in text or "WATCH" in text for text in sms.values())
    assert sms["Greece"].endswith("Read the bulletin") and sms["Norway"] == sms["Greece"]


@pytest.mark.parametrize("text", [UNSURE, "TSUNAMI MESSAGE NUMBER 002\nMORE WILL FOLLOW.\n"])
@on_virtual_clock
async def test_an_unclear_message_neither_renews_nor_replaces_a_published_alert(tmp_path, text):
    async with rig(tmp_path, phones("Greece")) as r:
        first, _ = await texts(r, bulletin(1))
        unclear, _ = await texts(r, text, event=first.id)
        assert told.cap(unclear) == ("Alert", "", [("Unknown", None, "in_effect", ["GREECE"])])
        assert told.webhook(unclear)["facts"]["level"] is None
        end, _ = await texts(r, bulletin(3, watch=(), ended=["GREECE"]))
    assert first.id in told.cap(end)[1] and unclear.id in told.cap(end)[1]


@on_virtual_clock
async def test_an_end_says_only_that_an_assumed_alert_may_stand(tmp_path):
    async with rig(tmp_path, phones("Fiji")) as r:
        await texts(r, TABLE.format(number=1, coasts="SAMOA"))
        await texts(r, bulletin(1, watch=["FIJI"]))
        end, sms = await texts(r, bulletin(2, watch=(), ended=["FIJI"]))
    assert sms["Fiji"].startswith("ANOTHER ALERT MAY STILL STAND") and "ENDED" not in sms["Fiji"]
    assert re.search("STILL STANDS.* for SAMOA. .*MAY STILL STAND.* for FIJI", end.notes[0])


@on_virtual_clock
async def test_another_hazard_is_not_called_a_tsunami(tmp_path):
    async with rig(tmp_path, phones("Greece")) as r:
        message, sms = await texts(r, alert("a1", RAIN))
    assert "TSUNAMI" not in sms["Greece"].upper()
    assert b"Tsunami" not in told.tostring(told.write(message, told.CAP, "Example centre"))


@on_virtual_clock
async def test_the_severity_of_another_hazard_is_no_level(tmp_path):
    surf = info(event="High surf", category="Met", grades="Immediate Severe Likely")
    async with rig(tmp_path, phones("Greece")) as r:
        _, sms = await texts(r, alert("a1", surf.replace("High surf for", "No tsunami in")))
    assert "WATCH" not in sms["Greece"]


@on_virtual_clock
async def test_a_watch_that_gives_way_to_an_advisory_for_no_named_place_is_not_over(tmp_path):
    words = "THE TSUNAMI WATCH IS CANCELLED. IT IS REPLACED BY AN ADVISORY."
    async with rig(tmp_path, phones("Greece")) as r:
        first, _ = await texts(r, bulletin(1))
        _, sms = await texts(r, f"TSUNAMI MESSAGE NUMBER 002\n\n{words}", event=first.id)
    assert sms["Greece"].endswith("Read the bulletin")


def test_the_reproduced_cases_are_mended(tmp_path):
    shared = needs.shared("cases/statements")
    cases = json.loads((shared / "expected.json").read_text())
    cases = {name: each for name, each in cases.items() if "relayd preview" in str(each)}

    def holds(shown, must):
        if "any" in must:
            return any(holds(shown, each) for each in must["any"])
        for key in must["field"].split("."):
            shown = shown[key]
        if "lacks" in must:
            return must["lacks"] not in json.dumps(shown)
        if "equals" in must:
            return shown == must["equals"]
        alerted = (p for p in shown if p["state"] == "in_effect" and p["level"] != "information")
        stated = {each["country"] for each in alerted if each["basis"] != "assumed"}
        return sorted(stated) == must["countries_under_alert"]

    failed = []
    for name, case in cases.items():
        folder = shutil.copytree(shared, tmp_path / name)
        site = Site(folder, *((folder / n).read_text() for n in ("relayd.toml", "recipients.csv")))
        with site.daemon("--dry-run") if case["send_first"] else nullcontext():
            for file in case["send_first"]:
                site.run("send", file, "--dry-run", "--yes", "--no-wait")
            shown = json.loads(site.run(*case["command"].split()[1:]).stdout)
        failed += [(name, must) for must in case["must"] if not holds(shown, must)]
    assert len(cases) == 12 and failed == []


COUNTRIES = [
    *("Chile", "Peru", "Papua New Guinea", "Solomon Islands", "Fiji", "Australia", "Japan"),
    *("Hawaii", "Tonga", "New Zealand", "Mexico", "Puerto Rico", "Guam", "Canada", "Taiwan"),
    *("Greece", "Italy", "Portugal", "France", "Turkey", "Morocco"),
]
WATCHES = Contact("sms", "+12025550199", "", "Watches", groups=frozenset({"watches"}))
RULES = [
    {"groups": ["coasts"], "own_coast": True, "levels": ["watch", "advisory"]},
    {"groups": ["watches"], "levels": ["watch"]},
]
# For each published message, the rows of the roster to which those rules sent it before relayd
# told assumed levels from stated ones.
ROUTED = Path(__file__).with_name("routed.json")
_WORDS = {
    "watch": r"WATCH|WARNING|THREAT MESSAGE|HAZARDOUS|ALLERTA|METERS? ABOVE|SEVERITY>SEVERE",
    "advisory": r"ADVISORY|ALLERTA|SEVERITY>MODERATE",
    "information": r"",
    None: r"",
}
_ENDS = r"END OF TSUNAMI (WATCH|ADV)|CANCEL|FINAL|PASSED|NO LONGER|OTHER AREAS THERE IS NO"
_ROW = re.compile(r"\d\.\d+ ?[NS] +\d+\.\d+ ?[EW]")


def published():
    texts = sorted(needs.shared("bulletins").glob("*/*.txt"))
    return texts + sorted(needs.shared("cap/alerts").glob("*.xml"))


async def replay(folder, by_rules):
    """Yield each published file, in its order of arrival, with the attempts at it."""
    relay = {
        "rules": RULES,
        "folders": [{"name": "in", "path": folder / "in", "headings": "WE* LTAA"}],
    }
    async with rig(folder, [*phones(*COUNTRIES), WATCHES], relay=relay) as r:
        day = None
        for path in published():
            if day != (day := re.match(r"\d{8}|[a-z]+(-\d+)?", path.name)[0]) and day != "20150917":
                r.clock_offset += timedelta(days=3) * (day != "20150330")
            r.calls.clear()
            submission = Submission(path.read_bytes(), again=True)
            with suppress(NobodyError):
                await r.queue.accept(with_rules(submission) if by_rules else submission)
            await r.settle()
            yield path, r, [each for each in r.calls if each.channel == "sms"]


def names(text, country):
    """Whether a text names a country anywhere but in a row of a table that gives it no level."""
    lines = (n for n in text.splitlines() if not _ROW.search(n) or re.search("WATCH|ADVIS", n))
    letters = re.sub(r"[^A-Z]", "", " ".join(lines))
    spellings = (re.sub(r"[^A-Z]", "", each)[:12] for each in (country, country_key(country)))
    return any(each in letters for each in spellings)


@on_virtual_clock
async def test_each_level_or_end_that_is_told_of_published_messages_was_stated(tmp_path):
    """The judge reads the series' own words, and not relayd's reading of them."""
    series, untrue, count = defaultdict(str), [], 0
    async for path, r, calls in replay(tmp_path, by_rules=False):
        entry = await r.entry(calls[0].message.id)
        series[entry.event_id, entry.series] += path.read_text(errors="replace").upper()
        words = series[entry.event_id, entry.series]
        for country, level, state in told.claims(calls):
            count += 1
            is_named = not country or names(words, country)
            has_end = state == "in_effect" or re.search(_ENDS, " ".join(words.split()))
            if not ((is_named or not level) and re.search(_WORDS[level], words) and has_end):
                untrue.append((path.name, country, level, state))
        if re.search(r"WE(PA|HW|GM)40|WECA41|warning|threat|-watch|ongoing", path.name):
            assert entry.level != "information" or entry.mode != "real", path.name
    assert untrue == [] and count > 1000


@on_virtual_clock
async def test_the_rules_send_each_published_message_to_all_whom_it_went_to_before(tmp_path):
    roster, lost = [*phones(*COUNTRIES), WATCHES], {}
    expected = json.loads(ROUTED.read_text())
    async for path, _, calls in replay(tmp_path, by_rules=True):
        got = {each.address for each in calls}
        places = expected.get(path.name, ())
        if missed := [roster[n].country for n in places if roster[n].address not in got]:
            lost[path.name] = missed
    assert lost == {} and len(expected) > 50
