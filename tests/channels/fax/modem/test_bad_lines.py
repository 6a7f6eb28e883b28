"""Far ends, modems and lines that misbehave, and what the next call learns from it."""

import asyncio
from dataclasses import replace

import pytest

from relayd.channels.base import Verdict
from relayd.channels.fax import jbig, traces
from relayd.channels.fax.modem import call
from relayd.channels.fax.numbers import BAR_SECONDS, Numbers
from relayd.channels.fax.stubs.modem import Behaviour, Fault, Step, modem_stub
from relayd.stubs.phones import Phones, Ring
from tests.channels.fax.modem.kit import JOB, NUMBER, document, page, pixels, pixels_in, route_to

FAX = document(page(120, 1, marks=300))
BULLETIN = document(page(1000, marks=5200))  # as many bytes as a long bulletin
needs_jbig = pytest.mark.skipif(not jbig.available(), reason="libjbig is not installed")


class Memory(dict):
    async def recall(self, key):
        return self.get(key)

    def remember(self, key, value):
        self[key] = value


async def deliver(folder, behaviour, fax=FAX, memory=None, calls=3, ring=(), **settings):
    """Up to three calls, as the dispatcher makes them. Each is on a line that was just opened."""
    outcomes = []
    phones = Phones({NUMBER: [*ring, Ring.ANSWER]}, call_seconds=0)
    async with modem_stub(folder, phones, behaviour) as device:
        while len(outcomes) < calls and Verdict.ACCEPTED not in (o.verdict for o in outcomes):
            async with route_to(device, folder, Numbers(memory, folder), **settings) as route:
                outcomes.append(await route.send(fax, replace(JOB, earlier=tuple(outcomes))))
    return outcomes


def terms(outcome):
    return tuple(outcome.facts[key] for key in ("rate", "coding", "ecm"))


def sent(behaviour):
    """The modulation of each training, page and ECM burst."""
    return [int(c[5:]) for c in behaviour.commands if c.startswith("+FTM=") and c[5:] != "?"]


def printed(folder):
    return pixels_in(*folder.glob("*.tif"))


@pytest.mark.parametrize(
    ("machine", "modulations"),
    [
        ({"faults": {Step.PAGE: [Fault.CRP] * 9}}, [145, 146]),
        ({"faults": {Step.TRAINING: [Fault.CRP] * 5}}, [145, 145, 96, 96, 96, 96, 96]),
        ({"faults": {Step.PAGE: [Fault.FALSE_START]}}, [145, 146]),
        ({"faults": {Step.TRAINING: [Fault.FALSE_START]}}, [145, 146]),
        ({"frame_flags": 2, "faults": {Step.PAGE: [Fault.PPR]}}, [145, 146, 146]),
        ({"checksums": False, "faults": {Step.PAGE: [Fault.PPR]}}, [145, 146, 146]),
        ({"faults": {Step.PAGE: [Fault.MISSED_PAGE]}}, [145, 146, 146]),
        ({"faults": {Step.PAGE: [Fault.PPR, Fault.RESTART]}}, [145, 146, 146, 145, 146]),
        ({"ecm": False, "faults": {Step.PAGE: [Fault.MISSED_PAGE]}}, [145, 146, 146]),
        ({"ecm": False, "faults": {Step.PAGE: [Fault.RESTART]}}, [145, 146, 145, 146]),
        ({"ecm": False, "faults": {Step.PAGE: [Fault.RETRAIN]}}, [145, 146, 121, 122]),
        ({"faults": {Step.PAGE: [Fault.PPR_FEW] * 4}}, [145, 146, 146, 146, 146, 145]),
        ({"faults": {Step.PAGE: [Fault.PPR_EMPTY]}}, [145, 146, 146]),
    ],
)
async def test_the_first_call_gets_through(tmp_path, machine, modulations):
    behaviour = Behaviour(**machine)
    (outcome,) = await deliver(tmp_path, behaviour)
    assert (outcome.verdict, outcome.verified) == (Verdict.ACCEPTED, behaviour.ecm)
    assert outcome.facts["remote_id"] == NUMBER
    assert printed(tmp_path) == pixels(FAX.pages(None))
    assert sent(behaviour) == modulations


