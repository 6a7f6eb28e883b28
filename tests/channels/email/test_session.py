"""However a server's bytes are cut up, and whatever they are, a session gives a reply or closes."""

import asyncio
from contextlib import suppress
from unittest.mock import Mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relayd.channels.email.greeting import Greeting
from relayd.channels.email.session import MAX_REPLY_BYTES, LinkError, Session


async def envelope_answered_by(*chunks):
    session = Session(Mock(), Greeting(pipelining=True), Mock())
    asking = asyncio.create_task(session.envelope("MAIL", ["RCPT"], 60, {}))
    await asyncio.sleep(0)
    for chunk in chunks:
        session.data_received(chunk)
    await asyncio.sleep(0)
    if asking.done():
        return await asking, session
    session.connection_lost(None)
    return await asking, session


@given(st.integers(1, 70))
def test_replies_may_be_cut_anywhere(size):
    data = b"250\r\n550-5.1.1 no such\r\n550 5.1.1 user\n554 no recipients\r\n"
    chunks = [data[start : start + size] for start in range(0, len(data), size)]
    refusal, session = asyncio.run(envelope_answered_by(*chunks))
    assert (refusal.step, str(refusal)) == ("RCPT", "550 5.1.1 no such 5.1.1 user")
    assert not session.closed


@given(st.lists(st.binary() | st.sampled_from([b"250 ok\r\n", b"451-x\r\n", b"550 \xff\x1b\r\n"])))
def test_without_a_354_no_body_is_sent(chunks):
    with suppress(LinkError):
        refusal, _ = asyncio.run(envelope_answered_by(*chunks))
        assert refusal.reply.code >= 400


@pytest.mark.parametrize("flood", [b"2" * 1000, b"250-\r\n" * 100])
async def test_an_endless_reply_is_cut_off(flood):
    with pytest.raises(LinkError, match="over 32 kB"):
        await envelope_answered_by(*[flood] * (MAX_REPLY_BYTES // 100))


async def test_a_354_after_a_refusal_ends_the_session():
    refusal, session = await envelope_answered_by(b"250 ok\r\n550 no\r\n354 go on\r\n")
    assert refusal.reply.code == 550
    assert session.closed


async def test_a_reply_too_many_is_not_taken_for_the_verdict():
    _, session = await envelope_answered_by(b"250 ok\r\n250 ok\r\n354 go on\r\n250 ok\r\n")
    with pytest.raises(LinkError):
        session.body(b".\r\n")
