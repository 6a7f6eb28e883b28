"""Authentication on TCP: every route takes a login or a token, but for the few named below."""

import asyncio
from ipaddress import IPv4Address, IPv6Address, ip_address
from urllib.parse import quote, urlsplit

from aiohttp import web
from pydantic import Field

from relayd.config.web import Account, WebSettings
from relayd.engine.operations.base import Body
from relayd.journal.journal import Journal
from relayd.web.common import ACTOR, SOURCE, Handler, read_body
from relayd.web.credentials import MAX_PASSWORD, hash_token, same
from relayd.web.listener import Listener
from relayd.web.passwords import Passwords, device_token_for
from relayd.web.sessions import Session, Sessions

routes = web.RouteTableDef()

LINK = "/a/{token}"  # an acknowledgement link, which is its own credential
PUBLIC = ("/login", "/static/{name}", LINK)
BARE_STATUS = ("/healthz", "/readyz")  # anybody may have their status code
READING = ("GET", "HEAD")
BODY_SECONDS = 30
MAX_LOGIN_BYTES = 4096
COOKIE_SECONDS = 366 * 86400  # the daemon, not the browser, ends a session

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
        "media-src data:; connect-src 'self'; form-action 'self'; base-uri 'none'; "
        "frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Auth:
    def __init__(self, journal: Journal, settings: WebSettings, listener: Listener) -> None:
        self.settings, self.listener = settings, listener
        self.sessions = Sessions(journal, settings)
        self.passwords = Passwords(settings)
        self.tokens = {each.token_hash.get_secret_value(): each for each in settings.tokens}
        # Browsers share cookies between ports, and a dry run must not log the live console out.
        self.cookie = f"relayd-{settings.port}"

    def is_proxy(self, address: IPv4Address | IPv6Address | None) -> bool:
        return address is not None and any(address in each for each in self.settings.proxies)

    def address_of(self, request: web.Request) -> str:
        """Only what our own proxies have added to X-Forwarded-For can be believed."""
        address = _ip(request.remote)
        hops = ",".join(request.headers.getall("X-Forwarded-For", ())).split(",")
        while self.is_proxy(address) and hops and (earlier := _ip(hops.pop())):
            address = earlier
        return str(address)

    async def session_of(self, request: web.Request) -> Session | None:
        cookie = request.cookies.get(self.cookie)
        return await self.sessions.find(cookie) if cookie else None


AUTH = web.AppKey("auth", Auth)
SESSION = web.RequestKey("session", Session)  # absent where a token was used


@web.middleware
async def admit(request: web.Request, handler: Handler) -> web.StreamResponse:
    auth, route = request.app[AUTH], route_of(request)
    _check_peer_and_origin(request, auth)
    if route in PUBLIC:
        return await handler(request)
    account = await _identify(request, auth)
    if account is None:
        if route in BARE_STATUS:
            answer = await handler(request)
            return web.Response(status=answer.status, text=f"{answer.reason}\n")
        if request.method == "GET" and "text/html" in request.headers.get("Accept", ""):
            raise web.HTTPSeeOther(f"/login?next={quote(request.raw_path, safe='')}")
        raise web.HTTPUnauthorized(
            text="log in, or send a valid token as `Authorization: Bearer TOKEN`",
            headers={"WWW-Authenticate": "Bearer"},
        )
    auth.listener.trust(request)
    if request.method not in READING:
        if SESSION in request and not same(
            request.headers.get("X-CSRF-Token", ""), request[SESSION].csrf
        ):
            raise web.HTTPForbidden(text="this page belongs to another login; reload it")
        if account.role != "sender" and route != "/logout":
            raise web.HTTPForbidden(text=f"{account.name} is a viewer; this takes the sender role")
        await _receive(request)
    return await handler(request)


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    for name, value in HEADERS.items():
        response.headers.setdefault(name, value)
    response.headers["Server"] = "relayd"
    if ACTOR not in request:  # a stranger's connection is not kept for long anyway
        response.headers["Connection"] = "close"
        response.force_close()


def route_of(request: web.Request) -> str | None:
    resource = request.match_info.route.resource
    return resource.canonical if resource else None


