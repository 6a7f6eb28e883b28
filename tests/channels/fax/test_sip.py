"""Faxes by the real command, through iaxmodem, the shipped Asterisk configuration and T.38."""

from pathlib import Path

import pytest

from tests.benchmarks.fax_receiver import CONFIG, answered_calls, finished, wait_until_ended
from tests.channels.fax.samples import document, pixels, sent_pages, tiff_pages
from tests.lab.asterisk import BUSY, CONGESTION, FAX, MACHINE, UNKNOWN, exchange
from tests.lab.hylafax import hylafax
from tests.live import Site, wait_for

pytestmark = pytest.mark.peer

TEXT = Path(__file__).with_name("short-watch.txt")
FIRST, SECOND, THIRD = "+12025550111", "+12025550112", "+442079460113"


def site_for(lab, numbers, attempts=1):
    config = CONFIG.replace("attempts = 1", f"attempts = {attempts}\nfax.retry_delay = 6")
    roster = "".join(f"Coast {n},{number}\n" for n, number in enumerate(numbers))
    config += lab.fax_lines(len(numbers))
    return Site(lab.folder / "site", config, "institution,fax\n" + roster)


def outcomes(delivery):
    return [(attempt["outcome"], attempt["detail"]) for attempt in delivery["attempts"]]


def test_a_fax_reaches_a_t38_server_and_a_machine_behind_the_carriers_gateway():
    numbers = {FIRST: FAX, THIRD: MACHINE}
    with exchange(numbers) as lab, hylafax(receive=[lab.machines[THIRD]]) as machine:
        # An overloaded test host can starve a softmodem, so a second call is allowed.
        sent = site_for(lab, numbers, attempts=2).json("send", TEXT)
        wait_until_ended(answered_calls(machine, lab.dialled().count(THIRD)))
        wait_for(lambda: not lab.ari("channels"))

        expected = pixels(sent_pages(TEXT, sent, None))
        assert pixels(tiff_pages(machine.received()[-1].read_bytes())) == expected
        assert pixels(tiff_pages(lab.faxes(FIRST)[-1].read_bytes())) == expected
        assert lab.t38_calls() >= 2
        assert {invite.caller for invite in lab.invites()} == {"+12025550100"}
    last = [each["attempts"][-1] for each in sent["deliveries"]]
    assert [(each["outcome"], each["ecm"]) for each in last] == [("accepted", True)] * 2


def test_only_a_busy_number_is_called_busy_and_no_number_takes_a_line_down():
    numbers = {FIRST: BUSY, SECOND: UNKNOWN, THIRD: CONGESTION}
    with exchange(numbers) as lab:
        sent = site_for(lab, numbers).json("send", TEXT, status=None)
        assert sorted(lab.dialled()) == sorted(numbers)
        assert f"Fax to {SECOND} failed: CHANUNAVAIL with cause 1\n" in lab.centre.log
    assert {each["address"]: outcomes(each) for each in sent["deliveries"]} == {
        FIRST: [("try_later", "busy (BUSY)")],
        SECOND: [("try_later", "no fax tone (NO CARRIER)")],
        THIRD: [("try_later", "no fax tone (NO CARRIER)")],
    }


def test_lines_that_dial_at_the_same_moment_all_reach_the_carrier():
    numbers = {f"+120255501{n:02}": BUSY for n in range(10, 18)}
    with exchange(numbers) as lab:
        sent = site_for(lab, numbers).json("send", TEXT, status=None)
        assert sorted(lab.dialled()) == sorted(numbers)
    assert [outcomes(each) for each in sent["deliveries"]] == [[("try_later", "busy (BUSY)")]] * 8


def test_a_dead_trunk_uses_up_no_attempt_and_the_fax_is_dialled_when_it_is_back():
    with exchange({FIRST: BUSY}) as lab:
        site = site_for(lab, [FIRST])
        lab.carrier.stop()
        lab.wait_for_trunk("offline")
        with site.daemon():
            id = site.json("send", TEXT, "--no-wait")["id"]
            (waiting,) = wait_for(
                lambda: [d for d in site.json("status", id)["deliveries"] if d["detail"]]
            )
            assert waiting["detail"].startswith("NO DIALTONE")
            lab.carrier.start()
            lab.wait_for_trunk()
            (delivery,) = finished(site, id, 60)
        assert lab.dialled() == [FIRST]
    *before, last = outcomes(delivery)
    assert {outcome for outcome, _ in before} == {"route_down"}
    assert last == ("try_later", "busy (BUSY)")


def test_a_fax_from_the_carrier_reaches_the_line_that_receives():
    (page,) = document().pages(None)
    with exchange() as lab:
        lab.fax_lines(1)
        page.save(tiff := lab.folder / "page.tif", compression="group4", dpi=(204, 98))
        with hylafax(receive=[lab.modems / "ttyIAXin"]) as receiver:
            lab.call_centre("+12025550100", f"SendFAX {tiff}")
            wait_until_ended(calls := answered_calls(receiver, 1))
            assert pixels(calls[0].pages) == pixels([page])
        assert lab.t38_calls() == 1
