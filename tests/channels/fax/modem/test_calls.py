"""Whole calls through the stub: each way that a far end behaves, and what comes of it."""

import asyncio
from dataclasses import dataclass, replace

import pytest

from relayd import clock
from relayd.channels.base import Outcome, Verdict
from relayd.channels.fax.modem import class1, class2, coding
from relayd.channels.fax.stubs.modem import Behaviour, Fault, Step, modem_stub
from relayd.stubs.phones import Phones, Ring
from tests.channels.fax.modem.kit import JOB, NUMBER, document, page, pixels, pixels_in, route_to

FAX = document(page(120, 1), page(50, 2))
CLASSES = ["1", "2", "2.0"]


@dataclass
class Result:
    outcome: Outcome
    printed: list
    commands: list


async def place(folder, behaviour, fax=None, ring=Ring.ANSWER, **settings):
    """One call. Whatever becomes of it, the next call on the same line must go through."""
    fax = fax or FAX
    phones = Phones({NUMBER: [ring]}, call_seconds=0)
    async with (
        modem_stub(folder, phones, behaviour) as device,
        route_to(device, folder.parent, **settings) as route,
    ):
        outcome = await route.send(fax, JOB)
        result = Result(outcome, pixels_in(*folder.glob("*.tif")), list(behaviour.commands))
        behaviour.faults, behaviour.hung, phones.scripts = {}, False, {}
        assert (await route.send(FAX, JOB)).verdict is Verdict.ACCEPTED
    return result


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.mark.parametrize(
    ("machine", "settings", "code", "rate"),
    [
        ({}, {}, "MMR", 14400),
        ({}, {"ecm": False}, "MR", 14400),
        ({}, {"max_rate": 7200}, "MMR", 7200),
        ({"codings": ("MH",)}, {}, "MH", 14400),
        ({"codings": ("MH", "MR")}, {}, "MR", 14400),
        ({"ecm": False, "row_ms": 5}, {}, "MR", 14400),
        ({"ecm": False, "codings": ("MH",), "rate": 9600, "row_ms": 20}, {}, "MH", 9600),
        ({"ecm": False, "rate": 4800, "row_ms": 40}, {}, "MR", 4800),
        ({"ecm": False, "tail_lost": 16}, {}, "MR", 14400),
        ({"classes": "2.0", "limits": "(00-01),(00-0D),(00-02),(00-02)"}, {}, "MH", 14400),
        ({"classes": "0,2", "row_ms": 20}, {}, "MH", 14400),
        ({"classes": "0,2.0", "row_ms": 10, "rate": 9600}, {}, "MH", 9600),
        ({"classes": "0,1,2"}, {"fax_class": 2, "max_rate": 4800}, "MH", 4800),
    ],
)
async def test_pages_go_on_the_best_terms_both_ends_have(out, machine, settings, code, rate):
    before = clock.now()
    result = await place(out, Behaviour(**machine), **settings)
    assert result.outcome.verdict is Verdict.ACCEPTED
    ecm = machine.get("ecm", True) and settings.get("ecm", True) and "classes" not in machine
    facts = {"remote_id": NUMBER, "coding": code, "rate": rate, "pages": 2, "ecm": ecm}
    assert (result.outcome.facts, result.outcome.verified) == (facts, ecm)
    assert before < result.outcome.at < clock.now()
    assert result.printed == pixels(FAX.pages(None))


@pytest.mark.parametrize("fax_class", CLASSES)
@pytest.mark.parametrize(
    ("length", "rows", "heights"),
    [("A4", 1300, [1143, 157]), ("B4", 1300, [1300]), ("B4", 1500, [1143, 357])],
)
async def test_page_length_is_the_receivers(out, fax_class, length, rows, heights):
    behaviour = Behaviour(classes=fax_class, length=length, ecm=False)
    result = await place(out, behaviour, document(page(rows, marks=50)))
    assert [height for (_, height), _ in result.printed] == heights


async def test_a_page_of_several_ecm_blocks_survives_damage_to_the_second(out):
    fax = document(page(1600, marks=24_000))
    behaviour = Behaviour(codings=("MH",), faults={Step.PAGE: [Fault.NONE, Fault.PPR]})
    result = await place(out, behaviour, fax)
    assert result.printed == pixels(fax.pages(None))
    assert result.commands.count("+FTM=146") == 3


