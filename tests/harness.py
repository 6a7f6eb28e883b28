"""The real dispatcher and journal, on a virtual clock, with scripted routes.

@on_virtual_clock
async def test_something(tmp_path):
    async with rig(tmp_path, contacts, lines=2) as r:
        r.script["+12025550111"] = [BUSY, ACCEPT]
        id = await r.send(bulletin())
        await r.settle()
"""

import asyncio
import functools
import selectors
from collections import Counter
from concurrent.futures import Future
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

from relayd.channels.base import Channel, Outcome, RetryPolicy, Route, Verdict
from relayd.channels.gts.channel import GtsChannel
from relayd.channels.registry import spec_of
from relayd.config.settings import config_class
from relayd.dispatch.queue import Queue
from relayd.dispatch.send.dispatcher import Dispatcher
from relayd.dispatch.setup import Setup
from relayd.dispatch.submission import Submission
from relayd.events.coasts import PointTable
from relayd.journal.journal import Journal
from relayd.roster.model import Contact, Roster
from relayd.status import views
from relayd.status.health import Health

EPOCH = datetime(2030, 3, 10, 14, 30, tzinfo=UTC)
ACCEPT, BUSY, REFUSE = Verdict.ACCEPTED, Verdict.TRY_LATER, Verdict.REFUSED
UNKNOWN, DOWN = Verdict.UNKNOWN, Verdict.ROUTE_DOWN
GATEWAY = "tcp://gts.centre.example:10040"


class Inline:
    """An executor without threads, so that the virtual clock never passes work in progress."""

    def submit(self, function, *args):
        future = Future()
        try:
            future.set_result(function(*args))
        except Exception as error:  # noqa: BLE001 - as an executor does
            future.set_exception(error)
        return future

    def shutdown(self, wait=True):
        pass


class VirtualLoop(asyncio.SelectorEventLoop):
    """Jumps to the next timer instead of waiting for it."""

    def __init__(self):
        self.seconds = 0.0
        loop = self

        class Jumping(selectors.DefaultSelector):
            def select(self, timeout=None):
                assert timeout is not None, "nothing is left that could wake the loop"
                loop.seconds += timeout
                return super().select(0)

        super().__init__(Jumping())

    def time(self):
        return self.seconds

    def run_in_executor(self, executor, function, *args):
        return asyncio.wrap_future(Inline().submit(function, *args))


def run_virtual(coroutine):
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(coroutine)


def on_virtual_clock(test):
    @functools.wraps(test)
    def run(*args, **kwargs):
        return run_virtual(test(*args, **kwargs))

    return run


def seconds():
    return asyncio.get_running_loop().time()


@dataclass
class Call:
    """An attempt, as the far end saw it."""

    channel: str
    route: str
    address: str
    message: object
    job: object
    started: float
    ended: float | None = None
    verdict: Verdict | None = None  # None while it runs, or if it was cut off


class ScriptedRoute(Route):
    def __init__(self, rig, channel, name, slots=1, only=None):
        self.rig, self.channel, self.name, self.slots, self.only = rig, channel, name, slots, only
        self.settings = name
        self.interruptible, self.exclusive = spec_of(channel).calls, channel == "fax"

    def serves(self, address):
        return self.only in (None, address)

    async def send(self, payload, job):
        if self.name in self.rig.down:
            return Outcome(DOWN, "no answer from the route")
        call = Call(self.channel, self.name, job.address, payload, job, seconds())
        self.rig.calls.append(call)
        verdict, duration = self.rig.answer(call)
        try:
            await asyncio.sleep(duration)
        finally:
            call.ended = seconds()
        call.verdict = verdict
        outcome = Outcome(verdict, verdict.value, facts=self.rig.facts.get(job.address, {}))
        return replace(outcome, **self.rig.outcomes.get(job.address, {}))

    async def probe(self):
        down = self.name in self.rig.down
        return Outcome(DOWN, "no answer from the route") if down else Outcome(ACCEPT, "ready")

    async def close(self):
        pass


