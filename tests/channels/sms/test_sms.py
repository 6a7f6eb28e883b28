"""The line, the verdicts, the secrets and the dry run."""

import asyncio
import logging
import os
import socket
import ssl
import sys
import threading
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import UTC, datetime
from urllib.parse import unquote_to_bytes

import pytest
import trustme
from aiohttp import web
from pydantic import ValidationError

from relayd.bulletin.model import Bulletin, Level, Mode, Status
from relayd.channels import apprise_route
from relayd.channels.base import Job, Message, Verdict
from relayd.channels.pager import SPEC as PAGER
from relayd.channels.pager.channel import PagerChannel
from relayd.channels.pager.settings import PagerSettings
from relayd.channels.sms import SPEC
from relayd.channels.sms.channel import SmsChannel
from relayd.channels.sms.settings import SmsSettings
from relayd.channels.sms.text import Recipient
from relayd.channels.spec import DryRun
from relayd.errors import InputError
from relayd.events.model import Alerts
from tests.lab import needs
from tests.lab.kannel import kannel

TITLE = "TSUNAMI MESSAGE NUMBER 001"
NUMBER = "+12025550111"
SECRET = "hunter2-token"
NOW = datetime(2026, 5, 14, 14, 35, tzinfo=UTC)


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


def message(title=TITLE, level=None, status=Status.IN_EFFECT, label="", places=(), **fields):
    text = "Ring +1 202 555 0151."
    alerts = Alerts("e1", level, status, places)
    return Message(
        "b1", Bulletin(text, text, title, **fields), None, NOW, label=label, alerts=alerts
    )


def url(port, scheme="form"):
    return f"{scheme}://127.0.0.1:{port}/?-token={SECRET}&-to={{number}}"


def settings(*urls):
    return SmsSettings(providers=[{"url": each} for each in urls or [url(1)]])


def line(own=None, **fields):
    return SmsChannel(settings()).render(message(**fields)).text(Recipient(own))


async def send(channel, route=0, address=NUMBER, own=None, **fields):
    job = Job("d1", "a1", address, level=own)
    return await channel.routes[route].send(channel.render(message(**fields)), job)


@asynccontextmanager
async def provider(status=None, tls=None, body=None):
    """Answers with the status and quotes the request. Without a status, never answers."""

    async def answer(request):
        if status is None:
            await asyncio.Event().wait()
        return web.Response(status=status, text=str(request.url) if body is None else body)

    runner = web.ServerRunner(web.Server(answer, access_log=None), shutdown_timeout=0.01)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=tls).start()
    yield runner.addresses[0][1]
    await runner.cleanup()


@pytest.mark.parametrize("bad", [f"twilio://{SECRET}@x/1", f"{SECRET} {{number}}"])
def test_a_bad_url_is_refused_without_being_shown(bad):
    with pytest.raises(ValidationError, match=r"\{number\}") as caught:
        settings(bad)
    assert SECRET not in str(caught.value)


