"""A route through one Apprise URL, off the event loop and within a deadline.

Apprise answers with a boolean, often from the HTTP status alone, so a route also gets to see the
server's reply. Apprise's log holds URLs and tokens, and is cut off from ours.
"""

import asyncio
import logging
import re
import socket
import ssl
import sys
import threading
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from http.client import responses
from importlib.util import find_spec
from typing import Any, NamedTuple
from urllib.parse import urljoin
from urllib.request import getproxies

from pydantic import SecretStr

from relayd.bulletin.model import Mode
from relayd.channels.base import Job, Outcome, Payload, Route, Verdict
from relayd.errors import InputError, how_to_install
from relayd.threads import Cancelled, in_own_thread

DEADLINE = 30.0  # seconds, for a whole attempt
REST = 15.0  # seconds for which a failed provider counts as down, since no probe can log in
LASTING_REST = 60.0  # for no credit or a refused login: long enough to raise the alarm
MAX_REPLY_BYTES = 64 * 1024  # that are read

_MIN_DIGITS = 10  # most plug-ins drop a shorter telephone number from their targets
_SAMPLE_NUMBER = "+12025550100"
_OWN_SERVER = re.compile(r"(form|json|xml)s?://", re.IGNORECASE)
_STATUS = re.compile(r"\berror=([1-5]\d\d)\b")
_PROVIDER_FAULTS = {401, 402, 403, 404, 405, 407, 502, 503}
_BAD_URL = Outcome(Verdict.ROUTE_DOWN, "Apprise cannot use this URL; check its form")
_loading = threading.Lock()


class Note(NamedTuple):
    title: str
    body: str
    number: str = ""  # of the telephone, if it goes to one
    fields: Mapping[str, str] | None = None  # for the request's form, where Apprise leaves them out


class Reply(NamedTuple):
    status: int
    body: str  # it may quote a secret


@dataclass(frozen=True)
class Fault(Outcome):
    """An outcome for which the provider is to blame, whatever the verdict on the attempt."""

    lasting: bool = False


def require_apprise(needed_by: str) -> None:
    if find_spec("apprise") is None:
        raise InputError(f"{needed_by} needs Apprise; {how_to_install('sms')}")


class AppriseRoute(Route[Payload]):
    slots = 8

    def __init__(self, name: str, url: SecretStr, *, has_backup: bool = False) -> None:
        self.name = name
        self.settings = (url, has_backup)
        self._url, self._has_backup = url, has_backup
        self._fault, self._rests_until = "", 0.0

    @abstractmethod
    def note(self, payload: Payload, job: Job) -> Note: ...

    def url_for(self, address: str) -> str:
        return self._url.get_secret_value()

    def judge(self, outcome: Outcome, reply: Reply) -> Outcome:
        """The last word on an attempt, given Apprise's and the server's. Runs off the loop."""
        return outcome

    async def send(self, payload: Payload, job: Job) -> Outcome:
        if self._has_backup and (resting := self._resting()):
            return resting
        url, note = self.url_for(job.address), self.note(payload, job)
        outcome = await _in_thread(lambda: _notify(url, note, self.judge), Verdict.UNKNOWN)
        if outcome.verdict is Verdict.ACCEPTED:
            self._rests_until = 0.0
        # A provider that fails must not use up the attempts that its backup could have made.
        elif outcome.verdict is Verdict.ROUTE_DOWN or (
            self._has_backup and (outcome.verdict is Verdict.UNKNOWN or isinstance(outcome, Fault))
        ):
            lasting = self._has_backup and isinstance(outcome, Fault) and outcome.lasting
            self._fault = outcome.detail
            self._rests_until = asyncio.get_running_loop().time() + (
                LASTING_REST if lasting else REST
            )
        return Outcome(outcome.verdict, outcome.detail)

    async def probe(self) -> Outcome:
        url = self.url_for(_SAMPLE_NUMBER)
        return self._resting() or await _in_thread(lambda: _probe(url), Verdict.ROUTE_DOWN)

    async def close(self) -> None:
        """Nothing stays open between attempts."""

    def _resting(self) -> Outcome | None:
        resting = asyncio.get_running_loop().time() < self._rests_until
        return Outcome(Verdict.ROUTE_DOWN, self._fault) if resting else None


async def _in_thread(work: Callable[[], Outcome], otherwise: Verdict) -> Outcome:
    """Run `work` within the deadline. If it hangs or raises, the verdict is `otherwise`."""
    given_up = Cancelled()

    def run() -> Outcome:
        _clues.is_late = given_up.is_set
        return work()

    try:
        return await asyncio.wait_for(in_own_thread(run), DEADLINE)
    except TimeoutError:
        return Outcome(otherwise, f"no answer within {DEADLINE:g} s")
    except Exception as error:  # noqa: BLE001 (a plug-in's error text may quote the URL)
        return Outcome(otherwise, f"Apprise failed with {type(error).__name__}")
    finally:
        given_up.set()


@cache
def _refuse_late_requests() -> None:
    """Stop a thread just before its request leaves, if its attempt was given up meanwhile.

    A lookup and a handshake take time, and a newer message may have gone out since.
    """

    def check(event: str, _: object) -> None:
        if event == "http.client.send" and _clues.is_late and _clues.is_late():
            raise ConnectionAbortedError

    sys.addaudithook(check)


class _Clues(threading.local):
    status: int | None = None
    error: BaseException | None = None
    reply: Reply | None = None
    is_late: Callable[[], bool] | None = None
    fields: Mapping[str, str] | None = None