class ScriptedChannel(Channel):
    def __init__(self, name, routes, retry):
        self.name, self.routes, self.retry = name, routes, retry
        self.failover = not spec_of(name).calls
        self.headings = None

    def render(self, message):
        return message

    def heading(self, bulletin, now):
        return self.headings and self.headings(bulletin, now)

    def preview(self, message):
        return message.bulletin.ascii


class Rig:
    """Routes: `line 1` ..., `smtp 1`, `smtp 2`, `gateway`, `sms`, `pager` and those of `voice`."""

    points = PointTable()

    def __init__(self, folder, contacts, lines, config):
        self.folder, self.contacts, self.lines, self.config = folder, contacts, lines, config
        self.script = {}  # by address: verdicts, or (verdict, seconds); the last repeats
        self.facts = {}  # by address
        self.outcomes = {}  # by address: other fields of its outcomes, such as `at`
        self.down = set()  # names of routes
        self.calls = []
        self.clock_offset = timedelta()
        self._answered = Counter()

    def now(self):
        return EPOCH + timedelta(seconds=seconds()) + self.clock_offset

    def answer(self, call):
        script = self.script.get(call.address, [ACCEPT])
        step = script[min(self._answered[call.address], len(script) - 1)]
        self._answered[call.address] += 1
        usual = {"fax": 40, "voice": 20}.get(call.channel, 0.1)
        return step if isinstance(step, tuple) else (step, usual)

    def setup(self):
        config = config_class().model_validate(
            {
                "state_dir": self.folder,
                "host_name": "test",
                "email": {"from": "tsunami@centre.example", "servers": [{"host": "mail.example"}]},
                "fax": {"servers": [{"host": "fax.example"}]},
                "gts": {
                    "alert_heading": "WEME40 XXXX",
                    "information_heading": "WEME42 XXXX",
                    "gateways": [{"url": GATEWAY}],
                },
                **self.config,
            }
        )
        route = functools.partial(ScriptedRoute, self)
        lines = [route("fax", f"line {n + 1}") for n in range(self.lines)]
        servers = [route("email", f"smtp {n}", slots=4) for n in (1, 2)]
        pause = config.fax.retry_delay
        quick = RetryPolicy(25, 2, 60)
        channels = [
            ScriptedChannel("gts", [route("gts", "gateway", only=GATEWAY)], quick),
            ScriptedChannel("fax", lines, RetryPolicy(3, pause, pause)),
            ScriptedChannel("email", servers, quick),
            ScriptedChannel("sms", [route("sms", "sms", slots=4)], quick),
            ScriptedChannel("pager", [route("pager", "pager")], quick),
        ]
        if voice := config.of(spec_of("voice")):
            exchanges = [route("voice", name, slots=it.lines) for name, it in voice.named.items()]
            rounds = RetryPolicy(voice.rounds, voice.retry_delay, voice.retry_delay)
            channels.append(ScriptedChannel("voice", exchanges, rounds))
            channels[-1].after = voice.after
        if gts := config.gts:
            channels[0].headings = GtsChannel(gts, config.email, None).heading
        channels[1].by_threat = config.fax.order == "threat"
        return Setup(
            config, Roster(tuple(self.contacts)), {c.name: c for c in channels}, points=self.points
        )

    def start(self):
        self.journal = Journal(self.folder)
        self.journal._thread = self.journal._readers = Inline()
        self.queue = Queue(self.journal, self.now, seconds)
        self.dispatcher = Dispatcher(self.queue)
        self.health = Health(self.dispatcher)
        self.problems = self.health.reported
        self.dispatcher.install(self.setup())
        self.task = asyncio.create_task(self.dispatcher.run())

    async def crash(self):
        """As kill -9: the attempts under way are cut off, and nothing more is recorded."""
        self.task.cancel()
        await asyncio.wait([self.task])
        await self.journal.close()
        if not self.task.cancelled():
            self.task.result()

    async def send(self, text, **options):
        accepted = await self.queue.accept(Submission(text.encode(), **options))
        return accepted.entry.id

    async def settle(self):
        """Until no work is left."""
        await asyncio.sleep(0.001)
        while self.queue.open:
            if self.task.done():
                self.task.result()
            await self.queue.changed(60)

    async def event(self, id="last"):
        """As `relayd event --json` shows it."""
        return await self.journal.read(lambda tx: views.event(tx, id, self.queue.setup))

    async def entry(self, id):
        return await self.journal.read(lambda tx: tx.entry(id))

    async def deliveries(self, id):
        """By address."""
        return {d.address: d for d in await self.journal.read(lambda tx: tx.deliveries(id))}

    def received(self, address):
        """The messages that an address got, in order."""
        return [c.message for c in self.calls if c.address == address and c.verdict is ACCEPT]

    def dialled(self, channel="fax"):
        return [call.address for call in self.calls if call.channel == channel]


