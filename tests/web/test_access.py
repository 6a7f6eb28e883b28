"""Who gets in over TCP, and what they may do."""

import asyncio
import re
import ssl
from datetime import timedelta

import pytest
import trustme

from relayd import clock
from relayd.config.web import WebSettings
from relayd.web import access, listener, server
from relayd.web.credentials import _scrypt
from relayd.web.passwords import RateLimit
from tests.web.centre import EXERCISE, OPERATORS, PASSWORD, REAL, second

BULLETINS, STATUS = "/api/v1/bulletins", "/api/v1/status"


def routes_of(centre, method):
    auth = access.Auth(centre.queue.journal, WebSettings(operators=OPERATORS), None)
    routes = server.tcp_app(centre.queue, centre.health, auth).router.routes()
    return {route.resource.canonical for route in routes if route.method == method}


def filled(route):
    return re.sub(r"\{\w+\}", "board", route)


async def test_a_stranger_gets_the_login_page_and_a_bare_status_and_nothing_else(centre):
    for stranger in (centre.client(), centre.client("a wrong token")):
        for method in ("GET", "POST"):
            for route in routes_of(centre, method) - {*access.PUBLIC, *access.BARE_STATUS}:
                assert (await stranger.ask(method, filled(route))).status == 401, route
        for route in access.BARE_STATUS:
            assert (await stranger.get(route)).said == "OK\n"
    page = await stranger.get("/history", headers={"Accept": "text/html"})
    assert page.url.path_qs == "/login?next=/history"
    assert "script-src 'self';" in page.headers["Content-Security-Policy"]


async def test_a_viewer_reads_everything_and_changes_nothing(centre):
    for viewer in (await centre.operator("wall"), centre.client("prometheus")):
        assert (await viewer.get("/metrics")).ok
        assert "warnings" in (await viewer.get("/readyz")).said
        for route in routes_of(centre, "POST") - {"/login", "/logout"}:
            assert (await viewer.post(filled(route), {"text": REAL})).status == 403, route
    assert await centre.entries() == []


async def test_the_journal_says_who_did_what(centre):
    ana = await centre.operator(" ANA ")
    await ana.post(BULLETINS, {"text": EXERCISE})
    await centre.client("seiscomp").post(
        BULLETINS, {"text": REAL}, headers={"User-Agent": "relayd"}
    )
    await ana.post(f"{BULLETINS}/last/cancel")
    await ana.post("/logout")
    assert [(each.actor, each.source) for each in await centre.entries()] == [
        ("seiscomp (token)", "api"),
        ("ana", "console"),
    ]
    assert [each.kind for each in await centre.events(actor="ana")] == ["login", "cancel", "logout"]


async def test_another_site_cannot_use_an_operators_browser(centre):
    ana = await centre.operator("ana")
    for headers, status in (
        ({"X-CSRF-Token": ""}, 403),
        ({"X-CSRF-Token": "é"}, 403),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "other.example"}, 421),
        ({"Host": "["}, 421),
    ):
        assert (await ana.post(BULLETINS, {"text": REAL}, headers=headers)).status == status
    form = await centre.client().post("/login", data={"name": "ana", "password": PASSWORD})
    assert form.status == 415
    assert await centre.entries() == []

    await centre.serve(names=["Relayd.Centre.example"])
    ours = {"Host": "relayd.centre.example", "Origin": "https://relayd.centre.example"}
    assert (await ana.post(BULLETINS, {"text": REAL}, headers=ours)).status == 201


async def test_a_reload_logs_out_only_those_who_left_or_have_a_new_password(centre):
    ana, bjorn, wall = [await centre.operator(each["name"]) for each in OPERATORS]
    new_password = OPERATORS[2] | {"password_hash": _scrypt("another one", 14, 8, 1, "11" * 16)}
    await centre.serve(operators=[OPERATORS[0] | {"role": "viewer"}, new_password])
    assert [(await each.get(STATUS)).status for each in (ana, bjorn, wall)] == [200, 401, 401]
    assert (await ana.post(BULLETINS, {"text": REAL})).status == 403

    await centre.serve()  # coming back does not revive a session
    assert [(await each.get(STATUS)).status for each in (ana, bjorn, wall)] == [200, 401, 401]


async def test_a_login_lasts_while_it_is_used_and_ends_at_logout(centre, monkeypatch):
    used, idle = await centre.operator("ana"), await centre.operator("ana")
    start = clock.now()
    for hours in (20, 40):
        monkeypatch.setattr(clock, "now", lambda hours=hours: start + timedelta(hours=hours))
        assert (await used.get(STATUS)).ok
    assert (await idle.get(STATUS)).status == 401

    copied = {each.key: each.value for each in used.session.cookie_jar}
    await used.post("/logout")
    assert (await centre.client().get(STATUS, cookies=copied)).status == 401


async def test_guessing_is_slowed_but_the_duty_desk_and_other_places_still_get_in(centre):
    await centre.serve(proxies=["127.0.0.1"])
    desk = await centre.operator("ana")
    await desk.post("/logout")
    here, elsewhere = ({"X-Forwarded-For": f"192.0.2.9, 192.0.2.{n}"} for n in (1, 2))
    guesses = (centre.client().log_in("ana", f"guess {n}", headers=here) for n in range(12))
    answers = await asyncio.gather(*guesses)
    assert sorted(each.status for each in answers) == [401] * 5 + [429] * 7
    assert all(int(each.headers.get("Retry-After", 0)) <= 10 for each in answers)
    assert (await desk.log_in("ana", headers=here)).ok
    assert (await centre.client().log_in("ana", headers=elsewhere)).ok


