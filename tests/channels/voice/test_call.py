"""One call against a scripted exchange, on a virtual clock: when a key counts, and hanging up."""

import asyncio
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from relayd.channels.base import Verdict
from relayd.channels.voice.call import NO_KEY, TOO_EARLY, PhoneCall, Speech
from relayd.channels.voice.settings import VoiceSettings
from tests.harness import exchanges, on_virtual_clock, seconds

ANSWER, END = {"type": "StasisStart"}, {"type": "ChannelDestroyed", "cause": 16}


def key(digit):
    return {"type": "ChannelDtmfReceived", "digit": digit}


def phone_call(*timeline):
    """Three sentences of 4 s, of which two are essential. Each request takes a second."""
    events, requests, loop = asyncio.Queue(), [], asyncio.get_running_loop()

    async def request(method, path, body=None, **query):
        await asyncio.sleep(1)
        requests.append((method, path))

    @contextmanager
    def offer(wav):
        yield SimpleNamespace(url="", fetched=True)

    for at, event in timeline:
        loop.call_at(at, events.put_nowait, event)
    ari = SimpleNamespace(request=request, application="x", sounds=SimpleNamespace(offer=offer))
    (sentence := loop.create_future()).set_result(bytes(64_000))
    speech = Speech([sentence] * 3, loop.create_future(), b"", essential=2)
    call = PhoneCall(ari, "id", events, speech, VoiceSettings(**exchanges(1)), lambda: None)
    return asyncio.create_task(call.make("PJSIP/1@trunk", "")), requests


@pytest.mark.parametrize(
    ("timeline", "detail", "over"),
    [
        ([(12, key("1"))], "confirmed with key 1", 14),
        ([(3, key("1"))], "confirmed with key 1", 13),  # the essential part is over at 10.75
        ([(3, key("1")), (5, END)], TOO_EARLY, 5),
        ([(8, key("2")), (12, key("1")), (15, END)], TOO_EARLY, 15),  # it has begun again
        ([(12, END)], NO_KEY, 12),
    ],
)
@on_virtual_clock
async def test_the_key_counts_only_once_the_level_has_been_heard(timeline, detail, over):
    call, _ = phone_call((1, ANSWER), *timeline)
    assert ((await call).detail, round(seconds())) == (detail, over)


@pytest.mark.parametrize("at", [0.5, 12.5, 13.5])
@on_virtual_clock
async def test_a_call_that_is_cut_off_hangs_up_last_and_keeps_its_key(at):
    call, requests = phone_call((1, ANSWER), (12, key("1")))
    await asyncio.sleep(at)
    call.cancel()
    await asyncio.wait([call])
    assert (requests[0], requests[-1]) == (("POST", "channels/id"), ("DELETE", "channels/id"))
    assert call.cancelled() if at < 12 else call.result().verdict is Verdict.ACCEPTED