class _Requests:
    """Stands for `requests` in a plug-in's module. Adds a note's fields, and keeps the reply."""

    def __getattr__(self, name: str) -> Any:
        real = getattr(sys.modules["requests"], name)
        if name not in ("get", "post", "put", "request"):
            return real

        def call(*args: Any, **options: Any) -> Any:
            _clues.reply = None
            if _clues.fields and isinstance(options.get("data"), dict):
                options["data"] = {**options["data"], **_clues.fields}
            response = real(*args, **{"hooks": {"response": _stay_encrypted}, **options})
            body = (response.content or b"")[:MAX_REPLY_BYTES].decode("utf-8-sig", "replace")
            _clues.reply = Reply(response.status_code, body)
            return response

        return call


def _stay_encrypted(response: Any, **_: Any) -> None:
    """Follow no redirect from HTTPS to plain HTTP: the request would take its key along."""
    target = urljoin(response.url, response.headers.get("location", ""))
    if response.url.startswith("https:") and not target.lower().startswith("https:"):
        del response.headers["location"]


class _Listener(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if status := _STATUS.search(record.getMessage()):
            _clues.status = int(status[1])
        # Plug-ins log a network error while they handle it.
        if isinstance(error := sys.exception(), OSError):
            _clues.error = error


_clues = _Clues()
_listener = _Listener(logging.WARNING)


def _load(url: str) -> Any:
    """The plug-in for a URL, or None."""
    with _loading:
        _refuse_late_requests()
        for name in ("apprise", "urllib3", "oauthlib", "requests_oauthlib"):
            logging.getLogger(name).propagate = False
        logging.getLogger("apprise").setLevel(logging.WARNING)
        logging.getLogger("apprise").addHandler(_listener)
        from apprise import Apprise

        service = Apprise.instantiate(url)
        plugin = vars(sys.modules[type(service).__module__])
        if service is not None and "requests" in plugin:
            plugin["requests"] = _Requests()
        _correct_address(service)
        return service


def _correct_address(service: Any) -> None:
    """Correct the two providers' addresses that Apprise 2.4 has wrong."""
    match getattr(service, "secure_protocol", None):
        case "plivo":  # it never fills in the account
            service.notify_url = service.notify_url.replace("{auth_id}", service.auth_id)
        case "kavenegar":  # the key is a part of this address
            service.notify_url = service.notify_url.replace("http://", "https://")


def _probe(url: str) -> Outcome:
    if (service := _load(url)) is None:
        return _BAD_URL
    # Other URLs may hold a token where the host would be, which must not be looked up.
    if not _OWN_SERVER.match(url) or {"http", "https", "all"} & set(getproxies()):
        return Outcome(Verdict.ACCEPTED, "the URL is well formed; the login was not tried")
    port = service.port or (443 if service.secure else 80)
    try:
        socket.create_connection((service.host.strip("[]"), port), DEADLINE / 3).close()
    except OSError as error:
        return Outcome(Verdict.ROUTE_DOWN, f"cannot connect ({error.strerror or 'timed out'})")
    return Outcome(Verdict.ACCEPTED, "the server takes connections; the login was not tried")


def _notify(url: str, note: Note, judge: Callable[[Outcome, Reply], Outcome]) -> Outcome:
    if (service := _load(url)) is None:
        return _BAD_URL
    # With no target left, Twilio's plug-in texts the sender's own number, and reports success.
    if 0 < len(note.number.lstrip("+")) < _MIN_DIGITS and getattr(service, "targets", None) == []:
        detail = f"Apprise sends to no number of under {_MIN_DIGITS} digits through this provider"
        return Outcome(Verdict.TRY_LATER, detail)
    _clues.fields = note.fields
    # The thread is new, so the clues are all of this attempt.
    if service.notify(body=note.body, title=note.title, body_format="text"):
        outcome = Outcome(Verdict.ACCEPTED, f"accepted by {service.service_name}")
    elif _clues.error:
        return _network_outcome(_clues.error)
    elif (status := _clues.reply.status if _clues.reply else _clues.status) and status >= 300:
        outcome = _status_outcome(status)
    else:
        outcome = Outcome(Verdict.TRY_LATER, f"not accepted by {service.service_name}")
    return judge(outcome, _clues.reply) if _clues.reply else outcome


def _status_outcome(status: int) -> Outcome:
    detail = f"HTTP {status} {responses.get(status, '')}".strip()
    if status in _PROVIDER_FAULTS:
        return Fault(Verdict.ROUTE_DOWN, detail, lasting=status in (401, 402))
    # Providers use 400 for a bad number and for an empty account alike, so none is final.
    return Outcome(Verdict.UNKNOWN if status >= 500 else Verdict.TRY_LATER, detail)


def _network_outcome(error: BaseException) -> Outcome:
    """ROUTE_DOWN only where it is certain that nothing left us."""
    from urllib3.exceptions import ConnectTimeoutError  # also raised for any failure to connect

    cause: BaseException | None = error
    while cause:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return Outcome(Verdict.ROUTE_DOWN, "the server's certificate is not trusted")
        if isinstance(cause, ConnectTimeoutError | ConnectionRefusedError | socket.gaierror):
            return Outcome(Verdict.ROUTE_DOWN, "cannot connect")
        cause = cause.__cause__ or cause.__context__
    return Outcome(Verdict.UNKNOWN, f"no answer to the request ({type(error).__name__})")


def marked(title: str, mode: Mode) -> str:
    """A locked phone shows only the first words."""
    mark = f"{mode.upper()}: "
    return title if mode is Mode.REAL or title.startswith(mark) else mark + title
