"""A refused password is left alone for long, but a server's own trouble is not."""

import asyncio
from contextlib import closing
from unittest.mock import AsyncMock, Mock

import pytest

from relayd.config.mailbox import MailboxSettings
from relayd.net.imap import LoginError, MailboxError, ThrottledError, open_folder


@pytest.mark.parametrize(
    ("words", "kind"),
    [
        ("[AUTHENTICATIONFAILED] try later", LoginError),
        ("LOGIN failed.", LoginError),
        ("Account temporarily locked", LoginError),
        ("[UNAVAILABLE] sorry", MailboxError),
        ("Server Unavailable. 15", MailboxError),
        ("[ALERT] Too many simultaneous connections.", MailboxError),
    ],
)
async def test_only_a_wrong_login_is_a_login_error(words, kind):
    async def serve(reader, writer):
        with closing(writer):
            writer.write(b"* OK ready\r\n")
            for reply in ("OK done", f"NO {words}"):  # to CAPABILITY and LOGIN
                tag = (await reader.readline()).split()[0]
                writer.write(b"%s %s\r\n" % (tag, reply.encode()))
            await reader.read()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        port = server.sockets[0].getsockname()[1]
        settings = MailboxSettings(host="127.0.0.1", port=port, username="me", password="sesame")
        with pytest.raises(MailboxError, match="login refused") as caught:
            async with open_folder(settings.model_copy(update={"security": "none"})):
                pass
    assert caught.type is kind


@pytest.mark.parametrize("by_token", [False, True])
async def test_exchanges_throttling_is_blamed_on_no_token_or_password(by_token):
    async def serve(reader, writer):
        throttled = "BAD Request is throttled. Suggested Backoff Time: 89117 milliseconds"
        with closing(writer):
            writer.write(b"* OK ready\r\n")
            tag = (await reader.readline()).split()[0]
            writer.write(b"* CAPABILITY IMAP4rev1 AUTH=XOAUTH2\r\n%s OK done\r\n" % tag)
            tag = (await reader.readline()).split()[0]
            writer.write(b"%s %s\r\n* BYE Connection closed. 14\r\n" % (tag, throttled.encode()))

    tokens = Mock(get=AsyncMock(return_value="token"), hide=str)
    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        port = server.sockets[0].getsockname()[1]
        settings = MailboxSettings(host="127.0.0.1", port=port, username="me", password="sesame")
        settings = settings.model_copy(update={"security": "none"})
        with pytest.raises(ThrottledError, match=r"throttling this account.* 90 s"):
            async with open_folder(settings, tokens if by_token else None):
                pass
    tokens.discard.assert_not_called()
