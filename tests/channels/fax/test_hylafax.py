"""The HylaFAX route against a server that misbehaves at every step, and its verdicts."""

import asyncio
from dataclasses import replace
from datetime import timedelta
from unittest.mock import AsyncMock

import pytest

from relayd import clock
from relayd.channels.base import Verdict
from relayd.channels.fax.document import A4_ROWS
from relayd.channels.fax.hylafax import Timeouts, judge
from relayd.channels.fax.stubs.hfaxd import Fault, HfaxdStub, StubJob
from relayd.net.hfaxd import Client, connect
from relayd.net.hfaxd.protocol import HfaxdError, JobRecord, State, job_record
from relayd.stubs.phones import Phones, Ring
from tests.channels.fax.samples import ROW, document, job, pixels, route, server, tiff_pages, until
from tests.lab import needs

QUICK = Timeouts(poll=0.01)
PAGE = document()
BEFORE_SUBMISSION = ["USER", "TYPE", "FORM", "EPSV", "STOT", "JOB", "JNEW", "JPARM", "JSUBM"]


@pytest.fixture
async def stub(tmp_path):
    async with HfaxdStub(tmp_path, Phones(call_seconds=0.03)) as stub:
        yield stub


async def test_a_fax_is_one_job_with_one_dial_on_a4_pages(stub):
    long = document(ROW * 150)
    outcome = await route(stub.port, QUICK).send(long, job(1))
    assert outcome.verdict is Verdict.ACCEPTED
    assert outcome.facts == {
        "remote_id": "SIMULATED",
        "rate": 14400,
        "pages": 2,
        "coding": "MMR",
        "ecm": True,
    }
    assert outcome.at is not None
    assert stub.jobs[0].parameters["MAXDIALS"] == "1"
    received = tiff_pages((stub.out / "0012025550101.tif").read_bytes())
    assert pixels(received) == pixels(long.pages(A4_ROWS))


@pytest.mark.parametrize(
    ("ring", "words"),
    [(Ring.BUSY, "Busy signal detected"), (Ring.NO_ANSWER, "No answer from remote")],
)
async def test_a_placed_call_that_fails_is_tried_later(stub, ring, words):
    stub.phones.scripts["0101"] = [ring]
    outcome = await route(stub.port, QUICK).send(PAGE, job(1))
    assert (outcome.verdict, outcome.detail) == (Verdict.TRY_LATER, f"job 1: {words}")


async def test_no_dial_tone_and_no_server_are_faults_of_the_route(stub):
    stub.dial_tone = False
    assert (await route(stub.port, QUICK).send(PAGE, job())).verdict is Verdict.ROUTE_DOWN
    absent = route(needs.free_port())
    for outcome in await absent.send(PAGE, job()), await absent.probe():
        assert outcome.verdict is Verdict.ROUTE_DOWN
        assert outcome.detail == "connecting: Connection refused"


async def test_jobs_are_queued_in_the_order_of_sending_though_the_first_is_slow_to_code(stub):
    fax = route(stub.port, QUICK, lines=8)
    documents = [document(ROW * 600), *[PAGE] * 7]
    await asyncio.gather(*(fax.send(each, job(n)) for n, each in enumerate(documents)))
    assert [j.parameters["JOBINFO"] for j in stub.submitted] == [job(n).attempt for n in range(8)]


@pytest.mark.parametrize("fault", [Fault.DROP, Fault.GARBAGE])
@pytest.mark.parametrize("verb", BEFORE_SUBMISSION)
async def test_a_fault_before_submission_calls_nobody(stub, verb, fault):
    stub.faults[verb] = [fault]
    fax = route(stub.port, QUICK)
    outcome = await fax.send(PAGE, job(1))
    assert outcome.verdict is Verdict.ROUTE_DOWN
    assert verb in outcome.detail or "not how a HylaFAX server replies" in outcome.detail
    assert not stub.phones.calls
    assert (await fax.send(PAGE, job(2))).verdict is Verdict.ACCEPTED


