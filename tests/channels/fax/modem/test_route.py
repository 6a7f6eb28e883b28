"""The life of a line: resets, locks, faults, cancellation."""

import asyncio
import os
import sys
import threading
from dataclasses import replace

import pytest

from relayd.channels.base import Verdict
from relayd.channels.fax.modem.call import ModemError
from relayd.channels.fax.modem.route import Modem, ModemRoute
from relayd.channels.fax.modem.settings import ModemSettings
from relayd.channels.fax.stubs.modem import Behaviour, Fault, Step, modem_stub
from relayd.stubs.phones import Phones, Ring
from relayd.threads import holds_lock
from tests.channels.fax.modem.kit import JOB, NUMBER, document, page, pixels, pixels_in, route_to
from tests.channels.fax.modem.ser2net import ser2net
from tests.lab import needs

FAX = document(page())
DIAL = f"DT{NUMBER}"


@pytest.fixture
def behaviour():
    return Behaviour()


@pytest.fixture
def phones():
    return Phones(call_seconds=0)


@pytest.fixture
async def device(tmp_path, phones, behaviour):
    async with modem_stub(tmp_path, phones, behaviour) as path:
        yield path


@pytest.fixture
async def route(device, tmp_path):
    async with route_to(device, tmp_path) as route:
        yield route


@pytest.fixture
def lock(device, tmp_path):
    return tmp_path / f"LCK..{device.removeprefix('/dev/').replace('/', '_')}"


async def heard(behaviour, command):
    while command not in behaviour.commands:
        await asyncio.sleep(0.01)


async def delivers(route):
    return (await route.send(FAX, JOB)).verdict is Verdict.ACCEPTED


@pytest.mark.parametrize(
    ("offered", "chosen"), [("0,1,2,2.0", "1"), ("0,2,2.0", "2.0"), ("0,2,8", "2")]
)
async def test_the_class_is_chosen_by_asking(route, behaviour, phones, offered, chosen):
    behaviour.classes = offered
    assert (await route.probe()).detail.startswith(f"Class {chosen} modem, up to 14400 bit/s")
    assert not phones.calls


async def test_a_data_modem_is_named_as_such(route, behaviour, lock):
    behaviour.classes = "0"
    outcome = await route.probe()
    assert outcome.verdict is Verdict.ROUTE_DOWN
    assert "use a fax modem" in outcome.detail
    assert not lock.exists()


async def test_a_warm_modem_dials_after_one_question(route, behaviour, tmp_path):
    await route.probe()
    for _ in range(2):
        behaviour.commands.clear()
        assert await delivers(route)
        assert list(behaviour.commands)[:2] == ["+FCLASS?", DIAL]
        assert "Z" not in behaviour.commands
    assert {path.name for path in tmp_path.glob("*.tif")} == {f"{NUMBER}.tif", f"{NUMBER}-2.tif"}


async def test_a_send_during_a_probe_shares_its_reset(route, behaviour):
    probed, delivered = await asyncio.gather(route.probe(), delivers(route))
    assert (probed.verdict, delivered) == (Verdict.ACCEPTED, True)
    assert behaviour.commands.count("Z") == 1


async def test_a_probe_leaves_a_call_alone(route, behaviour, phones):
    phones.call_seconds = 600
    call = asyncio.create_task(route.send(FAX, JOB))
    await heard(behaviour, DIAL)
    assert (await route.probe()).verdict is Verdict.ACCEPTED
    assert behaviour.commands[-1] == DIAL
    await route.close()
    assert (await call).detail == "relayd hung up"


async def test_init_commands_are_sent_and_a_wrong_one_is_named(device, behaviour, tmp_path):
    async with route_to(device, tmp_path, init=["ATM0", "AT+TYPO"]) as route:
        outcome = await route.probe()
    assert "M0" in behaviour.commands
    assert outcome.detail == "the modem answered AT+TYPO with ERROR"


@pytest.mark.parametrize("address", ["555;H0", "555\rATZ", "", "٥٥٥"])
async def test_an_address_cannot_become_a_command(route, behaviour, address):
    outcome = await route.send(FAX, replace(JOB, address=address))
    assert "cannot be dialled" in outcome.detail
    assert not behaviour.commands


@pytest.mark.parametrize(
    ("fax_class", "moment"),
    [("1", DIAL), ("1", "+FRH=3"), ("1", "+FTH=3"), ("1", "+FTM=146"), ("2", DIAL), ("2", "+FDT")],
)
async def test_cancelling_hangs_up_and_the_next_call_follows(
    route, behaviour, phones, fax_class, moment
):
    behaviour.classes = fax_class
    phones.call_seconds = 600 if moment == DIAL else 0
    behaviour.faults = {Step.DATA: [Fault.XOFF], Step.PAGE: [Fault.SILENCE]}
    call = asyncio.create_task(route.send(FAX, JOB))
    await heard(behaviour, moment)
    call.cancel()
    with pytest.raises(asyncio.CancelledError):
        await call

    behaviour.faults, phones.call_seconds = {}, 0
    assert await delivers(route)
    assert behaviour.commands.count("Z") == 1


