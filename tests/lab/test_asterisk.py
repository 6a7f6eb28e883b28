"""What the shipped Asterisk configuration lets through, and what it does not."""

import subprocess
from urllib.error import HTTPError

import pytest

from tests.lab import needs
from tests.lab.asterisk import BUSY, SHIPPED, Person, exchange
from tests.lab.carrier import Steps
from tests.live import wait_for

pytestmark = pytest.mark.peer

COAST, ABROAD = "+12025550111", "+442079460113"


def ring(lab, number):
    """Calls through ARI. The call ends when it is answered, since no program takes it over."""
    lab.ari(f"channels?endpoint=PJSIP/%2B{number[1:]}@trunk&app=nobody", "POST")
    wait_for(lambda: number in lab.dialled() and not lab.ari("channels"))


def test_the_trunk_registers_and_a_call_through_ari_rings_a_telephone():
    with exchange({COAST: Person()}) as lab:
        wait_for(lambda: " Registered" in lab.centre.ask("pjsip show registrations"))
        assert lab.ari("asterisk/info")["system"]["version"]
        ring(lab, COAST)
        assert len(lab.telephones[COAST].calls) == 1
        assert "Error loading module" not in lab.centre.log


def test_ari_refuses_a_wrong_password_and_has_no_password_as_it_is_shipped():
    with exchange() as lab:
        with pytest.raises(HTTPError, match="401"):
            lab.ari("channels", password="wrong")
        lab.centre.stop()
        shipped = (SHIPPED / "centre.conf").read_text().partition("[ari-login]")
        ours = (lab.centre.etc / "centre.conf").read_text().partition("[ari-login]")
        (lab.centre.etc / "centre.conf").write_text("".join([ours[0], *shipped[1:]]))
        lab.centre.start()
        for password in ("", lab.password):
            with pytest.raises(HTTPError, match="401"):
                lab.ari("channels", password=password)


def test_a_stranger_gets_no_call_through(tmp_path):
    sipp = [needs.program("sipp"), "-sn", "uac", "-s", ABROAD, "-m", "1", "-nostdin"]
    sipp += ["-i", "127.0.0.3", "-p", "5090", "-trace_msg", "-message_file", tmp_path / "said"]
    with exchange({ABROAD: BUSY}) as lab:
        subprocess.run([*lab.prefix, *sipp, "127.0.0.1:5060"], capture_output=True, timeout=60)
        assert "SIP/2.0 401 " in (tmp_path / "said").read_text()
        assert "Executing" not in lab.centre.log
        assert lab.dialled() == []


def test_the_carrier_cannot_make_the_centre_dial():
    redirects = Steps((f"Transfer(PJSIP/sip:00{ABROAD[1:]}@127.0.0.2:5070)",))
    with exchange({COAST: redirects, ABROAD: BUSY}) as lab:
        lab.fax_lines(1)
        ring(lab, COAST)
        assert "SIP/2.0 302 " in lab.carrier.log
        assert "IAX2/fax-in" not in lab.centre.log

        lab.call_centre(f"00{ABROAD[1:]}", "Wait 1")
        wait_for(lambda: "Called IAX2/fax-in" in lab.centre.log)
        assert lab.dialled() == [COAST]


def test_a_fax_line_needs_the_password_that_the_script_made():
    with exchange({COAST: BUSY}) as lab:
        assert "fax-out" not in lab.centre.ask("iax2 show users")
        lab.fax_lines(1)
        login = lab.centre.etc / "fax-login.conf"
        assert login.stat().st_mode & 0o007 == 0
        secret = login.read_text().split()[-1]

        def dial(password):  # the carrier's Asterisk stands in for a modem
            line = f"IAX2/fax-out:{password}@127.0.0.1:4569/00{COAST[1:]}"
            lab.carrier.ask(f"channel originate {line} application Wait 1")

        dial("wrong")
        wait_for(lambda: "failed to authenticate as fax-out" in lab.centre.log)
        assert lab.dialled() == []
        dial(secret)
        wait_for(lambda: lab.dialled() == [COAST])
