from dataclasses import replace
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relayd.bulletin.parse import parse
from relayd.errors import InputError
from relayd.formats import wmo
from relayd.formats.wmo import cyclic, read_prefix, split_file
from tests.channels.gts.rig import NOW, Rig, envelope, message, settings
from tests.lab import needs

ONE, TWO = envelope("001"), envelope("00002")
BARE = b"\r\r\nWEME40 LTAA 101430\r\r\nTSUNAMI TEST"


@pytest.fixture(scope="module")
def channel():
    return Rig(settings({"url": "tcp://gts.example:10040"})).channel


def record(body, kind=b"00", error=0):
    return b"%08d" % (len(body) + error) + kind + body


def test_the_envelope_is_that_of_the_manual(channel):
    assert wmo.for_socket(channel.render(message()).envelope("001")) == b"00000047AN" + ONE


def test_zero_is_sent_only_by_a_fresh_counter():
    assert [cyclic(n, 3) for n in (0, 1, 999, 1000, 1998)] == ["000", "001", "999", "001", "999"]
    assert [cyclic(n, 5) for n in (1000, 100_000)] == ["01000", "00001"]


def test_our_text_is_wrapped_and_relayed_text_is_not(channel):
    line = "WORD " * 15 + "END"
    assert channel.render(message(line)).lines == ("WORD " * 13 + "WORD", "WORD END")
    assert channel.render(message(line, relayed=True)).lines == (line,)


@given(st.text(st.characters(max_codepoint=160)), st.booleans())
def test_no_text_ends_or_forges_a_frame(channel, text, relayed):
    telegram = channel.render(message(text + "\x03\x01\r\n nnnn\nNNNN\nEND", relayed=relayed))
    sent = telegram.envelope("001")
    assert split_file(sent + sent) == [sent, sent]
    assert sent[1:-1].replace(b"\r\r\n", b"").decode("ascii").isprintable()
    assert [line.strip().upper() for line in telegram.mail_body().split("\n")].count("NNNN") == 1


def test_a_long_text_goes_whole_with_a_warning(channel):
    long = message("SEA LEVEL\n" * 1300)  # 13,000 octets until the line ends grow
    assert channel.render(long).text().count(b"SEA LEVEL") == 1300
    assert "15,632 octets" in channel.warnings(long)[0]
    assert channel.warnings(message()) == []


def test_the_preview_is_heading_and_text(channel):
    assert channel.preview(message()) == "WEME40 LTAA 101430\nTSUNAMI TEST\n"


def test_every_sample_keeps_its_words_within_69_columns(channel):
    paths = list(needs.shared("bulletins").glob("*/*.txt"))
    assert paths
    for path in paths:
        text = parse(path.read_bytes(), NOW).ascii
        lines = channel.render(message(text)).text().decode().split("\r\r\n")
        assert max(map(len, lines)) <= 69
        assert "".join("".join(lines).split()) == "".join(text.split())


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (record(ONE) + record(TWO), [ONE, TWO]),
        (record(ONE) + b"0000000000", [ONE]),
        (record(ONE, b"\0\0") + record(TWO, b"\0\0"), [ONE, TWO]),
        (record(ONE, b"AN") + record(TWO, b"AN"), [ONE, TWO]),
        (record(BARE, b"01") * 2 + b"0000000000\n", [BARE, BARE]),
        (record(BARE, b"01") + b"\n" + record(BARE, b"01") + b"\n", [BARE, BARE]),
        (record(ONE) + b"\r\n" + record(TWO), [ONE, TWO]),
        (record(ONE, error=-3) + record(TWO), [ONE, TWO]),
        (record(ONE, error=900) + record(TWO), [ONE, TWO]),
        (record(BARE, b"01", error=-3) * 2, [BARE, BARE]),
        (record(ONE) + record(TWO)[:-5], [ONE, TWO[:-5]]),
        (record(b"\x01GRIB\x03\x01\x03") + record(ONE), [b"\x01GRIB\x03\x01\x03", ONE]),
        (b"\xef\xbb\xbf" + ONE + b"\n" + TWO + b"\n\x1a", [ONE, TWO]),
        (ONE[:-1] + TWO, [ONE[:-1], TWO]),
        (ONE + BARE, [ONE, BARE]),
        (BARE, [BARE]),
        (b"2026031000 TSUNAMI", [b"2026031000 TSUNAMI"]),
        ("İZMİR".encode("utf-16"), ["İZMİR".encode("utf-16")]),
        (b"0000000000", []),
        (b"", []),
    ],
)
def test_files_are_split(data, expected):
    assert split_file(data) == expected


