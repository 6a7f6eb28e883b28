"""hfaxd's words as values, and a job's record as a verdict."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relayd.channels.base import Verdict
from relayd.channels.fax.hylafax import protocol
from relayd.channels.fax.hylafax.protocol import HfaxdError, JobRecord, Reply, ReplyReader, State
from relayd.channels.fax.hylafax.verdict import judge

PIECES = [
    "state:",
    "npages:",
    "totpages:",
    "totdials:",
    "fax1.tif",
    "|",
    "\n",
    "9",
    "²",
    "200",
    "-",
]
NEAR_MISSES = st.lists(st.sampled_from(PIECES)).map(lambda pieces: "".join(pieces).encode())


def test_a_long_reply_ends_only_with_its_own_code():
    reader = ReplyReader()
    lines = [b"217-Job state\r\n", b"    DIALSTRING 1\r\n", b"200 inner\r\n", b"217 End.\r\n"]
    assert [reader.feed(line) for line in lines] == [None, None, None, Reply(217, "End.")]


def test_an_endless_reply_is_refused():
    reader = ReplyReader()
    with pytest.raises(HfaxdError, match="ran past"):
        for _ in range(1000):
            reader.feed(b"220-welcome\r\n")


@given(st.binary() | NEAR_MISSES)
def test_any_bytes_give_a_value_or_the_one_error(raw):
    with suppress(HfaxdError):
        reply = ReplyReader().feed(raw)
        assert reply is None or reply.text.isprintable()
    with suppress(HfaxdError):
        assert protocol.job_record(raw).status.isprintable()
    with suppress(HfaxdError):
        assert 0 < protocol.data_port(Reply(229, raw.decode(errors="replace"))) < 65536
    assert all("/" not in fax.name for fax in protocol.received_faxes(raw))
    assert all(modem.isprintable() for modem in protocol.server_status(raw).modems)
    assert protocol.tagged_job(raw, "absent") is None


def test_no_text_can_end_a_command():
    with pytest.raises(HfaxdError):
        protocol.quote("1\r\nJKILL 7")


def test_a_tag_is_matched_whole():
    assert protocol.tagged_job(b"1|d1.1\r\n2|d1.10\r\n3|xd1.1\r\n", "d1.1") == 1


def test_a_stopped_scheduler_is_seen():
    status = protocol.server_status(b"HylaFAX scheduler on fax.example: Not running\r\n")
    assert not status.scheduler_running


@pytest.mark.parametrize(
    ("state", "dials", "sent", "status", "verdict"),
    [
        (State.DONE, 1, 2, "", Verdict.ACCEPTED),
        (State.DONE, 1, 1, "", Verdict.UNKNOWN),
        (State.FAILED, 1, 0, "", Verdict.TRY_LATER),  # code 000 and no words, yet a failure
        (State.FAILED, 1, 0, "No carrier detected; too many attempts to dial", Verdict.TRY_LATER),
        (State.FAILED, 1, 0, "No response to EOP repeated 3 tries", Verdict.UNKNOWN),
        (State.FAILED, 1, 0, "No response to PPS repeated 3 times.", Verdict.UNKNOWN),
        (State.FAILED, 1, 1, "Unspecified Transmit Phase D error", Verdict.UNKNOWN),
        (State.FAILED, 1, 0, "No local dialtone; too many attempts to dial", Verdict.ROUTE_DOWN),
        (State.FAILED, 1, 0, "Glare - RING detected", Verdict.ROUTE_DOWN),
        (State.FAILED, 0, 0, "Kill time expired", Verdict.ROUTE_DOWN),
    ],
)
def test_a_two_page_jobs_record_decides_the_verdict(state, dials, sent, status, verdict):
    assert judge(1, JobRecord(state, dials, sent, 2, status, "", 0), None).verdict is verdict


@pytest.mark.parametrize(
    ("status", "verdict"),
    [
        ("Busy signal detected {E001}", Verdict.TRY_LATER),  # HylaFAX+ adds the code
        ("Carrier established, but Phase A failure", Verdict.TRY_LATER),
        ("No receiver protocol (T.30 T1 timeout)", Verdict.TRY_LATER),
        ("COMREC error in transmit Phase B/got DCN", Verdict.TRY_LATER),
        ("DIS/DTC received 3 times; DCS not recognized", Verdict.TRY_LATER),
        ("Failure to train remote modem at 2400 bps or minimum speed", Verdict.TRY_LATER),
        ("No response to MPS repeated 3 tries {E150}", Verdict.UNKNOWN),
        ("Remote fax disconnected prematurely", Verdict.UNKNOWN),
        ("Unable to transmit page (giving up after 3 attempts)", Verdict.UNKNOWN),
        ("No response to RR repeated 3 times.", Verdict.UNKNOWN),
        ("Communication failure during Phase B/C", Verdict.UNKNOWN),
        ("Words of a later version", Verdict.UNKNOWN),
    ],
)
def test_a_call_that_may_have_got_as_far_as_a_page_may_have_been_printed(status, verdict):
    assert judge(1, JobRecord(State.FAILED, 1, 0, 1, status, "", 0), None).verdict is verdict


@pytest.mark.parametrize(
    ("status", "verdict"),
    [
        ("USER_BUSY", Verdict.TRY_LATER),
        ("NO_ANSWER; too many attempts to dial", Verdict.TRY_LATER),
        ("UNALLOCATED_NUMBER", Verdict.TRY_LATER),
        ("-ERR A_CAUSE_OF_A_LATER_VERSION", Verdict.TRY_LATER),
        ("GATEWAY_DOWN; too many attempts to dial", Verdict.ROUTE_DOWN),
        ("INVALID_GATEWAY", Verdict.ROUTE_DOWN),
        ("NETWORK_OUT_OF_ORDER", Verdict.ROUTE_DOWN),
        ("dial tcp 127.0.0.1:8021: connect: connection refused", Verdict.ROUTE_DOWN),
        ("The call dropped prematurely", Verdict.UNKNOWN),
        ("Blacklisted by modem", Verdict.TRY_LATER),
    ],
)
def test_gofax_words_and_a_barred_number(status, verdict):
    outcome = judge(1, JobRecord(State.FAILED, 1, 0, 1, status, "", 0), None)
    assert (outcome.verdict, "barred" in outcome.facts) == (verdict, "Black" in status)


@pytest.mark.parametrize(
    ("words", "coding", "ecm"),
    [
        ("2-D MMR", "MMR", True),
        ("JBIG", "JBIG", True),
        ("T.6", "MMR", True),
        ("2-D MR", "MR", None),
        ("T.4 1-D", "MH", None),
        ("", None, None),
    ],
)
def test_a_servers_copy_is_verified_only_by_a_coding_that_needs_ecm(words, coding, ecm):
    raw = f"state:7\ntotdials:1\nnpages:1\ntotpages:1\ndataformat:{words}\n".encode()
    outcome = judge(1, protocol.job_record(raw), None)
    assert (outcome.facts.get("coding"), outcome.facts.get("ecm")) == (coding, ecm)
    assert (outcome.verdict, outcome.verified) == (Verdict.ACCEPTED, bool(ecm))
