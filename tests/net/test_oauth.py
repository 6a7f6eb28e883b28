"""Tokens are at hand before they are needed, open a real server, and are never shown."""

import asyncio
import ssl
from contextlib import asynccontextmanager

import pytest
import trustme
from pydantic import ValidationError

from relayd.channels.base import Verdict
from relayd.config.mailbox import MailboxSettings
from relayd.net.oauth import TokenError, sasl_response
from tests.channels.email.support import burst, job, mail, route_to, until
from tests.lab.mailservers import mailservers
from tests.lab.tokens import token_server

ACCOUNT = {"host": "mail.centre.example", "username": "relayd@example.test"}
TABLE = {"token_url": "https://login.provider.example/t", "client_id": "a", "client_secret": "b"}


@pytest.fixture
def provider():
    with token_server() as tokens:
        yield tokens


@asynccontextmanager
async def source_of(table, **keys):
    source = MailboxSettings(**ACCOUNT, oauth=table, **keys).token_source()
    try:
        yield source
    finally:
        await source.close()


async def test_a_burst_shares_one_request(provider):
    async with source_of(provider.table() | {"scope": "mail"}) as source:
        assert {*await asyncio.gather(*(source.get() for _ in range(20)))} == {*provider.issued}
    [form] = provider.requests
    assert (form["grant_type"], form["scope"]) == ("client_credentials", "mail")


async def test_a_token_is_renewed_unasked_with_the_newest_refresh_token(provider):
    provider.lifetime, provider.rotate = 0.5, True
    async with source_of(provider.table(refresh=True)) as source:
        await source.get()
        await until(lambda: len(provider.issued) >= 3)
    assert len({form["refresh_token"] for form in provider.requests[:3]}) == 3


async def test_a_token_outlasts_a_failed_renewal(provider):
    async with source_of(provider.table()) as source:
        token = await source.get()
        provider.reply = 503, b"down"
        assert await source._renew()
        assert await source.get() == token


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (None, r"HTTP 401 invalid_client \*\*\* is wrong"),
        ((302, b""), "HTTP 302, and not a token reply"),
        ((200, b"[" * 60_000), "not a token reply"),
        ((200, b" " * 70_000), "over 64 kB"),
        ((200, {"access_token": "a\r\nb"}), "without a token"),
    ],
    ids=range(5),
)
async def test_a_bad_reply_is_explained_without_the_secret(provider, reply, words):
    provider.reply = reply
    async with source_of(provider.table() | {"client_secret": "sesame"}) as source:
        with pytest.raises(TokenError, match=words):
            await source.get()


async def test_a_quoted_login_is_hidden(provider):
    async with source_of(provider.table()) as source:
        token = await source.get()
        logins = [sasl_response(how, "me", token, "h", 1) for how in ("XOAUTH2", "OAUTHBEARER")]
        assert source.hide(f"{token} {logins[0]} {logins[1][:99]}") == "*** *** ***"


async def test_the_providers_certificate_is_checked(tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(ca_file := tmp_path / "ca.pem")
    with token_server(context) as provider:
        table = provider.table() | {"token_url": f"https://127.0.0.1:{provider.port}/token"}
        async with source_of(table) as source:
            with pytest.raises(TokenError, match="certificate not trusted"):
                await source.get()
        async with source_of(table, ca_file=ca_file) as source:
            assert [await source.get()] == provider.issued


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"oauth": TABLE | {"token_url": "http://login.provider.example/t"}}, "use https"),
        ({"oauth": TABLE | {"token_url": "login.provider.example"}}, "https://HOST/PATH"),
        ({"oauth": TABLE | {"client_secret": ""}}, "no secret"),
        ({"security": "none"}, "token in clear"),
        ({"password": "sesame"}, "keep one"),
        ({"username": None}, "no username"),
    ],
)
def test_unsafe_or_partial_settings_are_refused(keys, words):
    with pytest.raises(ValidationError, match=words):
        MailboxSettings(**ACCOUNT | {"oauth": TABLE} | keys)


@pytest.mark.peer
@pytest.mark.parametrize("mechanism", ["xoauth2", "oauthbearer"])
async def test_postfix_takes_a_token_and_a_revoked_one_is_replaced(mechanism):
    with mailservers(oauth=mechanism) as lab:
        table = lab.tokens.table(refresh=mechanism == "oauthbearer")
        async with route_to(lab.server(oauth=True), oauth=table, connections=3) as route:
            assert await burst(route, ["alice@example.test"] * 6) == {Verdict.ACCEPTED: 6}
            assert len(lab.tokens.issued) == 1
            # A login that is still under way would serve the probe, with the old token.
            await until(lambda: route._pool.connections == 3)
            lab.tokens.revoke()
            assert (await route.probe()).detail == "logged in"
            assert len(lab.tokens.issued) == 2
        await lab.wait_for_mail("alice", 6)
        assert f"sasl_method={mechanism.upper()}" in lab.log()

        async with route_to(lab.server(oauth=True), oauth=lab.tokens.table("bob")) as route:
            outcome = await route.send(mail(), job())
        assert outcome.verdict is Verdict.ROUTE_DOWN
        assert outcome.detail.startswith("login refused: 535")
