"""Delivered needs the provider's own yes. The replies follow the providers' published forms."""

import json
from io import BytesIO
from urllib.parse import unquote

import pytest
import requests
from urllib3 import HTTPResponse

from relayd.bulletin.model import Level, Status
from relayd.channels.base import Job, Verdict
from relayd.channels.sms.channel import SmsChannel
from relayd.channels.sms.settings import SmsSettings
from relayd.channels.sms.text import ShortMessage
from tests.channels.sms.test_sms import SECRET, provider, send, url
from tests.live import Site

ACCEPTED, DOWN, LATER = Verdict.ACCEPTED, Verdict.ROUTE_DOWN, Verdict.TRY_LATER
NUMBER = "+12025550111"
URLS = {
    "vonage": "vonage://key1:secret1@12025550100/{number}",
    "twilio": f"twilio://AC{'a' * 32}:{'b' * 32}@12025550100/{{number}}",
    "clicksend": f"clicksend://user:{SECRET}@{{number}}",
    "seven": f"seven://{SECRET}/{{number}}",
    "clickatell": f"clickatell://{SECRET}/{{number}}",
    "burstsms": "burstsms://key:secret@12025550100/{number}",
    "kavenegar": f"kavenegar://{'a' * 32}/{{number}}",
    "sinch": f"sinch://{'a' * 32}:{'b' * 32}@12025550100/{{number}}",
    "plivo": f"plivo://{'A' * 20}@{'b' * 40}/12025550100/{{number}}",
    "msgbird": f"msgbird://{'a' * 25}/12025550100/{{number}}",
    "telnyx": "telnyx://KEYabc@12025550100/{number}",
    "46elks": f"46elks://user:{SECRET}@12025550100/{{number}}",
    "sns": f"sns://{'A' * 20}/secret/eu-west-1/{{number}}",
    "atalk": "atalk://user@key/{number}",
    "smsc": f"smsc://user:{SECRET}@{{number}}",
    "form": url(1),
    "json": url(1, "json"),
}


def vonage(*codes):
    return {"messages": [{"status": str(code), "error-text": SECRET} for code in codes]}


def atalk(status, code):
    said = {"number": NUMBER, "status": status, "statusCode": code}
    return {"SMSMessageData": {"Message": "Sent", "Recipients": [said]}}


# Each provider that the manual names: its yes, and what it must be told of a Greek text.
NAMED = {
    "vonage": (vonage(0), "type=unicode"),
    "twilio": ({"status": "queued"}, ""),
    "clicksend": ({"data": {"messages": [{"status": "SUCCESS"}]}}, ""),
    "seven": ({"success": "100"}, ""),
    "clickatell": ({"messages": [{"accepted": True}]}, ""),
    "burstsms": ({"error": {"code": "SUCCESS"}}, ""),
    "kavenegar": ({"return": {"status": 200}}, ""),
    "sinch": ({"id": "1"}, ""),
    "plivo": ({"message": "message(s) queued"}, ""),
    "msgbird": ({"id": "1"}, "datacoding=unicode"),
    "telnyx": ({"data": {"errors": []}}, ""),
    "46elks": ({"status": "created"}, ""),
    "sns": ("<PublishResponse><MessageId>1</MessageId></PublishResponse>", ""),
    "atalk": (atalk("Success", 101), ""),
    "smsc": ({"id": 1, "cnt": 1}, "charset=utf-8"),
}


@pytest.fixture
def wire(monkeypatch):
    """Sends one SMS through a transport that opens no socket. Gives the outcome and requests."""

    async def wire(scheme, text, number=NUMBER, status=200, headers=()):
        seen, (body, _) = [], NAMED[scheme]

        def answer(adapter, request, **options):
            seen.append(request)
            content = BytesIO((body if isinstance(body, str) else json.dumps(body)).encode())
            raw = HTTPResponse(content, dict(headers), status, preload_content=False)
            return adapter.build_response(request, raw)

        monkeypatch.setattr(requests.adapters.HTTPAdapter, "send", answer)
        settings = SmsSettings(providers=[{"url": URLS[scheme]}], template=text + " {highest}")
        short = ShortMessage("TSUNAMI", (), Level.WATCH, Status.IN_EFFECT, False, settings)
        return await SmsChannel(settings).routes[0].send(short, Job("d1", "a1", number)), seen

    return wire


@pytest.mark.parametrize("scheme", NAMED)
async def test_each_named_provider_gets_greek_for_the_number_over_https(wire, scheme):
    outcome, (request,) = await wire(scheme, "Τσουνάμι")
    assert outcome.verdict is ACCEPTED
    assert request.url.startswith("https://") and "{" not in unquote(request.url)
    body = request.body or ""
    said = str(json.loads(body)) if body.startswith("{") else unquote(request.url + body)
    assert "Τσουνάμι" in said and NUMBER[1:] in said and NAMED[scheme][1] in said


async def test_a_latin_text_is_not_sent_as_unicode(wire):
    _, (request,) = await wire("msgbird", "Tsunami")
    assert "unicode" not in request.body


@pytest.mark.parametrize("scheme", NAMED)
async def test_a_number_that_apprise_drops_is_not_delivered_to_another(wire, scheme):
    outcome, seen = await wire(scheme, "Tsunami", "+99955501")
    assert (outcome.verdict, seen) == (LATER, [])


async def test_a_key_follows_no_redirect_to_plain_http(wire):
    moved = {"Location": "http://sms.example/"}
    outcome, seen = await wire("seven", "Tsunami", status=307, headers=moved)
    assert (outcome.verdict, len(seen)) == (LATER, 1)


@pytest.mark.parametrize(
    ("start", "warned"),
    [("form://a:b@sms.example", True), ("forms://sms.example", False), ("form://[::1]:80", False)],
)
def test_check_warns_of_a_login_in_clear(start, warned):
    settings = SmsSettings(providers=[{"url": start + "/?-to={number}", "success": "OK"}])
    assert any("in clear" in each for each in SmsChannel(settings).review()) == warned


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
        ("atalk", 201, atalk("InsufficientBalance", 405), DOWN),
        ("atalk", 201, atalk("InvalidPhoneNumber", 403), LATER),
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