async def test_a_far_end_that_is_heard_is_not_given_up_and_a_silent_one_is_redialled(tmp_path):
    """These take T.30's real seconds, so they run side by side."""
    cases = [
        {"faults": {Step.PAGE: [Fault.GARBAGE] * 3}},
        {"works_up_to": 7200, "too_fast": (Step.TRAINING, Fault.SILENCE)},
    ]
    heard, silent = await asyncio.gather(
        *(deliver(tmp_path, Behaviour(**machine), name=str(n)) for n, machine in enumerate(cases))
    )
    assert [each.verdict for each in heard] == [Verdict.ACCEPTED]
    assert [each.facts["rate"] for each in silent] == [9600, 7200]
    assert silent[-1].verdict is Verdict.ACCEPTED


@pytest.mark.parametrize(
    ("machine", "calls", "worked"),
    [
        ({"works_up_to": 7200}, 1, (7200, "MMR", True)),
        ({"works_up_to": 7200, "trainings": 3}, 2, (7200, "MMR", True)),
        ({"works_up_to": 2400, "trainings": 3}, 2, (2400, "MMR", True)),
        (
            {"works_up_to": 7200, "too_fast": (Step.PAGE, Fault.RTN), "ecm": False},
            2,
            (7200, "MR", False),
        ),
        ({"works_up_to": 9600, "too_fast": (Step.PAGE, Fault.DCN)}, 2, (9600, "MMR", True)),
        ({"ecm_works": False}, 3, (4800, "MH", False)),
        ({"needs_lead_in": True, "trainings": 3}, 2, (7200, "MMR", True)),
        pytest.param({"codings": ("MH", "MMR", "JBIG")}, 2, (9600, "MMR", True), marks=needs_jbig),
    ],
)
async def test_a_redial_learns_and_the_next_bulletin_starts_there(tmp_path, machine, calls, worked):
    memory = Memory()
    outcomes = await deliver(tmp_path, Behaviour(**machine), memory=memory)
    assert (len(outcomes), terms(outcomes[-1])) == (calls, worked)
    assert outcomes[-1].verdict is Verdict.ACCEPTED
    assert printed(tmp_path) == pixels(FAX.pages(None))

    (later,) = await deliver(tmp_path, behaviour := Behaviour(**machine), memory=memory)
    assert (terms(later), len(sent(behaviour))) == (worked, 2)


async def test_only_a_communication_test_tries_the_best_terms_again(tmp_path):
    memory, test = Memory(), replace(FAX, is_test=True)
    await deliver(tmp_path, Behaviour(ecm_works=False), memory=memory)
    still_broken = await deliver(tmp_path, Behaviour(ecm_works=False), test, memory)
    assert [each.facts["ecm"] for each in still_broken] == [True, False]
    used = [(await deliver(tmp_path, Behaviour(), fax, memory))[0] for fax in (FAX, test, FAX)]
    assert list(map(terms, used)) == [(4800, "MH", False), *[(14400, "MMR", True)] * 2]


@pytest.mark.parametrize("stored", ["fast", {"rate": 1, "coding": "MH", "ecm": 0}, {"rate": []}])
async def test_busy_tones_and_unreadable_memory_teach_nothing(tmp_path, stored):
    memory = Memory({f"fax:+{NUMBER}": stored})
    outcomes = await deliver(tmp_path, Behaviour(), memory=memory, ring=[Ring.BUSY] * 2)
    assert terms(outcomes[2]) == (14400, "MMR", True)