def test_missing_apprise_names_the_cure(monkeypatch):
    monkeypatch.setattr(apprise_route, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install 'relayd\[sms\]'") as caught:
        SmsChannel(settings())
    assert sys.executable in str(caught.value)
    assert PagerChannel([]).routes == []


@pytest.mark.parametrize(
    ("status", "verdict"),
    [
        (202, Verdict.ACCEPTED),
        (400, Verdict.TRY_LATER),
        (429, Verdict.TRY_LATER),
        (401, Verdict.ROUTE_DOWN),
        (503, Verdict.ROUTE_DOWN),
        (504, Verdict.UNKNOWN),
    ],
)
async def test_the_status_decides_and_no_secret_gets_out(status, verdict, caplog):
    async with provider(status) as port:
        channel = SmsChannel(settings(url(port)))
        await channel.routes[0].probe()
        seen = []
        handler = logging.Handler()
        handler.emit = lambda record: seen.append(record.getMessage())
        logging.root.addHandler(handler)
        with caplog.at_level(1):
            outcome = await send(channel)
        logging.root.removeHandler(handler)
    assert outcome.verdict is verdict
    assert SECRET not in f"{seen} {outcome} {vars(channel.routes[0])}"


async def test_a_dead_server_and_an_unknown_service_are_down():
    for dead in (url(needs.free_port()), url(1, "nosuchservice")):
        channel = SmsChannel(settings(dead))
        assert (await channel.routes[0].probe()).verdict is Verdict.ROUTE_DOWN
        assert (await send(channel)).verdict is Verdict.ROUTE_DOWN


async def test_an_untrusted_certificate_is_down():
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    trustme.CA().issue_cert("127.0.0.1").configure_cert(tls)
    async with provider(202, tls) as port:
        outcome = await send(SmsChannel(settings(url(port, "forms"))))
    assert outcome.verdict is Verdict.ROUTE_DOWN
    assert "certificate" in outcome.detail


@pytest.mark.parametrize(("rest", "then"), [(600, Verdict.ROUTE_DOWN), (0, Verdict.ACCEPTED)])
async def test_a_refused_login_keeps_the_route_down_for_its_rest(rest, then, monkeypatch):
    monkeypatch.setattr(apprise_route, "REST", rest)
    async with provider(401) as port:
        channel = SmsChannel(settings(url(port)))
        await send(channel)
        assert (await channel.routes[0].probe()).verdict is then


async def test_a_silent_provider_costs_one_attempt_then_yields_to_its_backup(monkeypatch):
    monkeypatch.setattr(apprise_route, "REST", 600)
    async with provider() as silent, provider(202) as backup:
        channel = SmsChannel(settings(url(silent) + "&rto=0.2", url(backup)))
        verdicts = [(await send(channel, route)).verdict for route in (0, 0, 1)]
    assert verdicts == [Verdict.UNKNOWN, Verdict.ROUTE_DOWN, Verdict.ACCEPTED]


async def test_our_deadline_holds_whatever_the_url_asks(monkeypatch):
    async with provider() as silent:
        channel = SmsChannel(settings(url(silent) + "&rto=600"))
        await channel.routes[0].probe()
        monkeypatch.setattr(apprise_route, "DEADLINE", 0.2)
        outcome = await send(channel)
    assert (outcome.verdict, outcome.detail) == (Verdict.UNKNOWN, "no answer within 0.2 s")


async def test_a_request_does_not_leave_after_its_deadline(monkeypatch):
    found, look_up = threading.Event(), socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda *asked: found.wait(60) and look_up(*asked))
    monkeypatch.setattr(apprise_route, "DEADLINE", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        outcome = await send(SmsChannel(settings(url(server.getsockname()[1]))))
        found.set()
        with server.accept()[0] as link:
            link.settimeout(60)
            assert (outcome.verdict, link.recv(999)) == (Verdict.UNKNOWN, b"")


async def test_a_dry_run_reaches_only_the_stub_even_behind_a_proxy(tmp_path, monkeypatch):
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{needs.free_port()}")
    async with AsyncExitStack() as stack:
        dry = await SPEC.stand_in(settings(), DryRun(stack, tmp_path))
        pagers = PagerSettings(urls=[url(1), url(2)])
        urls = (await PAGER.stand_in(pagers, DryRun(stack, tmp_path))).urls
        pager = PagerChannel(urls)
        assert [route.serves("pager-2") for route in pager.routes] == [False, True]
        await send(SmsChannel(dry))
        await send(pager, 1, "pager-2", title="Malta not reached", mode=Mode.TEST)
    assert all(SECRET not in each.get_secret_value() for each in [*urls, dry.providers[0].url])
    assert "no_proxy" not in os.environ
    assert {file.name: file.read_text() for file in (tmp_path / "sms").iterdir()} == {
        f"{NUMBER}_1.txt": f"{TITLE}\n",
        "pager-2_1.txt": "TEST: Malta not reached\n\nRing +1 202 555 0151.\n",
    }


@pytest.mark.peer
async def test_kannel_refuses_a_wrong_password_and_passes_each_line_on_as_one_sms(tmp_path):
    fields = {"title": "ΤΣΟΥΝΑΜΙ [1] &to=2 + " + "LONG " * 40, "mode": Mode.EXERCISE}
    with kannel(tmp_path) as gateway:
        channel = SmsChannel(settings(gateway.url("wrong"), gateway.url()))
        assert (await channel.routes[1].probe()).verdict is Verdict.ACCEPTED
        refused = await send(channel, 0)
        outcomes = await asyncio.gather(
            send(channel, 1, own=Level.ADVISORY, level=Level.WATCH),
            send(channel, 1, "+442079460123", Level.WATCH, **fields),
        )
        received = gateway.received(2)
    assert (refused.verdict, refused.detail) == (
        Verdict.ROUTE_DOWN,
        "the login or the account is refused (HTTP 403)",
    )
    assert [outcome.verdict for outcome in outcomes] == [Verdict.ACCEPTED] * 2
    assert sorted(received) == [
        (NUMBER, f"{TITLE}. Highest level: WATCH. Your level: ADVISORY"),
        ("+442079460123", line(Level.WATCH, **fields)),
    ]


@pytest.mark.peer
async def test_kannel_says_yes_in_its_own_words_and_takes_greek_as_ucs2(tmp_path):
    with kannel(tmp_path) as gateway:
        table = {"url": gateway.url() + "&-coding=2&-charset=UTF-8", "success": "^[03]: "}
        channel = SmsChannel(SmsSettings(providers=[table], template="Επίπεδο {level}"))
        outcome = await send(channel, own=Level.WATCH)
        ((_, text),) = gateway.received(1, "ucs-2")
    assert (outcome.verdict, channel.review()) == (Verdict.ACCEPTED, [])
    assert unquote_to_bytes(text.replace("+", " ")).decode("utf-16-be") == "Επίπεδο WATCH"