@pytest.mark.parametrize(
    ("ecm", "step", "faults", "modulations"),
    [
        (True, Step.GREETING, [Fault.GARBAGE], [145, 146, 146]),
        (True, Step.TRAINING, [Fault.FTT] * 5, [145, 121, 96, 72, 48, 24, 24, 24]),
        (True, Step.TRAINING, [Fault.CRP], [145, 145, 146, 146]),
        (True, Step.TRAINING, [Fault.DIS, Fault.DIS], [145, 145, 96, 96, 96]),
        (True, Step.DIAL, [Fault.WRONG_CARRIER], [145, 146, 146]),
        (True, Step.TRAINING, [Fault.WRONG_CARRIER], [145, 146, 146]),
        (True, Step.PAGE, [Fault.PPR_ALL] * 4, [145, 146, 146, 146, 146, 96, 96]),
        (True, Step.TRAINING, [Fault.ECHO], [145, 146, 146]),
        (True, Step.DATA, [Fault.XOFF], [145, 146, 146]),
        (False, Step.DATA, [Fault.XOFF], [145, 146, 146]),
        (False, Step.PAGE, [Fault.RTN], [145, 146, 121, 122, 122]),
        (False, Step.PAGE, [Fault.RTP, Fault.RTP], [145, 146, 145, 146]),
        (False, Step.PAGE, [Fault.CRP, Fault.CRP], [145, 146, 146]),
        (False, Step.PAGE, [Fault.ECHO], [145, 146, 146]),
        (True, Step.PAGE, [Fault.PPR], [145, 146, 146, 146]),
        (True, Step.PAGE, [Fault.PPR] * 4, [145, 146, 146, 146, 146, 121, 122]),
        (True, Step.PAGE, [Fault.RNR] * 5, [145, 146, 146]),
    ],
)
async def test_class_1_recovers(out, ecm, step, faults, modulations):
    result = await place(out, Behaviour(ecm=ecm, faults={step: list(faults)}))
    assert result.outcome.verdict is Verdict.ACCEPTED
    assert result.printed == pixels(FAX.pages(None))
    sent = [c.removeprefix("+FTM=") for c in result.commands if c.startswith("+FTM=")]
    assert sent == ["?", *map(str, modulations)]


@pytest.mark.parametrize("fax_class", ["2", "2.0"])
@pytest.mark.parametrize(
    ("step", "fault", "pages_sent"),
    [
        (Step.TRAINING, Fault.FTT, 2),
        (Step.DATA, Fault.XOFF, 2),
        (Step.PAGE, Fault.RTN, 3),
        (Step.PAGE, Fault.RTP, 2),
    ],
)
async def test_class_2_recovers(out, fax_class, step, fault, pages_sent):
    result = await place(out, Behaviour(classes=fax_class, faults={step: [fault]}))
    assert result.outcome.verdict is Verdict.ACCEPTED
    assert result.printed == pixels(FAX.pages(None))
    assert result.commands.count("+FDT") == pages_sent


@pytest.mark.parametrize("fax_class", CLASSES)
@pytest.mark.parametrize(("ring", "words"), [(Ring.BUSY, "BUSY"), (Ring.NO_ANSWER, "NO ANSWER")])
async def test_an_unanswered_call_is_tried_later(out, fax_class, ring, words):
    outcome = (await place(out, Behaviour(classes=fax_class), ring=ring)).outcome
    assert outcome.verdict is Verdict.TRY_LATER
    assert words in outcome.detail


@pytest.mark.parametrize("fax_class", CLASSES)
@pytest.mark.parametrize(
    ("step", "faults", "verdict"),
    [
        (Step.DIAL, [Fault.NO_DIALTONE], Verdict.ROUTE_DOWN),
        (Step.DIAL, [Fault.BARRED], Verdict.TRY_LATER),
        (Step.DIAL, [Fault.NO_CARRIER], Verdict.TRY_LATER),
        (Step.GREETING, [Fault.NO_CARRIER], Verdict.TRY_LATER),
        (Step.GREETING, [Fault.DCN], Verdict.TRY_LATER),
        (Step.TRAINING, [Fault.DCN], Verdict.TRY_LATER),
        (Step.TRAINING, [Fault.FTT] * 6, Verdict.TRY_LATER),
        (Step.DATA, [Fault.NO_CARRIER], Verdict.UNKNOWN),
        (Step.PAGE, [Fault.DCN], Verdict.UNKNOWN),
        (Step.PAGE, [Fault.NONE, Fault.DCN], Verdict.UNKNOWN),
        (Step.PAGE, [Fault.RTN] * 3, Verdict.UNKNOWN),
    ],
)
async def test_a_failed_call_says_whether_a_page_may_be_out(out, fax_class, step, faults, verdict):
    result = await place(out, Behaviour(classes=fax_class, ecm=False, faults={step: list(faults)}))
    assert (result.outcome.verdict, result.outcome.at) == (verdict, None)
    assert result.printed == []


