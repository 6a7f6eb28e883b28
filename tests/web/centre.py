"""The real engine and its TCP server in this process, on the stubs of a dry run."""

import asyncio
import base64
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from importlib.resources import files

import aiohttp

from relayd import clock
from relayd.config.web import WebSettings
from relayd.engine.dry_run import DryRunStubs
from relayd.engine.loader import Loader
from relayd.engine.running import engine_for
from relayd.journal import arrivals
from relayd.stubs.phones import Phones, Ring
from relayd.web import control, server
from relayd.web.credentials import _scrypt, hash_token
from tests.lab.needs import free_port

EXERCISE = (files("relayd") / "samples" / "watch.txt").read_text()
REAL = EXERCISE.replace("... THIS IS AN EXERCISE ...", "").replace("EXERCISE ", "")

PASSWORD = "a long enough passphrase"
CHEAP_HASH = _scrypt(PASSWORD, 14, 8, 1, "00" * 16)
OPERATORS = [
    {"name": name, "role": role, "password_hash": CHEAP_HASH}
    for name, role in (("ana", "sender"), ("Björn", "sender"), ("wall", "viewer"))
]
TOKENS = [
    {"name": name, "role": role, "token_hash": hash_token(name)}
    for name, role in (("seiscomp", "sender"), ("prometheus", "viewer"))
]

CONFIG = """
recipients = "recipients.csv"
[email]
from = "tsunami@centre.example"
servers = [{ host = "mail.centre.example" }]
[fax]
station_id = "+12025550100"
attempts = 1
servers = [{ host = "fax.centre.example", lines = 4 }]
[gts]
alert_heading = "WEME40 XXXX"
gateways = [{ url = "tcp://gts.centre.example:10040" }]
"""
# Italy is under watch, and its only address is a fax machine that never answers.
ROSTER = """country,institution,email,fax,voice,groups
Belgium,TWC-BE,duty@be.example,,,atlantic
Greece,TWC-GR,duty@gr.example,+1 202 555 0111,,mediterranean
Italy,TWC-IT,,+1 202 555 0112,+1 303 555 0102,mediterranean
"""


async def until(condition):
    async with asyncio.timeout(60):
        while not (value := await condition()):
            await asyncio.sleep(0.05)
    return value


class Client:
    """A browser's or a script's side of the conversation."""

    def __init__(self, session, url, headers):
        self.session, self.url, self.headers = session, url, headers

    async def ask(self, method, path, body=None, headers=None, **more):
        """The response, with its body as `said`."""
        headers = self.headers | (headers or {})
        url = self.url + path.removeprefix("/")
        async with self.session.request(method, url, json=body, headers=headers, **more) as answer:
            is_json = answer.content_type == "application/json"
            answer.said = await (answer.json() if is_json else answer.text())
        return answer

    async def get(self, path, **more):
        return await self.ask("GET", path, **more)

    async def post(self, path, body=None, **more):
        return await self.ask("POST", path, body, **more)

    async def log_in(self, name, password=PASSWORD, **more):
        answer = await self.post("/login", {"name": name, "password": password}, **more)
        if answer.ok:
            self.headers["X-CSRF-Token"] = (await self.get("/console/session")).said["csrf"]
        return answer


def second(name, password=PASSWORD):
    return {"X-Second-Person": base64.b64encode(f"{name}:{password}".encode()).decode()}


class Centre:
    def __init__(self, running, stack):
        self.queue, self.health, self._stack = running.queue, running.health, stack
        self.port, self._task = free_port(), None

    async def serve(self, **web):
        """Starts the server, or restarts it as a reload does."""
        await self.stop()
        settings = WebSettings(**{"operators": OPERATORS, "tokens": TOKENS} | web, port=self.port)
        self.url = settings.url
        self._task = asyncio.create_task(server.run(self.queue, self.health, settings))
        await until(self._answers)

    async def _answers(self):
        assert not self._task.done(), self._task.exception()
        with suppress(OSError):
            (await asyncio.open_connection("127.0.0.1", self.port))[1].close()
            return True

    async def stop(self):
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    def client(self, token=None, **connector):
        session = aiohttp.ClientSession(
            cookie_jar=aiohttp.CookieJar(unsafe=True),
            connector=aiohttp.TCPConnector(force_close=True, **connector),
        )
        self._stack.push_async_callback(session.close)
        return Client(session, self.url, {"Authorization": f"Bearer {token}"} if token else {})

    async def operator(self, name):
        client = self.client()
        assert (await client.log_in(name)).ok
        return client

    async def entries(self):
        return await self.queue.journal.read(lambda tx: tx.entries())

    async def events(self, **only):
        return await self.queue.journal.read(lambda tx: tx.audit(**only))

    async def settled(self):
        async def nothing_open():
            return not await self.queue.journal.read(lambda tx: tx.open_ids())

        await until(nothing_open)

    async def hold(self, id, text, mode="real"):
        about = {"title": text.split("\n")[0], "mode": mode, "reason": "the sender is unknown"}
        one = arrivals.Arrival(
            id, clock.now(), "mail", arrivals.Disposition.HELD, text.encode(), **about
        )
        await self.queue.journal.write(lambda tx: arrivals.save(tx, one))


@asynccontextmanager
async def running(folder, roster=ROSTER, config=CONFIG, phones=None):
    (folder / "relayd.toml").write_text(config)
    (folder / "recipients.csv").write_text(roster)
    phones = phones or Phones({"+12025550112": [Ring.NO_ANSWER]}, call_seconds=0.05)
    async with AsyncExitStack() as stack:
        stubs = DryRunStubs(stack, folder / "state", folder / "out", phones)
        loader = Loader(folder / "relayd.toml", stubs.replace)
        running = await stack.enter_async_context(engine_for(await loader.read(), loader, True))
        await running.start(await stack.enter_async_context(control.serving(running)))
        centre = Centre(running, stack)
        stack.push_async_callback(centre.stop)
        await centre.serve()
        await loader.history.stored(60)
        yield centre
