import asyncio
from contextlib import asynccontextmanager
from datetime import timedelta
from functools import partial

import pytest

from relayd.bulletin.model import Mode, Phase
from relayd.bulletin.parse import parse
from relayd.config.load import load_toml
from relayd.drills import exercise, player
from relayd.drills.scenario import Scenario, from_toml
from relayd.errors import InputError
from relayd.journal.records import State
from tests.drills.test_communication_tests import ended
from tests.harness import EPOCH, GATEWAY, bulletin, email, fax, on_virtual_clock, rig
from tests.lab import needs
from tests.live import SAMPLES

ROSTER = (email("GREECE", "gr"), fax("GREECE", 1), fax("ITALY", 2), fax("MALTA", 3))
# Its texts forget to say that they are an exercise.
THREE = Scenario(messages=[{"at": f"{n * 200}s", "text": bulletin(n + 1)} for n in range(3)])


@asynccontextmanager
async def playing(r, hosts=1):
    tasks = [asyncio.create_task(player.run(r.queue, r.problems)) for _ in range(hosts)]
    try:
        yield
    finally:
        assert all(task.cancel() for task in tasks), [task.exception() for task in tasks]
        await asyncio.wait(tasks)


async def start(r, scenario=THREE, t0=None):
    plan = exercise.plan(scenario, t0 or r.now(), "duty", r.queue.setup, r.now())
    await r.queue.transact(partial(exercise.start, plan))
    r.queue.announce()
    return plan


async def steer(r, action):
    await r.queue.transact(partial(exercise.ACTIONS[action], "duty"))
    r.queue.announce()


async def state(r):
    return await r.journal.read(exercise.current)


async def sent(r):
    return (await r.journal.read(lambda tx: tx.entries(source="exercise")))[::-1]


async def sent_at(r):
    return [round((entry.accepted_at - EPOCH).total_seconds()) for entry in await sent(r)]


@on_virtual_clock
async def test_each_step_goes_out_once_and_on_time_across_hosts_and_a_crash(tmp_path):
    async with rig(tmp_path, ROSTER) as r:
        plan = await start(r)
        async with playing(r, hosts=3):
            await asyncio.sleep(210)
        await r.crash()
        r.start()
        async with playing(r, hosts=3):
            await asyncio.sleep(400)
        assert await sent_at(r) == [0, 200, 400]
        assert {entry.drill for entry in await sent(r)} == {plan.exercise.id}
        assert (await state(r)).stage == "finished"
    assert {call.channel for call in r.calls} == {"gts", "fax", "email"}
    for call in r.calls:
        assert call.message.bulletin.mode is Mode.EXERCISE
        assert call.message.bulletin.ascii.startswith("... THIS IS AN EXERCISE ...\n")


@on_virtual_clock
async def test_a_pause_moves_the_steps_to_come_but_not_the_earthquake(tmp_path):
    async with rig(tmp_path, ROSTER) as r, playing(r):
        await start(r)
        await asyncio.sleep(100)
        await steer(r, "pause")
        await asyncio.sleep(500)
        await steer(r, "resume")
        await asyncio.sleep(310)
        assert await sent_at(r) == [0, 700, 900]
        assert len({entry.event for entry in await sent(r)}) == 1
        assert (await sent(r))[-1].issued_at == EPOCH + timedelta(minutes=15)


@on_virtual_clock
async def test_a_pause_that_ends_before_t0_moves_nothing(tmp_path):
    async with rig(tmp_path, ROSTER) as r, playing(r):
        await start(r, t0=EPOCH + timedelta(seconds=100))
        await steer(r, "pause")
        await asyncio.sleep(50)
        await steer(r, "resume")
        await asyncio.sleep(60)
        assert await sent_at(r) == [100]


@on_virtual_clock
async def test_stop_cancels_what_is_queued_and_frees_the_stage(tmp_path):
    async with rig(tmp_path, ROSTER) as r, playing(r):
        await start(r)
        await asyncio.sleep(10)
        with pytest.raises(InputError, match="relayd exercise stop"):
            await start(r)
        await steer(r, "stop")
        await asyncio.sleep(300)
        assert (await sent_at(r), r.dialled()) == ([0], ["+12025550101"])
        with pytest.raises(InputError, match="no exercise is under way"):
            await steer(r, "resume")
        await start(r)


@on_virtual_clock
async def test_after_an_outage_the_overdue_steps_wait_for_the_operator_and_keep_apart(tmp_path):
    async with rig(tmp_path, ROSTER) as r:
        await start(r)
        await player.step(r.queue, r.problems)
        await asyncio.sleep(600)
        async with playing(r):
            await asyncio.sleep(100)
            assert "message 2 was due at" in r.problems.text("exercise")
            await steer(r, "resume")
            await asyncio.sleep(210)
        assert await sent_at(r) == [0, 700, 900]
        assert list(r.problems) == []


@on_virtual_clock
async def test_a_real_alert_interrupts_it_at_once_until_the_operator_resumes(tmp_path):
    async with rig(tmp_path, ROSTER) as r, playing(r):
        await start(r)
        await asyncio.sleep(10)
        alert = await r.send(bulletin())
        await asyncio.sleep(0.01)
        assert f"is interrupted: the real alert {alert}" in r.problems.text("exercise")
        await r.settle()
        faxes = [d for d in (await r.deliveries((await sent(r))[0].id)).values() if d.number_rank]
        assert [each.state for each in faxes] == [State.CANCELLED] * 3

        with pytest.raises(InputError, match="real alert"):
            await steer(r, "resume")
        await r.send(ended(2))
        await asyncio.sleep(400)
        assert len(await sent(r)) == 1
        await steer(r, "resume")
        await asyncio.sleep(200)
        assert (len(await sent(r)), list(r.problems)) == (2, [])