class Login(Body):
    name: str = Field(max_length=200)
    password: str = Field(max_length=MAX_PASSWORD)


@routes.post("/login")
async def log_in(request: web.Request) -> web.Response:
    auth = request.app[AUTH]
    if request.content_type != "application/json":  # which no form on another site can send
        raise web.HTTPUnsupportedMediaType(text="the console needs JavaScript; switch it on")
    if not 0 < (request.content_length or 0) <= MAX_LOGIN_BYTES:
        raise web.HTTPBadRequest(text=f"a login has a stated length, up to {MAX_LOGIN_BYTES} bytes")
    await _receive(request)
    login, address = await read_body(request, Login), auth.address_of(request)
    tokens = (value for key, value in request.cookies.items() if key.startswith(f"{auth.cookie}-"))
    device = next((each for each in tokens if auth.passwords.knows(login.name, each)), None)
    operator = await auth.passwords.check(login.name, login.password, address, device)
    if operator is None:
        raise web.HTTPUnauthorized(text="wrong name or password")
    response = web.json_response({"name": operator.name, "role": operator.role})
    cookie = await auth.sessions.open(operator, address)
    _set_cookie(request, response, auth.cookie, cookie, "/")
    own = f"{auth.cookie}-{hash_token(operator.name)[-8:]}"  # operators share the duty desk
    _set_cookie(request, response, own, device or device_token_for(operator), "/login")
    return response


@routes.post("/logout")
async def log_out(request: web.Request) -> web.Response:
    auth, response = request.app[AUTH], web.json_response({})
    if SESSION in request:
        await auth.sessions.close(request[SESSION])
    response.del_cookie(auth.cookie)
    return response


def _check_peer_and_origin(request: web.Request, auth: Auth) -> None:
    settings, peer = auth.settings, _ip(request.remote)
    if not (settings.cert_file or auth.is_proxy(peer) or (peer and peer.is_loopback)):
        raise web.HTTPForbidden(text="come through the proxy, or add this address to web.proxies")
    if route_of(request) == LINK:  # it uses no cookie, so another site gains nothing by it
        return
    # A name that is not ours may be one that another site has pointed at this machine.
    host = request.headers.get("Host", "")
    name = _host_name(f"//{host}")
    if host and not (name == "localhost" or name in settings.names or _ip(name)):
        raise web.HTTPMisdirectedRequest(text="unknown host name; add it to web.names")
    origin = request.headers.get("Origin")
    if request.method not in READING and origin is not None:
        ours = origin.partition("://")[2] == host or _host_name(origin) in settings.names
        if not ours:
            raise web.HTTPForbidden(
                text="this request comes from another site; if it is yours, add it to web.names"
            )


async def _identify(request: web.Request, auth: Auth) -> Account | None:
    scheme, _, secret = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        if token := auth.tokens.get(hash_token(secret.strip())):
            request[ACTOR], request[SOURCE] = f"{token.name} (token)", "api"
        return token
    if session := await auth.session_of(request):
        request[ACTOR], request[SOURCE] = session.operator.name, "console"
        request[SESSION] = session
    return session.operator if session else None


async def _receive(request: web.Request) -> None:
    if (size := request.content_length or 0) > request.client_max_size:
        raise web.HTTPRequestEntityTooLarge(request.client_max_size, size)
    try:
        async with asyncio.timeout(BODY_SECONDS):
            await request.read()
    except TimeoutError:
        raise web.HTTPRequestTimeout(text=f"the body took over {BODY_SECONDS} s") from None


def _set_cookie(
    request: web.Request, response: web.Response, name: str, value: str, path: str
) -> None:
    secure = request.secure or request.headers.get("Origin", "").startswith("https:")
    response.set_cookie(
        name, value, path=path, max_age=COOKIE_SECONDS, secure=secure, httponly=True, samesite="Lax"
    )


def _host_name(url: str) -> str | None:
    try:
        return urlsplit(url).hostname
    except ValueError:
        return None


def _ip(text: str | None) -> IPv4Address | IPv6Address | None:
    try:
        address = ip_address((text or "").strip())
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address
