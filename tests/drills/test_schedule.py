import asyncio
import time
from datetime import UTC, datetime, timedelta

import pytest
from pydantic import ValidationError

from relayd.config.settings import config_class
from relayd.drills import schedule
from relayd.errors import InputError
from tests.drills.test_communication_tests import ROSTER, send_test
from tests.harness import EPOCH, bulletin, on_virtual_clock, rig

SOON = {"schedules": [{"day": "daily", "time": "14:32", "channels": ["email"]}]}


def config(**keys):
    return config_class().model_validate({"tests": {"schedules": [{"time": "01:30", **keys}]}})


def look(r):
    return schedule.look(r.queue, r.problems, r.queue.setup.config.tests)


async def serve(r, seconds, hosts=1):
    settings = r.queue.setup.config.tests
    runs = asyncio.gather(*(schedule.run(r.queue, r.problems, settings) for _ in range(hosts)))
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(runs, seconds)


async def sent(r):
    return await r.journal.read(lambda tx: tx.entries(source="schedule"))


async def missed(r):
    events = await r.journal.read(lambda tx: tx.audit(kind="test_missed"))
    return sorted(event.data["due"][:16] for event in events)


@pytest.mark.parametrize(
    ("keys", "dates"),
    [
        ({"day": "First Tuesday"}, ["Tue 2030-04-02", "Tue 2030-05-07", "Tue 2030-06-04"]),
        ({"day": "last fri"}, ["Fri 2030-03-29", "Fri 2030-04-26", "Fri 2030-05-31"]),
        ({"day": "sun"}, ["Sun 2030-03-17", "Sun 2030-03-24", "Sun 2030-03-31"]),
        ({"day": "last"}, ["Sun 2030-03-31", "Tue 2030-04-30", "Fri 2030-05-31"]),
        (
            {"day": 10, "months": ["March", "sept"]},
            ["Tue 2030-09-10", "Mon 2031-03-10", "Wed 2031-09-10"],
        ),
    ],
)
def test_the_next_dates_are_utc_whatever_the_host_s_zone(keys, dates, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Europe/London")
        time.tzset()
        lines = schedule.describe(config(**keys), EPOCH)
    time.tzset()
    expected = ", ".join(f"{date} 01:30 UTC" for date in dates)
    assert lines == [f"tests.schedules[1]: next tests: {expected}"]


@pytest.mark.parametrize(
    "keys",
    [{"day": 31}, {"day": "5th mon"}, {"day": "0"}, {"time": "10:00+02:00"}, {"months": ["ju"]}],
)
def test_a_date_that_could_mislead_is_refused(keys):
    with pytest.raises(ValidationError):
        config(**{"day": "mon"} | keys)


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"groups": ["suoth"]}, "the nearest: south"),
        ({"channels": ["telex"]}, "'telex' is not in the config"),
        ({"announce": True, "attachments": ["absent.pdf"]}, "cannot read"),
        ({"attachments": ["form.pdf"]}, "announce = true"),
    ],
)
@on_virtual_clock
async def test_check_finds_a_schedule_that_would_fail(tmp_path, keys, fault):
    tests = {"schedules": [SOON["schedules"][0] | keys]}
    async with rig(tmp_path, ROSTER, tests=tests) as r:
        with pytest.raises(InputError, match=rf"tests.schedules\[1\]: .*{fault}"):
            schedule.describe(r.queue.setup.config, EPOCH, r.queue.setup)


@on_virtual_clock
async def test_a_run_goes_out_once_across_hosts_restarts_and_a_clock_set_back(tmp_path):
    async with rig(tmp_path, ROSTER, tests=SOON) as r:
        await serve(r, 125, hosts=3)
        await r.crash()
        r.start()
        await serve(r, 10)
        r.clock_offset = -timedelta(minutes=1)
        await serve(r, 120)
        (entry,) = await sent(r)
        assert entry.ts0.replace(microsecond=0) == datetime(2030, 3, 10, 14, 32, tzinfo=UTC)
        assert await missed(r) == []


@on_virtual_clock
async def test_runs_that_fell_in_an_outage_are_reported_and_not_sent_late(tmp_path):
    async with rig(tmp_path, ROSTER, tests=SOON) as r:
        await look(r)
        r.clock_offset = timedelta(days=1, minutes=4)
        await serve(r, 30, hosts=2)
        assert await sent(r) == []
        assert await missed(r) == ["2030-03-10T14:32", "2030-03-11T14:32"]

        await r.crash()
        r.start()
        await look(r)
        assert "Mon 2030-03-11 14:32 UTC was not sent" in r.problems.text("test_missed")
        await send_test(r)
        await look(r)
        assert list(r.problems) == []


@on_virtual_clock
async def test_a_run_during_a_real_alert_is_skipped_and_reported(tmp_path):
    async with rig(tmp_path, ROSTER, tests=SOON) as r:
        alert = await r.send(bulletin())
        await serve(r, 200)
        assert (await sent(r), await missed(r)) == ([], ["2030-03-10T14:32"])
        assert alert in r.problems.text("test_missed")


@on_virtual_clock
async def test_a_clock_that_was_years_ahead_does_not_silence_the_schedule(tmp_path):
    async with rig(tmp_path, ROSTER, tests=SOON) as r:
        r.clock_offset = timedelta(days=3000)
        await look(r)
        r.clock_offset = timedelta()
        await serve(r, 130)
        assert len(await sent(r)) == 1


@on_virtual_clock
async def test_the_announcement_goes_out_a_week_ahead(tmp_path):
    (tmp_path / "form.txt").write_text("TS1:")
    keys = {"day": 17, "time": "14:32", "announce": True, "attachments": [tmp_path / "form.txt"]}
    async with rig(tmp_path, ROSTER, tests={"schedules": [keys]}) as r:
        await serve(r, 130)
        r.clock_offset = timedelta(days=7, seconds=-30)
        await serve(r, 30)
        test, announcement = await sent(r)
        assert b"1432Z 17 MAR 2030" in b" ".join(announcement.raw.split())
        assert announcement.attachments[0]["name"] == "form.txt"
        assert b"ISSUED AT 1432Z 17 MAR 2030" in test.raw

        setup = r.queue.setup
        shown = await r.journal.read(lambda tx: schedule.overview(tx, setup.config, r.now()))
        assert (shown["last"]["id"], shown["next"]["time"]) == (test.id, "2030-04-17T14:32:00.000Z")