@on_virtual_clock
async def test_a_step_that_was_ready_cannot_slip_out_after_an_alert_even_an_ended_one(tmp_path):
    async with rig(tmp_path, ROSTER) as r:
        plan = await start(r)
        seen = await state(r)
        ready = exercise.draft(seen, plan.scripts[0], r.now(), r.queue.setup, r.now())
        await r.send(bulletin())
        await r.send(ended(2))
        await r.queue.transact(partial(exercise.advance, seen, ready))
        assert (await sent(r), (await state(r)).stage) == ([], "suspended")


@on_virtual_clock
async def test_an_alert_after_the_last_step_still_cancels_its_faxes_but_information_not(tmp_path):
    async with rig(tmp_path, ROSTER) as r, playing(r):
        await start(r, Scenario(messages=THREE.messages[:1]))
        await asyncio.sleep(10)
        await r.send(bulletin(watch=()), channels=("email",))
        await asyncio.sleep(1)
        assert (await state(r)).stage == "running"
        await r.send(bulletin(origin="1425"), channels=("email",))
        await r.settle()
        assert r.dialled() == ["+12025550101"]


@on_virtual_clock
async def test_a_step_whose_recipients_have_left_the_roster_interrupts_it(tmp_path):
    async with rig(tmp_path, ROSTER) as r:
        await start(r, THREE.model_copy(update={"groups": ("malta",)}))
        r.contacts = ROSTER[:2]
        r.dispatcher.install(r.setup())
        await player.step(r.queue, r.problems)
        assert "message 1 cannot be sent: the roster has no" in r.problems.text("exercise")


@pytest.mark.parametrize(
    ("lines", "fault"),
    [
        ('at = 15\ntext = "A"', r"messages\[1\].at: .*unit"),
        ('at = "15m"', "give the message as file"),
        ('at = "15m"\nfile = "one.txt"', "put the text in place of `file`"),
        ('at = "15m"\ntext = "AT {origin}"', r"messages\[1\]: \{origin\} is not known"),
        ('at = "15m"\ntext = "A"\ngroups = ["atlantis"]', r"messages\[1\]: .* 'atlantis'"),
        ("at = 15m", "not valid TOML"),
    ],
)
@on_virtual_clock
async def test_a_faulty_schedule_is_refused_before_anything_starts(tmp_path, lines, fault):
    async with rig(tmp_path, ROSTER) as r:
        with pytest.raises(InputError, match=fault):
            await start(r, from_toml(f"[[messages]]\n{lines}"))
        assert await state(r) is None


def test_a_message_file_in_a_guessed_encoding_is_read_with_a_warning(tmp_path):
    (tmp_path / "one.txt").write_bytes("CÔTE D'AZUR MENACÉE\r\n".encode("cp1252"))
    (tmp_path / "plan.toml").write_text('[[messages]]\nat = 0\nfile = "one.txt"', "utf-16")
    (message,) = load_toml(tmp_path / "plan.toml", Scenario).messages
    assert message.text == "CÔTE D'AZUR MENACÉE"
    assert "one.txt is not UTF-8" in message.warning


@on_virtual_clock
async def test_the_shipped_scenario_is_one_event_with_no_warnings(tmp_path):
    async with rig(tmp_path, (*ROSTER, email("TURKEY", "tr"))) as r:
        plan = await start(r, load_toml(SAMPLES / "exercise.toml", Scenario))
        for step in plan.exercise.steps:
            r.clock_offset += step.due - r.now()
            await player.step(r.queue, r.problems)
        _, *series = await sent(r)
    assert plan.warnings == []
    assert [each.phase for each in series] == [Phase.INITIAL, Phase.ONGOING, Phase.END]
    assert len({each.event for each in series}) == 1
    assert parse(series[0].raw, EPOCH).forecast_points[0].arrival == EPOCH + timedelta(minutes=16)


@on_virtual_clock
async def test_the_cenalt_messages_play_with_their_times_moved(tmp_path):
    files = sorted(needs.shared("bulletins/neam").glob("cenalt-exercise-*"))
    minutes = (2, 7, 12)
    (tmp_path / "cenalt.toml").write_text(
        "".join(
            f'[[messages]]\nat = "{at}m"\nfile = "{file}"\n'
            for at, file in zip(minutes, files, strict=True)
        )
    )
    async with rig(tmp_path, ROSTER) as r, playing(r):
        await start(r, load_toml(tmp_path / "cenalt.toml", Scenario))
        await asyncio.sleep(15 * 60)
        assert (await state(r)).stage == "finished"
    for at, file, message in zip(minutes, files, r.received(GATEWAY), strict=True):
        old, new = parse(file.read_bytes(), EPOCH), message.bulletin
        shift = EPOCH - old.earthquake.origin_time
        assert (new.mode, new.number, new.areas) == (Mode.EXERCISE, old.number, old.areas)
        assert new.earthquake.origin_time == EPOCH
        assert new.issued_at == EPOCH + timedelta(minutes=at)
        assert str(message.heading) == f"WEME40 XXXX 1014{30 + at}"
        assert [p.arrival for p in new.forecast_points] == [
            p.arrival + shift for p in old.forecast_points
        ]
        assert " OCT" not in new.text