async def test_a_silent_server_runs_into_the_deadline(stub):
    stub.faults["USER"] = [Fault.STALL]
    outcome = await route(stub.port, replace(QUICK, command=0.2)).send(PAGE, job())
    assert outcome.verdict is Verdict.ROUTE_DOWN
    assert outcome.detail.endswith("no answer within 0.2 s")


@pytest.mark.parametrize(
    "faults",
    [
        {"JSUBM": [Fault.DROP_AFTER]},
        {"RETR": [Fault.DROP, Fault.GARBAGE, Fault.REFUSE, Fault.DROP_AFTER]},
        {"EPSV": [Fault.REFUSE]},
    ],
)
async def test_a_submitted_job_is_followed_through_faults_and_dialled_once(stub, faults):
    stub.faults = faults
    assert (await route(stub.port, QUICK).send(PAGE, job())).verdict is Verdict.ACCEPTED
    assert stub.phones.calls.total() == 1


async def test_a_server_that_stays_away_with_a_job_leaves_it_unknown(stub):
    stub.faults["RETR"] = [Fault.DROP] * 1000
    outcome = await route(stub.port, replace(QUICK, outage=0.1)).send(PAGE, job())
    assert outcome.verdict is Verdict.UNKNOWN


async def test_a_job_that_gets_no_modem_is_withdrawn(tmp_path):
    async with HfaxdStub(tmp_path, Phones(), lines=0) as stub:
        outcome = await route(stub.port, replace(QUICK, modem=0.05)).send(PAGE, job())
        assert outcome.verdict is Verdict.ROUTE_DOWN
        assert stub.jobs[0].queue == "doneq"


async def test_a_server_with_fewer_lines_than_configured_gets_fewer_jobs(tmp_path):
    async with HfaxdStub(tmp_path, Phones(call_seconds=600), lines=1) as stub:
        fax = route(stub.port, replace(QUICK, modem=0.1), lines=3)
        first = asyncio.create_task(fax.send(PAGE, job(1)))
        await until(lambda: stub.commands.count("RETR") > 1)
        assert (await fax.send(PAGE, job(2))).verdict is Verdict.NO_ROOM
        assert fax.slots == 1
        first.cancel()
        await asyncio.wait([first])
        assert fax.slots == 3
        assert stub.commands.count("JKILL") == 1


async def test_a_call_that_never_ends_is_given_up_but_not_killed(stub):
    stub.phones.call_seconds = 600
    outcome = await route(stub.port, replace(QUICK, modem=0, page=0.2)).send(PAGE, job())
    assert outcome.verdict is Verdict.UNKNOWN
    assert not {"JSUSP", "JKILL"} & set(stub.commands)


@pytest.fixture
def shown_as_suspended(monkeypatch):
    """The queue file keeps the state that it had before submission, until the job ends."""
    plain = StubJob.queue_file

    def queue_file(job):
        return plain(replace(job, state=1) if job.queue == "sendq" else job)

    monkeypatch.setattr(StubJob, "queue_file", queue_file)


@pytest.mark.parametrize("restart", [False, True])
async def test_a_call_that_shows_as_suspended_is_followed(stub, shown_as_suspended, restart):
    stub.phones.call_seconds = 0.3
    fax = route(stub.port, replace(QUICK, modem=0))
    sending = asyncio.create_task(fax.send(PAGE, job()))
    if restart:
        await until(stub.phones.calls.total)
        sending.cancel()
        sending = fax.resume(job())
    assert (await sending).verdict is Verdict.ACCEPTED
    assert not {"JSUSP", "JKILL"} & set(stub.commands)


async def test_a_queued_job_that_shows_as_suspended_waits_for_its_line(
    tmp_path, shown_as_suspended
):
    async with HfaxdStub(tmp_path, Phones(call_seconds=0.03), lines=0) as stub:
        sending = asyncio.create_task(route(stub.port, QUICK).send(PAGE, job()))
        await until(lambda: stub.commands.count("RETR") > 2 or sending.done())
        stub.lines.release()
        assert (await sending).verdict is Verdict.ACCEPTED


