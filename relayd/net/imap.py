"""One read-only IMAP connection. Every call ends by a deadline, and fails with `MailboxError`."""

import asyncio
import base64
import logging
import math
import os
import re
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from email.utils import format_datetime
from typing import Any, TypeVar

from aioimaplib import aioimaplib

from relayd import clock
from relayd.config.mailbox import MailboxSettings
from relayd.formats.mime import mail_date
from relayd.net.oauth import ABORT, TokenError, TokenSource, mechanism, sasl_response
from relayd.net.tls import client_context

T = TypeVar("T")

MAX_BYTES = 10 * 2**20  # of a message
MAX_HEADER_BYTES = 256 * 2**10  # read of a larger message
MAX_REPLY_BYTES = MAX_BYTES + 2**20
REPLY_SECONDS = 15.0
SLOWEST_LINK = 8000  # bytes a second
IDLE_SECONDS = 15.0  # the longest that a lost notice or a silently dead link goes unseen
LAST_REPLY_SECONDS = 0.05
POLL_SECONDS = 2.0  # on a server without IDLE

# A refused login counts against the password, unless the server takes the blame (RFC 5530).
_SERVER_FAULT = re.compile(
    r"\[(INUSE|SERVERBUG|LIMIT)\]|unavailable|temporar|try (again )?later|busy|internal error"
    r"|not connected|too many (\w+ )?(connections|sessions)",
    re.I,
)
_ACCOUNT_FAULT = re.compile(r"\[AUTHENTICATIONFAILED\]|lock|password|credentials|attempts", re.I)
# Exchange says this to any command, a login included, and often hangs up after it.
_THROTTLED = re.compile(r"request is throttled(?:\D*(\d{1,12}) milliseconds)?", re.I)
_REPORTS = 'OR HEADER Content-Type "multipart/report" FROM "mailer-daemon"'

# Below WARNING, aioimaplib logs passwords and whole messages.
logging.getLogger("aioimaplib").setLevel(logging.WARNING)


class MailboxError(Exception):
    """The mailbox could not be read. The text says why, for the operator."""


class RefusedError(MailboxError):
    """The server said no. The connection is still good."""


class LoginError(MailboxError):
    """The login was refused. Trying again at once may lock the account."""


class OAuthError(MailboxError):
    """No token could be had, or the server refused it. Trying again locks nothing."""


class ThrottledError(MailboxError):
    """The server wants fewer requests. Neither the login nor the message is at fault."""

    def __init__(self, seconds: float | None) -> None:
        asked = f", and asks for a pause of {math.ceil(seconds)} s" if seconds else ""
        cure = "let fewer programs use it"
        super().__init__(f"the server is throttling this account{asked}; {cure}")
        self.seconds = seconds


@dataclass(frozen=True)
class Fetched:
    raw: bytes
    received: datetime
    oversize: bool


class _Protocol(aioimaplib.IMAP4ClientProtocol):  # type: ignore[misc]
    """aioimaplib's protocol, made to tell of a lost link and of all new mail, within limits."""

    def __init__(self) -> None:
        loop = asyncio.get_running_loop()
        super().__init__(loop)
        self.greeting: asyncio.Future[bytes] = loop.create_future()
        self.lost: asyncio.Future[str] = loop.create_future()
        self.news = asyncio.Event()
        self.allowance = MAX_REPLY_BYTES
        self.sasl: list[str] = []  # the answers to the server's next challenges

    def _continuation(self, line: bytes) -> None:
        if self.sasl:
            self.transport.write(f"{self.sasl.pop(0)}\r\n".encode())
        else:
            super()._continuation(line)

    async def welcome(self, line: bytes) -> None:
        if not self.greeting.done():
            self.greeting.set_result(line)

    def data_received(self, data: bytes) -> None:
        self.allowance -= len(data)
        if self.allowance < 0:
            self.hang_up("the server's reply is too long")
            return
        # The library drops a notice that comes during any command but IDLE.
        if b" EXISTS" in (self.incomplete_line[-6:] + data).upper():
            self.news.set()
        try:
            # Its parser recurses once for each line, so it gets a few at a time.
            for lines in re.finditer(rb"(?:[^\n]*\n){1,50}|[^\n]+", data):
                super().data_received(lines[0])
        except (aioimaplib.AioImapException, ValueError):
            self.hang_up("the server's reply is not IMAP")

    def connection_lost(self, error: Exception | None) -> None:
        self.hang_up("the server closed the connection")

    def hang_up(self, reason: str) -> None:
        if not self.lost.done():
            self.lost.set_result(reason)
        if self.transport:
            self.transport.abort()