@given(st.lists(st.sampled_from([b"\x01", b"\x03", b"\r\r\n", b"Q", b"0000000400", b"0000000201"])))
def test_splitting_loses_no_text(parts):
    assert b"".join(split_file(b"".join(parts))).count(b"Q") == parts.count(b"Q")


@pytest.mark.parametrize("piece", [ONE, record(ONE), b"\x01", b"x" * 1600], ids=len)
def test_a_file_past_the_limits_is_refused(piece):
    with pytest.raises(InputError, match="smaller files"):
        split_file(piece * 10_001)


def test_a_socket_prefix_is_read():
    assert read_prefix(b"00000065AN") == (65, "AN")


@pytest.mark.parametrize(
    "prefix", [b"GET / HTTP", b"-0000065AN", b"00000065XX", b"99999999AN", b""]
)
def test_a_bad_socket_prefix_is_refused(prefix):
    with pytest.raises(InputError):
        read_prefix(prefix)


def test_only_the_mark_of_a_declared_drill_is_added(channel):
    noted = replace(message("TSUNAMI WATCH\n"), notes=("EXERCISE – NOT REAL",))
    assert channel.render(noted).lines == ("TSUNAMI WATCH",)
    lines = channel.render(replace(noted, marked=True)).lines
    assert lines == ("EXERCISE - NOT REAL", "", "TSUNAMI WATCH")


ZCZC = b"ZCZC 001" + BARE + b"\r\r\n\n\n\nNNNN"
CHART = b"\x01\r\r\n001\r\r\nHTXA50 EGRR 101200\r\r\nGRIB%s\x03" % Random(1).randbytes(400_000)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (CHART * 9 + ONE, [(CHART, False)] * 9 + [(ONE, False)]),
        (record(ONE, error=len(record(TWO))) + record(TWO), [(ONE, False), (TWO, False)]),
        (record(ONE[:-9]) + record(TWO), [(ONE[:-9], True), (TWO, False)]),
        (record(BARE, b"01")[:-4], [(BARE[:-4], True)]),
        (ZCZC + ZCZC + ZCZC[:-9], [(ZCZC, False), (ZCZC, False), (ZCZC[:-9], True)]),
        (ZCZC + BARE, [(ZCZC, False), (BARE, False)]),
        ((ZCZC * 2).decode().encode("utf-16"), [(ZCZC, False)] * 2),
        ((ZCZC * 2).decode().encode("utf-16-le"), [(ZCZC, False)] * 2),
        ((ZCZC * 2).decode().encode("utf-16-be"), [(ZCZC, False)] * 2),
        ((ZCZC * 2).decode().encode("utf-32"), [(ZCZC, False)] * 2),
        (b"\0" + ONE + TWO, [(ONE, False), (TWO, False)]),
    ],
    ids=range(11),
)
def test_a_cut_message_is_known_and_costs_no_other(data, expected):
    assert [(each.raw, bool(each.fault)) for each in wmo.read_file(data)] == expected


@given(
    st.lists(st.tuples(st.sampled_from([ONE, TWO, ONE[:-6]]), st.integers(-30, 200)), max_size=6),
    st.integers(1, 90),
)
def test_a_socket_s_messages_are_found_whatever_their_lengths_say(parts, step):
    data = b"".join(record(body, b"AN", error) for body, error in parts)
    reader, frames = wmo.SocketReader(), []
    for at in range(0, len(data), step):
        frames += reader.feed(data[at : at + step])
    frames += reader.pause() + reader.unfinished()
    expected = [(body, not body.endswith(b"\x03")) for body, _ in parts]
    assert [(each.raw, bool(each.fault)) for each in frames] == expected
