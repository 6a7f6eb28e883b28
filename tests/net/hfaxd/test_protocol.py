"""hfaxd's replies become values, or the one error."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relayd.net.hfaxd import protocol
from relayd.net.hfaxd.protocol import HfaxdError, Reply, ReplyReader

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