@pytest.mark.parametrize(
    ("machine", "most_seconds"),
    [
        ({"ecm_works": False}, 130),
        ({"faults": {Step.PAGE: [Fault.PPR_FEW] * 200}}, 270),
        ({"faults": {Step.PAGE: [Fault.MISSED_PAGE] * 200}}, 130),
        ({"ecm": False, "faults": {Step.PAGE: [Fault.RESTART] * 200}}, 130),
    ],
)
async def test_no_number_holds_a_line_for_many_minutes(tmp_path, machine, most_seconds):
    (outcome,) = await deliver(tmp_path, Behaviour(**machine), BULLETIN, calls=1)
    assert (outcome.verdict, outcome.detail[-8:]) == (Verdict.UNKNOWN, "progress")
    trace = traces.read(tmp_path, JOB.attempt)
    bursts = [line.split()[-5:] for line in trace.splitlines() if " bytes at " in line]
    assert 60 < sum(int(size) * 8 / int(rate) for size, _, _, rate, _ in bursts) < most_seconds


async def test_a_long_fax_at_a_low_speed_gets_the_time_that_it_needs(tmp_path):
    fax = document(*BULLETIN.pages(None) * 3)
    (outcome,) = await deliver(tmp_path, Behaviour(), fax, max_rate=2400)
    assert outcome.facts["pages"] == 3


async def test_a_far_end_that_only_says_again_runs_out_of_time(tmp_path, monkeypatch):
    monkeypatch.setattr(call, "STALL_SECONDS", 5)
    behaviour = Behaviour(faults={Step.TRAINING: [Fault.CRP] * 100})
    (outcome,) = await deliver(tmp_path, behaviour, calls=1)
    assert (outcome.verdict, outcome.detail[-11:]) == (Verdict.TRY_LATER, "no progress")


async def test_an_empty_ppr_in_place_of_mcf_ends_the_call_as_unverified(tmp_path):
    behaviour = Behaviour(faults={Step.PAGE: [Fault.PPR_EMPTY] * 100})
    (outcome,) = await deliver(tmp_path, behaviour)
    assert (outcome.verdict, outcome.verified) == (Verdict.ACCEPTED, False)
    assert sent(behaviour) == [145, 146, 146]


@pytest.mark.parametrize(("fax_class", "offer", "asked"), [("2", "(0-2)", 2), ("2.0", "(0,1)", 1)])
@pytest.mark.parametrize("far_end_has_it", [True, False])
async def test_class_2_uses_ecm_where_both_have_it(
    tmp_path, fax_class, offer, asked, far_end_has_it
):
    limits = f"(0,1),(0-5),(0),(0-2),(0),{offer},(0),(0-7)"
    behaviour = Behaviour(classes=fax_class, limits=limits, ecm=far_end_has_it, row_ms=20)
    (outcome,) = await deliver(tmp_path, behaviour)
    assert outcome.verified is outcome.facts["ecm"] is far_end_has_it
    assert any(command.endswith(f"CC=0,5,0,2,0,{asked},0,0") for command in behaviour.commands)
    assert printed(tmp_path) == pixels(FAX.pages(None))


@pytest.mark.parametrize("fax_class", ["2", "2.0"])
async def test_class_2_redials_slower_and_then_without_ecm(tmp_path, fax_class):
    limits = "(0,1),(0-5),(0),(0-2),(0),(0,1),(0),(0-7)"
    behaviour = Behaviour(classes=fax_class, limits=limits, faults={Step.PAGE: [Fault.DCN] * 2})
    used = [terms(each)[::2] for each in await deliver(tmp_path, behaviour)]
    assert used == [(14400, True), (9600, True), (7200, False)]


async def test_a_class_2_0_modem_that_says_ok_to_a_refused_page_is_not_believed(tmp_path):
    behaviour = Behaviour(classes="2.0", always_ok=True, faults={Step.PAGE: [Fault.RTN]})
    await deliver(tmp_path, behaviour, calls=1)
    assert printed(tmp_path) == pixels(FAX.pages(None))


@pytest.mark.parametrize("fax_class", ["2", "2.0"])
async def test_no_loop_current_is_the_lines_fault(tmp_path, fax_class):
    behaviour = Behaviour(classes=fax_class, faults={Step.DIAL: [Fault.NO_LOOP_CURRENT]})
    assert (await deliver(tmp_path, behaviour))[0].verdict is Verdict.ROUTE_DOWN


