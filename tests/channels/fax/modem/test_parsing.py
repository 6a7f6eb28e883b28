"""Whatever a modem or a far end sends is understood or passed over, and never raises."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from relayd.channels.fax.modem import at, t30
from relayd.channels.fax.modem.call import ModemError
from relayd.channels.fax.modem.coding import Block
from relayd.channels.fax.modem.settings import ModemSettings
from relayd.channels.fax.modem.t30 import Length
from relayd.channels.fax.numbers import Coding
from relayd.channels.fax.stubs.paper import ecm_frames

awkward = st.lists(st.sampled_from(b"\x10\x03\x1a\r\n\xff\x7e\x00OK"), max_size=60).map(bytes)


@pytest.mark.parametrize(
    ("dis", "rates", "coding", "length", "row_ms", "dcs"),
    [
        ("00eef844", [14400, 12000, 9600, 7200, 4800, 2400], Coding.MMR, 2, 0, "0022f844"),
        ("00e2f8c4808080808020", [2400], Coding.JBIG, 2, 0, "0002f884808080808020"),
        ("00e2f844808080808020", [2400], Coding.MMR, 2, 0, "0002f844"),  # bytes past its end
        ("00ce18", [9600, 7200, 4800, 2400], Coding.MR, 2, 5, "008618"),
        ("000600", [9600, 7200], Coding.MH, 0, 20, "000600"),
        ("000a54", [4800, 2400], Coding.MH, 1, 40, "000a44"),
        ("00026c", [2400], Coding.MH, 0, 10, "000220"),
        ("00027044", [2400], Coding.MH, 0, 0, "000270"),  # a fourth byte that was not announced
    ],
)
def test_terms_follow_from_dis(dis, rates, coding, length, row_ms, dcs):
    terms = t30.negotiate(bytes.fromhex(dis), t30.SPEEDS, ecm=True)
    assert [speed.rate for speed in terms.speeds] == rates
    assert (terms.coding, terms.length, terms.row_ms) == (coding, Length(length), row_ms)
    assert terms.dcs(terms.speeds[0]).hex() == dcs


@given(st.binary(max_size=12), st.booleans())
def test_any_dis_gives_sound_terms_or_none(dis, ecm):
    terms = t30.negotiate(dis, t30.SPEEDS, ecm=ecm)
    assert (terms is None) == (len(dis) < 3 or not dis[1] & 2)
    if terms:
        assert terms.ecm <= ecm
        assert terms.ecm or terms.coding in (Coding.MH, Coding.MR)
        assert len(terms.dcs(terms.speeds[0])) == (10 if terms.coding == "JBIG" else 3 + terms.ecm)


@given(st.binary(max_size=30), st.booleans())
def test_frames_come_back_as_sent(data, final):
    frame = t30.Frame(t30.Signal.DCS, data, final)
    assert t30.parse_frame(frame.encode() + b"cc") == frame
    assert t30.parse_frame(b"\0" + data) is None


@given(st.text())
def test_any_station_id_is_safe(text):
    sent = t30.encode_id(text)
    assert len(sent) == 20
    assert t30.parse_id(sent) == t30.printable(text).strip()
    assert not set(sent) & set(b'\r\n";\x10')


@given(st.binary(max_size=40), st.integers(1, 256))
def test_any_ppr_asks_for_frames_that_exist(ppr, count):
    wanted = t30.frames_to_repeat(ppr, count)
    assert wanted
    assert set(wanted) <= set(range(count))


@given(st.lists(awkward.filter(bool), min_size=1, max_size=4), st.integers(1, 3))
def test_ecm_frames_carry_any_bytes(frames, step):
    wanted = range(0, len(frames), step)
    assert ecm_frames(Block(frames).burst(wanted, 2400)) == {n: frames[n] for n in wanted}


@given(awkward, st.integers(1, 9))
def test_a_block_survives_being_read_in_pieces(data, size):
    stream = b"\n" + at.shield(b"\xff" + data) + b"\x10\x03\r\nOK\r\n"
    heard, block = at.Replies(), None
    for start in range(0, len(stream), size):
        heard.feed(stream[start : start + size])
        block = block or heard.block()
    assert (block, heard.line()) == (b"\xff" + data, "OK")


@given(awkward | st.binary())
def test_lines_are_plain_text(noise):
    heard = at.Replies()
    heard.feed(noise + b"\r")
    while line := heard.line():
        assert line.isascii()
        assert line.isprintable()
        assert all(value >= 0 for value in (*at.fields(line), *at.numbers(line)))
    assert heard.pending == b""


def test_endless_noise_is_the_modems_fault():
    with pytest.raises(ModemError, match="check baud"):
        at.Replies().feed(bytes(at.MAX_PENDING + 1))


@pytest.mark.parametrize(
    ("line", "result"),
    [
        ("CONNECT 14400", "CONNECT"),
        ("NO DIAL TONE", "NO DIAL TONE"),
        ("DELAYED 00:02:00", "DELAYED"),
        ("OKIDATA 33.6", None),
        ('+FCSI:"OK"', None),
    ],
)
def test_results_are_told_from_other_lines(line, result):
    assert at.result_of(line) == result


def test_lists_are_read_however_a_modem_writes_them():
    assert at.classes("+FCLASS: (0,1,1.0,2.0)") == {"0", "1", "1.0", "2.0"}
    assert at.classes("(0-2)") == {"0", "1", "2"}
    assert at.numbers("(0-2,5)") == {0, 1, 2, 5}


def test_a_run_of_digits_is_no_class_and_is_read_only_once():
    """Read again from each digit, this one would take hours."""
    assert at.classes("1" * 1_000_000 + ",2.0") == {"2.0"}


def test_a_device_is_found_from_the_configs_folder_and_names_its_line(tmp_path):
    table = {"device": "tty", "fax_class": 2.0}
    settings = ModemSettings.model_validate(table, context={"folder": tmp_path})
    assert (settings.device, settings.name) == (str(tmp_path / "tty"), "tty")
    assert settings.fax_class == "2.0"


@pytest.mark.parametrize(
    "wrong",
    [
        {"device": "socket://modems.example:7000"},
        {"device": "rfc2217://modems.example"},
        {"device": "rfc2217://me:secret@modems.example:7000"},
        {"init": ["M0"]},
        {"init": ["ATM0\rATD1"]},
        {"dial_prefix": "9;"},
        {"fax_class": 3},
    ],
)
def test_wrong_settings_are_refused(wrong):
    with pytest.raises(ValidationError) as refusal:
        ModemSettings.model_validate({"device": "/dev/ttyS0"} | wrong)
    assert [error["loc"][0] for error in refusal.value.errors()] == list(wrong)