async def test_only_a_proxy_may_say_where_a_request_comes_from(centre):
    await centre.client().log_in("ana", headers={"X-Forwarded-For": "192.0.2.1"})
    assert (await centre.events(kind="login"))[0].data == {"address": "127.0.0.1"}


def test_refused_guesses_never_lengthen_the_wait():
    now = 1000.0
    allowance = RateLimit(burst=3, seconds=10, now=lambda: now)
    for _ in range(3):
        assert allowance.wait("a") == 0
        allowance.spend("a")
    assert (allowance.wait("a"), allowance.wait("a"), allowance.wait("b")) == (10, 10, 0)
    now += 10
    assert allowance.wait("a") == 0


async def test_every_way_to_send_a_real_message_takes_the_second_person(centre):
    await centre.serve(second_person=True)
    ana = await centre.operator("ana")
    first = (await centre.client("seiscomp").post(BULLETINS, {"text": REAL})).said["id"]
    await centre.hold("h1", REAL.replace("001", "002"))
    for path, body in (
        (BULLETINS, {"text": REAL, "again": True}),
        (BULLETINS, {"text": "Run for the hills", "correct": first}),
        (f"{BULLETINS}/{first}/retry", None),
        (f"{BULLETINS}/last/retry", None),
        ("/api/v1/held/h1/release", {"channels": ["email"]}),
    ):
        before = len(await centre.entries())
        for nobody in ({}, {"X-Second-Person": "?"}, second("Ana"), second("wall")):
            assert (await ana.post(path, body, headers=nobody)).status == 403, path
        assert len(await centre.entries()) == before
        assert (await ana.post(path, body, headers=second("björn"))).ok, path
    assert (await centre.entries())[0].actor == "ana, confirmed by Björn"
    wrong = await ana.post(BULLETINS, {"text": "Run"}, headers=second("Björn", "a guess"))
    assert wrong.status == 403
    assert (await ana.post(BULLETINS, {"text": EXERCISE})).status == 201


async def test_an_exercise_is_no_way_round_the_second_person(centre):
    await centre.serve(second_person=True)
    scenario = {"messages": [{"at": "0m", "text": REAL}]}
    await (await centre.operator("ana")).post("/api/v1/exercise/start", {"scenario": scenario})
    assert {each.mode for each in await centre.entries()} <= {"exercise"}


async def test_it_serves_tls_and_notices_a_renewed_certificate(centre, tmp_path):
    authority, pem = trustme.CA(), tmp_path / "web.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    await centre.serve(cert_file=pem)
    authority.configure_trust(trusting := ssl.create_default_context())
    answer = await centre.client(ssl=trusting).log_in("ana")
    cookie = answer.cookies[f"relayd-{centre.port}"]
    assert (answer.url.scheme, cookie["secure"], cookie["httponly"]) == ("https", True, True)

    before = WebSettings(operators=OPERATORS, cert_file=pem)
    assert before == WebSettings(operators=OPERATORS, cert_file=pem)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    assert before != WebSettings(operators=OPERATORS, cert_file=pem)


async def raw(centre, request=b""):
    reader, writer = await asyncio.open_connection("127.0.0.1", centre.port)
    writer.write(request)
    return reader, writer


SUBMIT = b"POST /api/v1/bulletins HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer seiscomp\r\n"
LOGIN = b"POST /login HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"


async def test_bodies_have_a_size_and_a_deadline(centre, monkeypatch):
    monkeypatch.setattr(access, "BODY_SECONDS", 0.05)
    for request, status in (
        (SUBMIT + b"Content-Length: 99000000\r\n\r\n", b"413"),
        (SUBMIT + b"Content-Length: 99\r\n\r\n{", b"408"),
        (LOGIN + b"Content-Length: 5000\r\n\r\n", b"400"),
    ):
        reader, writer = await raw(centre, request)
        assert (await reader.readline()).split()[1] == status
        writer.close()


@pytest.mark.parametrize("sent", [b"", b"GET / HT"])
async def test_a_silent_connection_is_closed(centre, monkeypatch, sent):
    monkeypatch.setattr(listener, "STRANGER_SECONDS", 0.2)
    reader, writer = await raw(centre, sent)
    assert await reader.read() == b""
    writer.close()


async def test_idle_strangers_give_way_and_an_operators_connection_stays(centre, monkeypatch):
    monkeypatch.setattr(listener, "MAX_CONNECTIONS", 5)
    ask = b"HEAD /healthz HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer seiscomp\r\n\r\n"
    reader, writer = await raw(centre, ask)
    await reader.readuntil(b"\r\n\r\n")
    strangers = [await raw(centre) for _ in range(20)]
    assert await strangers[0][0].read() == b""
    assert (await centre.client("seiscomp").get(STATUS)).ok
    writer.write(ask)
    assert b" 200 " in await reader.readline()
    for _, each in (*strangers, (reader, writer)):
        each.close()