async def test_a_page_is_framed_once_and_before_the_far_end_waits_for_it(tmp_path, monkeypatch):
    first, second, framed_after = Behaviour(), Behaviour(), []
    fax, frame = replace(FAX), coding._hdlc

    def spy(body):
        framed_after.append("+FTH=3" in first.commands)
        return frame(body)

    monkeypatch.setattr(coding, "_hdlc", spy)
    for name, behaviour in (("first", first), ("second", second)):
        async with (
            modem_stub(tmp_path / name, Phones({}, call_seconds=0), behaviour) as device,
            route_to(device, tmp_path) as route,
        ):
            assert (await route.send(fax, JOB)).verdict is Verdict.ACCEPTED
    assert set(framed_after) == {False}


async def test_a_page_that_stays_damaged_is_never_called_delivered(out):
    result = await place(out, Behaviour(faults={Step.PAGE: [Fault.PPR] * 99}))
    assert result.outcome.verdict is Verdict.UNKNOWN
    assert result.outcome.facts["rate"] == 2400


async def test_silence_is_waited_out_and_then_given_up(tmp_path):
    """These take T.30's real seconds, so they run side by side."""
    cases = [
        (Step.TRAINING, [Fault.SILENCE] * 2, Verdict.ACCEPTED),
        (Step.TRAINING, [Fault.GARBAGE], Verdict.ACCEPTED),
        (Step.TRAINING, [Fault.SILENCE] * 3, Verdict.TRY_LATER),
        (Step.TRAINING, [Fault.HANG], Verdict.ROUTE_DOWN),
        (Step.PAGE, [Fault.SILENCE, Fault.GARBAGE], Verdict.ACCEPTED),
        (Step.PAGE, [Fault.LATE], Verdict.ACCEPTED),
        (Step.PAGE, [Fault.SILENCE] * 3, Verdict.UNKNOWN),
        (Step.PAGE, [Fault.HANG], Verdict.UNKNOWN),
    ]
    results = await asyncio.gather(
        *(
            place(tmp_path / str(i), Behaviour(faults={step: faults}))
            for i, (step, faults, _) in enumerate(cases)
        )
    )
    assert [result.outcome.verdict for result in results] == [verdict for *_, verdict in cases]
    for result in results:
        if result.outcome.verdict is Verdict.ACCEPTED:
            assert result.printed == pixels(FAX.pages(None))


async def test_a_dial_without_a_result_counts_only_if_the_modem_was_calling(tmp_path, monkeypatch):
    async def dial(name, fax_class, behaviour, seconds):
        phones = Phones({}, call_seconds=seconds)
        behaviour.classes = fax_class
        async with (
            modem_stub(tmp_path / name / fax_class, phones, behaviour) as device,
            route_to(device, tmp_path) as route,
        ):
            return (await route.send(FAX, JOB)).verdict

    for module in (class1, class2):
        monkeypatch.setattr(module, "DIAL_SECONDS", 0.5)
    verdicts = await asyncio.gather(
        *(dial("rings", each, Behaviour(), 600) for each in CLASSES),
        *(dial("hangs", each, Behaviour(faults={Step.DIAL: [Fault.HANG]}), 0) for each in CLASSES),
    )
    assert verdicts == [Verdict.TRY_LATER] * 3 + [Verdict.ROUTE_DOWN] * 3


@pytest.mark.parametrize("fax_class", CLASSES)
async def test_the_far_ends_id_is_only_text(out, fax_class):
    result = await place(out, Behaviour(classes=fax_class, remote_id='\x1b[2J "OK" \xe9'))
    assert result.outcome.facts["remote_id"] == "[2J OK"


@pytest.mark.parametrize(("fault", "repeated"), [(Fault.DIS, True), (Fault.RTN, False)])
async def test_a_page_sent_again_without_a_refusal_may_be_a_second_copy(out, fault, repeated):
    result = await place(out, Behaviour(ecm=False, faults={Step.PAGE: [fault]}))
    assert (result.outcome.verdict, result.outcome.repeated) == (Verdict.ACCEPTED, repeated)