@asynccontextmanager
async def rig(folder, contacts=(), lines=1, points=None, **config):
    """`config` adds to, or replaces, top-level keys and sections."""
    made = Rig(folder, contacts, lines, config)
    made.points = points or made.points
    made.start()
    try:
        yield made
    finally:
        await made.crash()


def fax(country, number, alternate=False, **more):
    return Contact("fax", f"+120255501{number:02}", country, "NWC", alternate, **more)


def phone(country, number, institution="NWC", **more):
    return Contact("voice", f"+120255501{number:02}", country, institution, **more)


def exchanges(*lines, **keys):
    """A `[voice]` section, with the routes `pbx 1` ... that have so many lines each."""
    login = {"url": "http://pbx.example:8088/ari", "username": "relayd", "password": "secret"}
    listed = [{**login, "name": f"pbx {n}", "lines": count} for n, count in enumerate(lines, 1)]
    return {"exchanges": listed, **keys}


def email(country, name, **more):
    return Contact("email", f"{name}@agency.example", country, "NWC", **more)


def bulletin(
    number=1,
    *,
    kind="",
    watch=("GREECE",),
    advisory=(),
    origin="1420",
    points=(),
    ended=(),
    epicentre="",
):
    """An invented message. `kind` is "EXERCISE" or "COMMUNICATION TEST"; with no `watch` and no
    `advisory` it is for information. `points` are (country, HHMM, level). The
    watch is over for the countries in `ended`."""
    areas = {"WATCH": watch, "ADVISORY": advisory, "INFORMATION": ("NORWAY",)}
    lines = [
        " ".join(f"TSUNAMI {kind} MESSAGE NUMBER {number:03}".split()),
        "NEAM EXAMPLE TSUNAMI SERVICE PROVIDER",
        f"ISSUED AT 14{24 + number}Z 10 MAR 2030",
    ]
    if ended:
        lines += [
            "",
            "... END OF TSUNAMI WATCH ...",
            f"THIS ALERT APPLIES TO {' ... '.join(ended)}",
        ]
    for level, countries in areas.items():
        if countries:
            names = " ... ".join(countries)
            lines += ["", f"... TSUNAMI {level} ...", f"THIS ALERT APPLIES TO {names}"]
    if origin:
        lines += ["", f"ORIGIN TIME - {origin}Z 10 MAR 2030", "MAGNITUDE - 7.1"]
    if epicentre:
        lines.append(f"COORDINATES - {epicentre}")
    lines += ["", "LOCATION, FORECAST POINT COORDINATES, ARRIVAL TIME, ALERT LEVEL"]
    lines += [f"{c} - HARBOUR 36.00N 25.00E {time}Z 10 MAR {level}" for c, time, level in points]
    return "\n".join([*lines, *["", "END OF MESSAGE"] * bool(points)]) + "\n"