async def test_a_job_that_is_dialled_just_as_it_is_withdrawn_is_followed(
    tmp_path, shown_as_suspended, monkeypatch
):
    async def too_late(client, number):
        stub.lines.release()
        await until(stub.phones.calls.total)

    monkeypatch.setattr(Client, "suspend", AsyncMock())  # the server sees nothing to suspend
    monkeypatch.setattr(Client, "discard", too_late)
    async with HfaxdStub(tmp_path, Phones(call_seconds=0.03), lines=0) as stub:
        outcome = await route(stub.port, replace(QUICK, modem=0)).send(PAGE, job())
    assert outcome.verdict is Verdict.ACCEPTED


async def test_after_a_restart_jobs_are_found_by_their_tag(stub):
    stub.phones.scripts["0102"] = [Ring.BUSY]
    before = route(stub.port, QUICK)
    sends = [asyncio.create_task(before.send(PAGE, job(n))) for n in (1, 2)]
    await until(lambda: len(stub.submitted) == 2)
    for send in sends:
        send.cancel()
    after = route(stub.port, QUICK)
    verdicts = [(await after.resume(job(n))).verdict for n in (1, 2, 3)]
    assert verdicts == [Verdict.ACCEPTED, Verdict.TRY_LATER, Verdict.NO_ROOM]
    assert stub.phones.calls.total() == 2


@pytest.mark.parametrize(
    ("minutes", "verdict"), [(5, Verdict.NO_ROOM), (15, Verdict.UNKNOWN), (-60, Verdict.UNKNOWN)]
)
async def test_a_missing_job_was_never_submitted_only_if_too_young_to_be_purged(
    stub, minutes, verdict
):
    attempt = replace(job(), started=clock.now() - timedelta(minutes=minutes))
    assert (await route(stub.port, QUICK).resume(attempt)).verdict is verdict


async def test_an_old_job_that_the_server_still_has_is_judged_by_its_record(stub):
    old, fax = replace(job(), started=clock.now() - timedelta(hours=2)), route(stub.port, QUICK)
    await fax.send(PAGE, old)
    assert (await fax.resume(old)).verdict is Verdict.ACCEPTED


async def test_after_a_restart_an_unreachable_server_proves_nothing():
    absent = route(needs.free_port(), replace(QUICK, outage=0.05))
    assert (await absent.resume(job())).verdict is Verdict.UNKNOWN


async def test_the_password_is_one_argument_and_shows_nowhere(stub):
    stub.password = 'two "words" \\'
    fax = route(stub.port, password=stub.password)
    assert (await fax.probe()).verdict is Verdict.ACCEPTED
    stub.faults["PASS"] = [Fault.REFUSE]  # which quotes the command
    outcome = await fax.probe()
    assert outcome.verdict is Verdict.ROUTE_DOWN
    assert "words" not in outcome.detail + repr(fax.settings)
    assert "set password_file" in (await route(stub.port).probe()).detail


async def test_received_faxes_are_listed_and_fetched(stub):
    stub.receive(b"first", "A|B 1", pages=2)
    stub.receive(b"sec", "", complete=False)
    async with connect(server(stub.port)) as client:
        faxes = await client.received()
        assert [(f.sender, f.pages, f.complete) for f in faxes] == [
            ("A|B 1", 2, True),
            ("", 1, False),
        ]
        for name in "fax404.tif", "../etc/hosts.hfaxd":
            with pytest.raises(HfaxdError):
                await client.fetch(name)
        assert await client.fetch(faxes[0].name) == b"first"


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
    outcome = judge(1, job_record(raw), None)
    assert (outcome.facts.get("coding"), outcome.facts.get("ecm")) == (coding, ecm)
    assert (outcome.verdict, outcome.verified) == (Verdict.ACCEPTED, bool(ecm))