class Folder:
    """A mail folder. It is opened with EXAMINE and read with PEEK, so no flag ever changes."""

    validity: int  # UIDs mean something only together with this
    # When it was last opened, if the server said:
    next_uid: int | None
    count: int | None

    def __init__(self, link: _Protocol, name: str) -> None:
        self._link, self._name = link, aioimaplib.quoted(_utf7(name))

    @property
    def has_news(self) -> bool:
        """Whether the server has told of new mail since `uids` was last asked."""
        return self._link.news.is_set()

    async def uids(self, after: int = 0, since: date | None = None) -> list[int]:
        """List the UIDs in rising order. `since` is a day in the server's own zone."""
        self._link.news.clear()
        criteria = f"UID {after + 1}:*"
        if since:
            day = format_datetime(datetime(since.year, since.month, since.day, tzinfo=UTC))
            criteria += " SINCE " + "-".join(day.split()[1:4])  # strftime would follow the locale
        try:
            found = await self._search(criteria)
        except RefusedError:
            # Some servers say no where there is nothing to find.
            await self.reopen()
            if self.count == 0 or (self.next_uid and self.next_uid <= after + 1):
                return []
            found = await self._search(criteria)
        # "n:*" also names the newest message, even if its UID is below n.
        return sorted(uid for uid in found if uid > after)

    async def reports(self, first: int) -> set[int]:
        """Find delivery reports from this UID on. Only a hint: servers search headers badly."""
        try:
            return await self._search(f"UID {first}:* {_REPORTS}")
        except RefusedError:
            return set()

    async def reopen(self) -> None:
        """Open the folder again. Some servers show new mail only then."""
        if await self._examine() != self.validity:
            raise MailboxError("the server has renumbered the folder")

    async def fetch(self, uid: int) -> Fetched | None:
        """Fetch a message; None if the server sends nothing, as for one that was removed."""
        facts = b" ".join(await self._fetch(uid, "RFC822.SIZE INTERNALDATE"))
        if found := re.search(rb"RFC822\.SIZE (\d{1,20})", facts, re.I):
            size = int(found[1])
        else:
            return None
        oversize = size > MAX_BYTES
        part = f"BODY.PEEK[HEADER]<0.{MAX_HEADER_BYTES}>" if oversize else "BODY.PEEK[]"
        lines = await self._fetch(uid, part, MAX_HEADER_BYTES if oversize else size)
        raw = next((bytes(line) for line in lines if isinstance(line, bytearray)), None)
        if raw is None and size:
            raise RefusedError("the server did not send the message")
        return Fetched(raw or b"", _internal_date(facts), oversize)

    async def wait(self, seconds: float = math.inf) -> None:
        """Wait until there may be new mail. Notices can be lost, so a timer also ends the wait."""
        link = self._link
        if link.news.is_set():
            return
        if "IDLE" not in link.capabilities:
            await self._pause(min(seconds, POLL_SECONDS))
            await self._ask("NOOP", link.simple_command("NOOP"))
            return
        link.idle_queue = asyncio.Queue()  # nobody reads it, so it must not grow
        idle = asyncio.create_task(link.idle())
        try:
            await asyncio.sleep(0)  # `idle` first forgets the reply to the last one
            await self._guard(link.wait_for_idle_response(), unless=idle)
            if idle.done():
                link.capabilities.discard("IDLE")  # offered, but refused
                return
            await self._pause(min(seconds, IDLE_SECONDS), unless=idle)
            if not idle.done():
                link.idle_done()
            await self._guard(idle)
        finally:
            idle.cancel()

    async def open(
        self, settings: MailboxSettings, tls: ssl.SSLContext | None, tokens: TokenSource | None
    ) -> None:
        link = self._link
        greeting = await self._guard(link.greeting)
        logged_in = greeting.upper().startswith(b"* PREAUTH")
        if not (logged_in or greeting.upper().startswith(b"* OK")):
            raise MailboxError(f"the server's greeting is {_words(greeting)!r}; check the port")
        link.state = aioimaplib.AUTH if logged_in else aioimaplib.NONAUTH
        await self._learn_capabilities()
        if tls and settings.security == "starttls":
            if logged_in or "STARTTLS" not in link.capabilities:
                raise MailboxError('the server does not offer STARTTLS; try security = "tls"')
            await self._start_tls(tls, settings.host)
        if not logged_in:
            await (self._show_token(settings, tokens) if tokens else self._log_in(settings))
            link.state = aioimaplib.AUTH
            await self._learn_capabilities()
        self.validity = await self._examine()

    async def _examine(self) -> int:
        link, name = self._link, self._name
        lines = await self._ask(f"folder {name}", link.simple_command("EXAMINE", name))
        link.news.clear()  # the reply always holds an EXISTS
        reply = b" ".join(lines).upper()
        codes = dict(re.findall(rb"\[(UID\w+) (\d{1,20})\]", reply))
        if b"UIDVALIDITY" not in codes:
            raise MailboxError("the server gives no UIDVALIDITY, so mail cannot be told apart")
        counts = re.findall(rb"(\d{1,20}) EXISTS", reply)
        self.count = int(counts[-1]) if counts else None
        self.next_uid = int(codes.get(b"UIDNEXT", 0)) or None
        link.state = aioimaplib.SELECTED  # the library does this only for SELECT
        return int(codes[b"UIDVALIDITY"])

    async def _start_tls(self, tls: ssl.SSLContext, host: str) -> None:
        link = self._link
        await self._ask("STARTTLS", link.execute(aioimaplib.Command("STARTTLS", link.new_tag())))
        link.incomplete_line, link.current_command = b"", None  # nothing sent in clear counts
        loop = asyncio.get_running_loop()
        link.transport = await _reach(
            lambda: loop.start_tls(link.transport, link, tls, server_hostname=host)
        )
        await self._learn_capabilities()

    async def _log_in(self, settings: MailboxSettings) -> None:
        if not (settings.username and settings.password):
            raise LoginError("the server wants a login; set username and password_file")
        link, user, password = self._link, settings.username, settings.password.get_secret_value()
        # LOGIN carries only printable ASCII, and some servers switch it off.
        both = user + password
        fits = both.isascii() and both.isprintable() and "LOGINDISABLED" not in link.capabilities
        if not fits and {"AUTH=PLAIN", "SASL-IR"} <= link.capabilities:
            plain = base64.b64encode(f"\0{user}\0{password}".encode()).decode()
            login = link.execute(aioimaplib.Command("AUTHENTICATE", link.new_tag(), "PLAIN", plain))
        else:
            login = link.login(aioimaplib.quoted(user), password)
        try:
            await self._ask("login", login, hide=lambda words: words.replace(password, "***"))
        except RefusedError as error:
            if _is_server_fault(said := str(error)):
                raise MailboxError(said) from None
            raise LoginError(f"{said}; check username and password") from None

    async def _show_token(self, settings: MailboxSettings, tokens: TokenSource) -> None:
        link = self._link
        offered = (each[5:] for each in link.capabilities if each.startswith("AUTH="))
        if not (name := mechanism(offered)):
            raise MailboxError("the server offers neither XOAUTH2 nor OAUTHBEARER; use a password")
        try:
            token = await tokens.get()
        except TokenError as error:
            raise OAuthError(str(error)) from None
        # Sent after the server's "+", since a token is longer than some servers' command lines.
        response = sasl_response(name, settings.username or "", token, settings.host, settings.port)
        link.sasl = [response, ABORT[name]]
        try:
            command = aioimaplib.Command("AUTHENTICATE", link.new_tag(), name)
            await self._ask("login", link.execute(command), hide=tokens.hide)
        except RefusedError as error:
            if _is_server_fault(str(error)):
                raise MailboxError(str(error)) from None
            tokens.discard(token)
            raise OAuthError(f"{error}; check username and the oauth table") from None
        finally:
            link.sasl = []

    async def _learn_capabilities(self) -> None:
        link = self._link
        command = aioimaplib.Command("CAPABILITY", link.new_tag())
        lines = await self._ask("CAPABILITY", link.execute(command))
        link.capabilities = set(b" ".join(lines[:-1]).decode(errors="replace").upper().split())

    async def _search(self, criteria: str) -> set[int]:
        lines = await self._ask("search", self._link.search(criteria, charset=None, by_uid=True))
        return {int(uid) for line in lines[:-1] for uid in re.findall(rb"\b\d{1,10}\b", line)}

    async def _fetch(self, uid: int, items: str, size: int = 0) -> list[bytes]:
        call = self._link.fetch(str(uid), f"({items})", by_uid=True)
        return await self._ask("message", call, size)

    async def _ask(
        self, what: str, call: Awaitable[Any], size: int = 0, hide: Callable[[str], str] = str
    ) -> list[bytes]:
        reply = await self._guard(call, REPLY_SECONDS + size / SLOWEST_LINK)
        if reply.result != "OK":
            said = hide(reply.lines[-1].decode(errors="replace"))  # before a secret is cut in two
            if throttled := _THROTTLED.search(said):
                raise ThrottledError(int(throttled[1]) / 1000 if throttled[1] else None)
            raise RefusedError(f"{what} refused: {_words(said.encode())}")
        return list(reply.lines)

    async def _pause(self, seconds: float, unless: asyncio.Future[Any] | None = None) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._guard(self._link.news.wait(), seconds + REPLY_SECONDS, unless)

    async def _guard(
        self,
        call: Awaitable[Any],
        seconds: float | None = None,
        unless: asyncio.Future[Any] | None = None,
    ) -> Any:
        """Await a call; None if `unless` ends first. A lost link wakes no call by itself."""
        link, seconds = self._link, seconds or REPLY_SECONDS
        link.allowance = MAX_REPLY_BYTES
        task = asyncio.ensure_future(call)
        try:
            ends = [task, link.lost, *([unless] if unless else [])]
            await asyncio.wait(ends, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
            if link.lost.done():  # the last reply, which may say why, takes some turns to get here
                await asyncio.wait([task], timeout=LAST_REPLY_SECONDS)
            if task.done():
                return task.result()
            if unless and unless.done():
                return None
            link.hang_up(f"the server has not answered for {seconds:.0f} s")
            raise MailboxError(link.lost.result())
        except (aioimaplib.AioImapException, ValueError) as error:
            raise MailboxError(f"the IMAP exchange failed: {error}") from None
        finally:
            task.cancel()


@asynccontextmanager
async def open_folder(
    settings: MailboxSettings, tokens: TokenSource | None = None
) -> AsyncIterator[Folder]:
    link, loop = _Protocol(), asyncio.get_running_loop()

    async def connect() -> ssl.SSLContext | None:
        tls = None
        if settings.security != "none":
            tls = await asyncio.to_thread(client_context, settings.ca_file)
        at_once = tls if settings.security == "tls" else None
        await loop.create_connection(lambda: link, settings.host, settings.port, ssl=at_once)
        return tls

    try:
        folder = Folder(link, settings.folder)
        await folder.open(settings, await _reach(connect), tokens)
        yield folder
    finally:
        link.hang_up("closed")  # nothing was changed, so LOGOUT has nothing to settle


async def _reach(step: Callable[[], Awaitable[T]]) -> T:
    try:
        async with asyncio.timeout(REPLY_SECONDS):
            return await step()
    except TimeoutError:
        raise MailboxError(f"no connection within {REPLY_SECONDS:.0f} s") from None
    except ssl.SSLCertVerificationError as error:
        cure = "check host, or set ca_file"
        raise MailboxError(f"certificate not trusted ({error.verify_message}); {cure}") from None
    except ssl.SSLError as error:
        raise MailboxError(f"TLS failed ({error.reason}); check port and security") from None
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise MailboxError(f"cannot connect: {reason}") from None


def _is_server_fault(refusal: str) -> bool:
    return bool(_SERVER_FAULT.search(refusal)) and not _ACCOUNT_FAULT.search(refusal)


def _internal_date(facts: bytes) -> datetime:
    found = re.search(rb'INTERNALDATE " ?(\d+)-(\w+)-([^"]+)"', facts, re.I)
    text = b" ".join(found.groups()).decode(errors="replace") if found else ""
    return mail_date(text) or clock.now()


def _utf7(name: str) -> str:
    """Return a folder's name on the wire (RFC 3501, 5.1.3)."""

    def shift(run: re.Match[str]) -> str:
        return f"&{base64.b64encode(run[0].encode('utf-16-be'), b'+,').decode().rstrip('=')}-"

    return re.sub(r"[^ -~]+", shift, name.replace("&", "&-"))


def _words(line: bytes) -> str:
    return re.sub(r"[^ -~]", "?", line[:200].decode(errors="replace"))