async def test_a_call_hangs_up_by_itself_once_another_engine_has_taken_over(
    route, behaviour, phones
):
    replaced, phones.call_seconds = threading.Event(), 600
    holds_lock.set(lambda: not replaced.is_set())
    call = asyncio.create_task(route.send(FAX, JOB))
    await heard(behaviour, DIAL)
    replaced.set()  # and nobody cancels the task, as in a process that has only just woken
    assert (await asyncio.wait_for(call, 60)).verdict is not Verdict.ACCEPTED
    assert "H0" in list(behaviour.commands)[behaviour.commands.index(DIAL) :]


async def test_a_hung_modem_is_down_until_it_answers_again(route, behaviour, phones):
    assert await delivers(route)
    behaviour.hung = True
    assert (await route.send(FAX, JOB)).verdict is Verdict.ROUTE_DOWN
    assert phones.calls[NUMBER] == 1
    behaviour.hung = False
    assert (await route.probe()).verdict is Verdict.ACCEPTED
    assert await delivers(route)


async def test_a_call_counts_even_if_the_modem_then_fails_to_hang_up(
    route, behaviour, phones, monkeypatch
):
    def hang(modem):
        behaviour.hung = True
        raise ModemError("no answer to ATH0")

    monkeypatch.setattr(Modem, "hang_up", hang)
    phones.scripts = {NUMBER: [Ring.BUSY]}
    assert (await route.send(FAX, JOB)).verdict is Verdict.TRY_LATER
    assert (await route.send(FAX, JOB)).verdict is Verdict.ROUTE_DOWN
    assert phones.calls[NUMBER] == 1


@pytest.mark.parametrize("leftover", [b"AT+FTH=3\r", b"AT+FTM=145\r\0\0\x10", b"AT+FRH=3\r"])
async def test_a_modem_left_in_a_call_by_a_crash_is_taken_over(route, device, behaviour, leftover):
    port = os.open(device, os.O_WRONLY | os.O_NOCTTY)
    os.write(port, b"AT+FCLASS=1\rATD5550100\r")
    await heard(behaviour, "D5550100")
    await asyncio.sleep(0.1)
    os.write(port, b"AT+FRH=3\r" + leftover)
    os.close(port)
    assert await delivers(route)


async def test_an_unplugged_modem_is_taken_back_when_it_returns(tmp_path, behaviour):
    link = tmp_path / "ttyUSB0"
    async with route_to(link, tmp_path) as route:
        assert (await route.probe()).detail == f"{link}: No such file or directory"

        async with modem_stub(tmp_path, Phones(call_seconds=600), behaviour) as device:
            link.symlink_to(device)
            call = asyncio.create_task(route.send(FAX, JOB))
            await heard(behaviour, DIAL)
            link.unlink()
        assert (await call).verdict is Verdict.ROUTE_DOWN
        assert not list(tmp_path.glob("LCK*"))

        async with modem_stub(tmp_path, Phones(call_seconds=0)) as device:
            link.symlink_to(device)
            assert await delivers(route)


async def test_the_port_is_locked_while_it_is_open(route, lock):
    await route.probe()
    assert lock.read_text() == f"{os.getpid():10d}\n"
    await route.close()
    assert not lock.exists()


@pytest.mark.parametrize("content", [b"         1\n", (1).to_bytes(4, sys.byteorder), b""])
async def test_another_programs_lock_is_respected(route, behaviour, lock, content):
    lock.write_bytes(content)
    os.utime(lock, (2**33, 2**33))  # it stays fresh, however slow this machine is
    outcome = await route.send(FAX, JOB)
    assert outcome.verdict is Verdict.ROUTE_DOWN
    assert "is locked by" in outcome.detail
    assert (lock.read_bytes(), list(behaviour.commands)) == (content, [])


@pytest.mark.parametrize("content", ["  99999999\n", "9" * 40, "ours", "junk!"])
async def test_a_stale_lock_is_replaced(route, lock, content):
    lock.write_text(content.replace("ours", f"{os.getpid():10d}\n"))
    os.utime(lock, (0, 0))
    assert await delivers(route)


async def test_two_lines_cannot_share_a_port(route, device, tmp_path, lock):
    await route.probe()
    async with route_to(device, tmp_path) as second:
        assert "another line of this relayd" in (await second.probe()).detail
    assert lock.exists()
    assert await delivers(route)


async def test_a_missing_lock_folder_holds_up_no_fax(device, tmp_path):
    async with route_to(device, tmp_path / "absent") as route:
        assert await delivers(route)


@pytest.mark.peer
@pytest.mark.filterwarnings("ignore::DeprecationWarning:serial.rfc2217")
async def test_a_device_server_may_come_and_go(device, behaviour, tmp_path):
    port = needs.free_port()
    route = ModemRoute(ModemSettings(device=f"rfc2217://127.0.0.1:{port}"), "", str)
    for _ in range(2):
        behaviour.faults = {Step.DATA: [Fault.XOFF]}
        with ser2net(device, port):
            assert await delivers(route)
        assert (await route.send(FAX, JOB)).verdict is Verdict.ROUTE_DOWN
    await route.close()
    assert pixels_in(*tmp_path.glob("*.tif")) == pixels(FAX.pages(None)) * 2
    assert behaviour.commands.count("+FTM=146") == 2  # nothing had to be repeated