@pytest.mark.parametrize(
    ("identity", "settings", "chosen"),
    [
        ("CX93001-EIS_V0.2013-V92", {}, '": no quirks'),
        ("MultiTech MT5656ZDX", {}, '": no quirks'),
        ("Any", {"lead_in_ms": 20, "use_fts": False}, '": use_fts = false, lead_in_ms = 20'),
        (
            "U.S. Robotics 56K FAX EXT",
            {},
            '(USRobotics family): fax_init = ["AT&H2&I2&R1"], use_frs = false',
        ),
        ("Courier", {"flow_control": "rtscts", "use_frs": True}, 'fax_init = ["AT&H1&I0&R2"]'),
        (
            "LT V.92 1.0 MT5634ZBA-USB",
            {},
            '(MultiTech family): flow_control = "rtscts", connect_delay_ms = 400',
        ),
        ("Agere V.92", {"flow_control": "xonxoff"}, "(Lucent family): connect_delay_ms = 400"),
    ],
)
async def test_a_probe_names_the_modem_and_its_quirks(tmp_path, identity, settings, chosen):
    async with (
        modem_stub(tmp_path, Phones(call_seconds=0), Behaviour(identity=identity)) as device,
        route_to(device, tmp_path, **settings) as route,
    ):
        detail = (await route.probe()).detail
        assert (f'"{identity}"' in detail, detail[-len(chosen) :]) == (True, chosen)
        assert (await route.send(FAX, JOB)).verdict is Verdict.ACCEPTED


async def test_a_usrobotics_is_never_sent_frs_and_is_set_up_again_after_each_call(tmp_path):
    behaviour = Behaviour(identity="USRobotics Sportster", resets_on_frs=True)
    assert len(await deliver(tmp_path, behaviour)) == 1
    set_up = [each for each in behaviour.commands if each in ("+FCLASS=1", "&H2&I2&R1")]
    assert set_up == ["+FCLASS=1", "&H2&I2&R1"] * 2


async def test_an_unknown_modem_that_resets_on_frs_costs_the_recipient_no_attempt(tmp_path):
    async with (
        modem_stub(tmp_path, Phones(call_seconds=0), Behaviour(resets_on_frs=True)) as device,
        route_to(device, tmp_path) as route,
    ):
        first, second = [await route.send(FAX, JOB) for _ in range(2)]
    assert (first.verdict, second.verdict) == (Verdict.ROUTE_DOWN, Verdict.ACCEPTED)
    assert "use_frs = false" in first.detail


async def test_a_number_is_barred_on_one_line_for_a_while(tmp_path, monkeypatch):
    numbers, phones = Numbers(), Phones(call_seconds=0)
    barring = [Behaviour(faults={Step.DIAL: [Fault.BARRED]}) for _ in range(2)]
    async with (
        modem_stub(tmp_path, phones, barring[0]) as first,
        modem_stub(tmp_path, phones, barring[1]) as second,
        route_to(first, tmp_path, numbers) as one,
        route_to(second, tmp_path, numbers) as other,
    ):

        def serving():
            return [line.serves(JOB.address) for line in (one, other)]

        await other.probe()
        assert (await one.send(FAX, JOB)).verdict is Verdict.NO_ROOM
        assert (serving(), one.serves("+12025550112")) == ([False, True], True)
        with monkeypatch.context() as patch:
            later = call.monotonic() + BAR_SECONDS
            patch.setattr("relayd.channels.fax.numbers.monotonic", lambda: later)
            assert serving() == [True, True]

        # With no line left, the attempts are used up as for a busy number.
        assert (await other.send(FAX, JOB)).verdict is Verdict.TRY_LATER
        assert serving() == [True, True]
        assert (await other.send(FAX, JOB)).verdict is Verdict.ACCEPTED
        assert serving() == [False, True]
        await other.close()
        assert one.serves(JOB.address)


def test_traces_are_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(traces, "MAX_FILES", 3)
    for n in range(5):
        traces.write(tmp_path, f"../d.{n}", [str(line) for line in range(5000)])
    kept = [file.read_text().split() for file in (tmp_path / traces.FOLDER).iterdir()]
    assert [(len(lines), lines[0], lines[-1]) for lines in kept] == [(1000, "0", "4999")] * 3
