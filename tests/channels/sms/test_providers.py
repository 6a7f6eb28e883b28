"""Delivered needs the provider's own yes. The replies follow the providers' published forms."""

import json

import pytest
import requests

from relayd.channels.base import Verdict
from relayd.channels.sms.channel import SmsChannel
from relayd.channels.sms.settings import SmsSettings
from tests.channels.sms.test_sms import SECRET, provider, send, url
from tests.live import Site

ACCEPTED, DOWN, LATER = Verdict.ACCEPTED, Verdict.ROUTE_DOWN, Verdict.TRY_LATER
URLS = {
    "vonage": "vonage://key1:secret1@12025550100/{number}",
    "twilio": f"twilio://AC{'a' * 32}:{'b' * 32}@12025550100/{{number}}",
    "clicksend": f"clicksend://user:{SECRET}@{{number}}",
    "seven": f"seven://{SECRET}/{{number}}",
    "form": url(1),
    "json": url(1, "json"),
}


def vonage(*codes):
    return {"messages": [{"status": str(code), "error-text": SECRET} for code in codes]}


@pytest.fixture
def ask(monkeypatch):
    """Sends one SMS. Whatever host the plug-in names, the request goes to a mock on loopback."""

    async def ask(scheme, status, body, success="", backup=False):
        body = body if isinstance(body, str) else json.dumps(body)
        providers = [{"url": URLS[scheme], "success": success}] + [{"url": url(1)}] * backup
        channel, real = SmsChannel(SmsSettings(providers=providers)), requests.Session.request
        async with provider(status, body=body) as port:

            def redirected(session, method, url, **options):
                return real(session, method, f"http://127.0.0.1:{port}/", **options)

            monkeypatch.setattr(requests.Session, "request", redirected)
            outcome = await send(channel)
            assert SECRET not in outcome.detail
            return (outcome, await send(channel)) if backup else outcome

    return ask


@pytest.mark.parametrize(
    ("scheme", "status", "body", "verdict"),
    [
        ("vonage", 200, vonage(0), ACCEPTED),
        ("vonage", 200, vonage(1), LATER),
        ("vonage", 200, vonage(4), DOWN),
        ("vonage", 200, vonage(0, 9), DOWN),
        ("vonage", 200, vonage(77), LATER),
        ("vonage", 200, "<html>Welcome to the proxy</html>", Verdict.UNKNOWN),
        ("twilio", 201, {"status": "queued", "error_code": None}, ACCEPTED),
        ("twilio", 401, {"code": 20003, "message": "Authenticate"}, DOWN),
        ("twilio", 400, {"code": 21211, "message": "Invalid 'To' Phone Number"}, LATER),
        ("twilio", 201, {"status": "failed"}, LATER),
        ("clicksend", 200, {"data": {"messages": [{"status": "SUCCESS"}]}}, ACCEPTED),
        ("clicksend", 200, {"data": {"messages": [{"status": "INSUFFICIENT_CREDIT"}]}}, DOWN),
        ("seven", 200, {"success": "100", "balance": 0.5}, ACCEPTED),
        ("seven", 200, {"success": "500"}, DOWN),
        ("seven", 200, "900", DOWN),
        ("form", 200, "OK 4711 credits left: 3", ACCEPTED),
        ("form", 200, "ERR: 301, No credit left", DOWN),
        ("form", 200, "ERROR 17", LATER),
        ("form", 400, "Insufficient balance", DOWN),
        ("json", 200, {"errors": [], "error_count": 0, "text": "no credit"}, ACCEPTED),
        ("json", 200, {"success": False, "message": "Invalid API key"}, DOWN),
        ("json", 200, {"error": {"text": "invalid phone number"}}, LATER),
    ],
)
async def test_the_reply_decides(ask, scheme, status, body, verdict):
    assert (await ask(scheme, status, body)).verdict is verdict


@pytest.mark.parametrize(
    ("body", "verdict"),
    [("ID: 17", ACCEPTED), ("-3", Verdict.UNKNOWN), ("", Verdict.UNKNOWN), ("No credit", DOWN)],
)
async def test_a_named_success_is_the_only_yes(ask, body, verdict):
    assert (await ask("form", 200, body, success=r"^ID: \d+")).verdict is verdict


@pytest.mark.parametrize(("code", "then"), [(9, DOWN), (77, DOWN), (7, LATER), (1, LATER)])
async def test_only_a_refusal_that_may_be_the_accounts_moves_to_the_backup(ask, code, then):
    _, second = await ask("vonage", 200, vonage(code), backup=True)
    assert second.verdict is then


def test_check_warns_of_a_provider_whose_refusals_cannot_be_seen(tmp_path):
    tables = [f'url = "{URLS[name]}"' for name in ("vonage", "form", "json")]
    config = 'recipients = "recipients.csv"\n' + "".join(
        f"[[sms.providers]]\n{t}\n" for t in tables
    )
    site = Site(tmp_path, config + 'success = "OK"\n', "country,sms\nGR,+12025550111\n")
    (warning,) = [line for line in site.run("check").stderr.splitlines() if "refusal" in line]
    assert "sms.providers[2]" in warning
    assert SECRET not in warning
