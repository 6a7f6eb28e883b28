"""A warning centre under test: its config, its daemon, its receivers and a duty officer."""

import asyncio
import itertools
import json
import random
import signal
import struct
import time
from collections import Counter
from contextlib import AsyncExitStack, closing, suppress
from pathlib import Path

import aiohttp

from relayd.engine.lock import REPLACED, SOCKET_NAME
from relayd.journal.records import BY_HAND
from relayd.stubs.phones import Ring
from tests.channels.samples import CAP, SECRET, TOPIC
from tests.chaos import speech
from tests.chaos.bulletins import STORIES, UNREADABLE_STORY, Alert
from tests.chaos.daemon import Launcher, Life
from tests.chaos.exchange import Person
from tests.chaos.judge import Judge
from tests.chaos.judge_voice import CALL_SECONDS, RING_SECONDS, TELEPHONES, Ack, Span
from tests.chaos.receivers import DRILL_MAILBOX, MODEM_CLASSES, OFFICER, Receivers
from tests.chaos.rules import Breach, Rule
from tests.chaos.subscribers import SMS_NUMBERS

MAILBOXES = [f"duty@centre-{n}.example" for n in range(3)]
MAIL_COUNTRIES = ("Greece", "Greece", "Italy")  # so each gets every message, even with no fax
SHARED_NUMBERS = ["+12025550111", "+12025550112"]
OWN_NUMBERS = [f"+1202555012{slot}" for slot in range(6)]
PEERS = ("smtp", "hfaxd", *(f"modem {name}" for name in MODEM_CLASSES), "gts", "folder")
PEERS += ("sms", "webhook", "wis2")  # WIS2 brings CAP with it
PEERS += ("voice",)
ENDS = ("delivered", "failed", "superseded", "expired", "cancelled")
PATIENCE = 180  # seconds for a round; relayd's longest deadline that a mishap runs into is 90


class Site:
    def __init__(self, launcher: Launcher, folder: Path, seed: str, peers=PEERS):
        self.folder, self.state, self.peers = folder, folder / "state", peers
        self.random = random.Random(seed)
        self.alerts: list[Alert] = []
        self.receivers = Receivers(folder, self.alerts)
        self.breaches: list[Breach] = []
        self.tally, self.heard = Counter(), Counter()  # `heard` counts the log's events
        self.census = asyncio.Queue()
        self.life: Life | None = None
        self.engine: Life | None = None  # the process that last became the engine
        self.take_overs: list[float] = []  # seconds from a daemon's start or waking until then
        self.plan = {}  # for every process
        self.more_config = ""
        self.gaps = []  # in incoming sequence numbers, as the log reports them
        self.patience = PATIENCE
        self.log_will_do = False  # in place of a record that the journal has lost
        self._launcher, self._stack = launcher, AsyncExitStack()
        self._records, self._logged = {}, {}
        self._lives: list[Life] = []
        self._events = itertools.count()
        self._offset = 0.0

    async def __aenter__(self):
        self.state.mkdir(parents=True)
        await self.receivers.open(self._stack)
        self._log = self._stack.enter_context((self.folder / "daemon.log").open("wb", 0))
        self._clock = self._stack.enter_context((self.folder / "clock").open("wb", 0))
        if "voice" in self.peers:
            speech.install(self.folder / "bin")
            self.plan["programs"] = str(self.folder / "bin")
            self.receivers.evidence.voice.telephones = TELEPHONES
        self.step_clock(0)
        self.configure()
        server = await asyncio.start_unix_server(self._read_log, self.folder / "log", limit=1 << 22)
        self._stack.callback(server.close)
        connector = aiohttp.UnixConnector(str(self.state / SOCKET_NAME))
        self._http = await self._stack.enter_async_context(
            aiohttp.ClientSession("http://relayd", connector=connector)
        )
        return self

    async def __aexit__(self, *_):
        await self.stop()
        for life in self._lives:
            life.signal()
            await life.ended
        await self._stack.aclose()

    def configure(self, variant=0):
        """Each variant differs in the settings of every route."""
        far = self.receivers
        config = ['state_dir = "state"\nrecipients = "recipients.csv"']
        if "smtp" in self.peers:
            config += [
                f'[alarms]\nemails = ["{OFFICER}"]',
                '[email]\nfrom = "tsunami@centre.example"\nretry_delay = 0.1',
                f'[[email.servers]]\nhost = "127.0.0.1"\nport = {far.mail.port}',
                f'security = "none"\nkeep_open = 1\nconnections = {2 + variant}',
            ]
        lines = [
            f'[[fax.modems]]\nname = "{name}"\ndevice = "{device}"\nlock_dir = "."'
            for name, device in far.devices.items()
            if name in self.peers
        ]
        if "hfaxd" in self.peers:
            lines += [f'[[fax.servers]]\nhost = "127.0.0.1"\nport = {far.hfaxd.port}\nlines = 2']
        if lines:
            config += [f'[fax]\nstation_id = "+1202555010{variant}"\nretry_delay = 0.1', *lines]
        gateways = [peer for peer in self.peers if peer in far.gateways]
        if gateways:
            config += ['[gts]\nalert_heading = "WEME40 LTAA"\nretry_delay = 0.2']
        for peer in gateways:
            config += ["[[gts.gateways]]", far.gateways[peer]]
            config += [f"sequence_digits = {(3, 5)[variant % 2]}"]
        self._targets = [("email", each) for each in MAILBOXES if "smtp" in self.peers]
        self._targets += [("fax", each) for each in SHARED_NUMBERS if lines]
        self._targets += [("gts", "socket" if peer == "gts" else "folder") for peer in gateways]
        self._has_fax = bool(lines)
        config += self._configure_subscribers(variant)
        rows = ["country,institution,email,fax,groups,sms,voice"]
        if "voice" in self.peers:
            config += self._configure_voice(variant)
            rows += [f"{to},Phone,,,shared;drills,,{number}" for number, to in TELEPHONES.items()]
            rows += [f"Greece,Drills,{DRILL_MAILBOX},,drills"]
        rows += [f"{country},Phone,,,shared,{number}" for number, country in SMS_NUMBERS.items()]
        rows += [f"{to},Mail {n},{MAILBOXES[n]},,shared" for n, to in enumerate(MAIL_COUNTRIES)]
        rows += [f"Italy,Fax {n},,{each},shared" for n, each in enumerate(SHARED_NUMBERS)]
        rows += [f"Malta,Own {n},,{each},own-{n}" for n, each in enumerate(OWN_NUMBERS)]
        rows += [f"Spain,Other {n},other-{n}@centre.example,," for n in range(variant)]
        self.write("recipients.csv", "\n".join(rows))
        self.write("relayd.toml", "\n".join([*config, self.more_config]))

    def _configure_subscribers(self, variant):
        far, config = self.receivers.subscribers, []
        if "sms" in self.peers:
            url = f"form://127.0.0.1:{far.web_port}/?-to={{number}}&-variant={variant}"
            config += [f'[sms]\nretry_delay = 0.1\nproviders = [{{ url = "{url}" }}]']
            self._targets += [("sms", number) for number in SMS_NUMBERS]
        if "webhook" in self.peers:
            config += [
                f"[webhook]\nretry_delay = 0.1\ntimeout = {15 + variant}\n[[webhook.endpoints]]",
                f'name = "hook"\nurl = "http://127.0.0.1:{far.web_port}/hook"\nsecret = "{SECRET}"',
                'places = ["Italy"]',  # a filter, which a guess must pass
            ]
            self._targets += [("webhook", "hook")]
        if "wis2" in self.peers:
            config += [
                f'{CAP}[wis2]\ntopic = "{TOPIC}"\nmetadata_id = "{variant}"\nretry_delay = 0.1',
                f'brokers = [{{ name = "broker", url = "{far.url}" }}]',
            ]
            self._targets += [("cap", "public folder"), ("wis2", "broker")]
        return config

    def _configure_voice(self, variant):
        config = [
            f"[voice]\nretry_delay = 0.1\nring_seconds = {RING_SECONDS}",
            f"call_seconds = {CALL_SECONDS}",
        ]
        for each in self.receivers.telephones.exchanges:
            config += [
                f'[[voice.exchanges]]\nname = "{each.name}"\nurl = "{each.url}"\nlines = 2',
                f'username = "relayd"\npassword = "{SECRET}"\ncaller_id = "+1202555010{variant}"',
            ]
        return config

    def write(self, name, text):
        (draft := self.folder / "draft").write_text(text + "\n")
        draft.replace(self.folder / name)

    def step_clock(self, seconds):
        self._offset += seconds
        self._clock.seek(0)
        self._clock.write(struct.pack("d", self._offset))

    def breach(self, rule, detail):
        self.breaches.append(Breach(rule, detail))

    async def start(self, **plan) -> Life:
        self.life = life = self._new_life(["run"], plan)
        await life.begin()
        return life

    async def command(self, *arguments, **plan) -> Life:
        life = self._new_life(arguments, plan)
        await life.begin()
        return life

    def _new_life(self, arguments, plan) -> Life:
        number = len(self._lives)
        paths = {"config": "relayd.toml", "log": "log", "clock": "clock", "out": f"out-{number}"}
        plan |= {key: str(self.folder / name) for key, name in paths.items()}
        plan |= {"arguments": arguments, "life": number}
        self._lives.append(life := Life(self._launcher, self.plan | plan))
        return life

    async def outlive(self):
        """Wait for the daemon's end, which must be one that we brought about."""
        life = self.life
        status = await asyncio.shield(life.ended)
        if life is not self.life:
            return
        self.life, killed = None, status == -signal.SIGKILL
        self.receivers.daemon_ended(killed)
        if not (killed or (status == 0 and signal.SIGTERM in life.signals)):
            self.breach(Rule.BROKEN, f"the daemon ended by itself, with status {status}")

    async def stop(self, number=signal.SIGKILL):
        if self.life:
            self.life.signal(number)
            await self.outlive()

    async def until(self, condition, seconds=None) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds or self.patience):
                while not condition():
                    await asyncio.sleep(0.05)
        return bool(condition())

    async def ask(self, path, **post):
        """The API's status and answer, from whichever daemon lives to give one."""
        while True:
            if self.life and self.life.started.is_set():
                with suppress(aiohttp.ClientError, OSError):
                    method = "POST" if post else "GET"
                    async with self._http.request(method, f"/api/v1/{path}", **post) as reply:
                        text = await reply.text()
                        if reply.status != REPLACED:
                            return reply.status, json.loads(text) if reply.ok else text
            if self.life and (self.life.status or 0) > 0:
                raise TimeoutError("the daemon has failed, so no answer will come")
            await asyncio.sleep(0.03)

    def new_round(self, *events) -> list[Alert]:
        """Each event is its messages' numbers, in the order of submission. Events interleave."""
        self.receivers.round += 1
        queues = [(next(self._events), numbers, list(numbers)) for numbers in events]
        alerts = []
        while queues := [each for each in queues if each[2]]:
            event, numbers, left = self.random.choice(queues)
            number, slot = left.pop(0), len(alerts)
            own = [("fax", OWN_NUMBERS[slot])] * self._has_fax
            late = max(numbers[: numbers.index(number) + 1]) > number
            serial, targets = len(self.alerts) + slot, (*self._targets, *own)
            alerts.append(Alert(serial, event, number, self.receivers.round, slot, targets, late))
        busy = {number: [0, 0, 1, 2, 99] for number in OWN_NUMBERS}
        busy |= {number: [0, 0, 1, 3] for number in SHARED_NUMBERS}
        self.receivers.rings = {
            number: [self.random.choice([Ring.BUSY, Ring.NO_ANSWER])] * self.random.choice(times)
            for number, times in busy.items()
        }
        people = [each for each in Person if each is not Person.WAITS]
        self.receivers.telephones.people = {
            number: self.random.choices(people, k=self.random.choice([0, 1, 2, 4, 12]))
            for number in self.receivers.evidence.voice.telephones
        }
        return alerts

    def hard_round(self, *events) -> list[Alert]:
        """As `new_round`, with levels to assume, wording to doubt and texts that name no event.

        The first round opens two events that never end, so two are open at every later blow.
        """
        alerts, firsts = self.new_round(*(events if self.alerts else ([1], [1]))), {}
        for alert in alerts:
            if (first := firsts.setdefault(alert.event, alert)) is alert:
                stories = len(STORIES) if alert.number == 1 else UNREADABLE_STORY
                alert.story = self.random.randrange(stories)
            else:
                alert.story = first.story
                alert.follows = first.serial if self.random.random() < 0.3 else None
        return alerts

    def count_kill(self, *names):
        """Count a kill under these names too. An event is open while it has an alert in effect."""
        accepted = sorted((it for it in self.alerts if it.id), key=lambda each: each.number)
        newest = {each.event: each.states.values() for each in accepted}.values()
        open_events = sum(any(state == "in_effect" for _, state in each) for each in newest)
        self.tally.update(names)
        self.tally["kills with two events open"] += open_events >= 2

    async def submit(self, alert: Alert):
        """Again under the same key for as long as there is no answer, as a client should."""
        body = {"text": alert.text, "groups": ["shared", f"own-{alert.slot}"][: 1 + self._has_fax]}
        if alert.follows is not None:
            body["event"] = self.alerts[alert.follows].id
        key = {"Idempotency-Key": str(alert.serial)}
        self.alerts.append(alert)
        async with asyncio.timeout(self.patience):
            status, answer = await self.ask("bulletins", json=body, headers=key)
        if status < 300:
            alert.id = answer["id"]
        else:
            self.breach(Rule.LOST, f"a real alert was refused: {status} {answer}")

    async def acknowledge(self, alert: Alert, country: str):
        """Record by hand that a country has confirmed, as the officer would."""
        actions, began = self.receivers.evidence.actions, time.monotonic()
        if (alert.serial, country) in actions.undone:
            return
        actions.acknowledged.add((alert.serial, country))
        async with asyncio.timeout(self.patience):
            status, _ = await self.ask(f"bulletins/{alert.id}/ack", json={"who": country})
        if status < 300:
            ack = Ack(alert.serial, country, Span(began, time.monotonic()))
            self.receivers.evidence.voice.acks.append(ack)

    async def settle(self, alerts):
        """Wait until relayd has nothing left to do, then take its word and the receivers'."""
        try:
            async with asyncio.timeout(self.patience):
                waiting = {alert.serial for alert in alerts}
                while waiting:
                    await self._idle()
                    waiting = {n for n in waiting if not await self._is_over(self.alerts[n])}
                    if not waiting:
                        await self._idle()
                        self.receivers.collect()
                        waiting = self.receivers.news & set(range(len(self.alerts)))
                        self.receivers.news.clear()
            for alert in {each.event: each for each in alerts}.values():
                alert.settled = True
        finally:
            self.receivers.disarm()

    async def _idle(self):
        """Cheap to ask, but true too of a daemon that has not yet read its journal."""
        pause = 0.05
        while (await self.ask("status"))[1]["open"]:
            await asyncio.sleep(pause := min(pause * 1.3, 1))

    async def _is_over(self, alert) -> bool:
        if not alert.id:
            return True
        status, answer = await self.ask(f"bulletins/{alert.id}")
        if status != 200:
            self.tally["records not readable"] += 1
            if not self.log_will_do:
                self.breach(Rule.LOST, f"{alert} is not on the record: {status} {answer}")
            return True
        for each in answer["deliveries"]:
            record = {key: each[key] for key in ("state", "possible_duplicate", "detail")}
            record["attempts"] = [attempt["outcome"] for attempt in each["attempts"]]
            record["country"] = each["country"]
            record["by_hand"] = any(ack["how"] == BY_HAND for ack in each["acknowledgements"])
            if each["channel"] == "voice":
                record["ts2"] = each["ts2"]
                record["acknowledged"] = [ack["how"] for ack in each["acknowledgements"]]
            # After repeated kills during one HylaFAX job, relayd may not learn how it ended.
            record["jobs_unheard"] = sum(
                attempt["detail"].endswith("stopped during this attempt")
                for attempt in each["attempts"]
                if each["channel"] == "fax" and not attempt["route"].startswith("modem")
            )
            self._records[alert.serial, (each["channel"], each["address"])] = record
        return all(each["state"] in ENDS for each in answer["deliveries"])

    def judge(self) -> Judge:
        records = dict(self._records)
        for alert in self.alerts if self.log_will_do else ():
            for to in (*alert.targets, *(("voice", number) for number in TELEPHONES)):
                if logged := self._logged.get((alert.id, to)):
                    records[alert.serial, to] = logged
        self.receivers.evidence.voice.journal_is_whole = not self.log_will_do
        return Judge(self.alerts, self.receivers.evidence, records)

    async def _read_log(self, reader, writer):
        """The first line has the number of the process. The file has it before each line."""
        with closing(writer), suppress(ConnectionError):
            if not (number := (await reader.readline()).strip()):
                return
            life = self._lives[int(number)]
            async for line in reader:
                self._log.write(number + b" " + line)
                try:
                    heard = json.loads(line)
                except ValueError:  # words for the officer, or a line that a kill cut short
                    life.said += line.decode(errors="replace")
                else:
                    self._hear(life, heard)
            life.log_read.set()

    def _new_engine(self, life, at):
        if self.engine not in (None, life):
            commands = self.engine.plan["arguments"][0] != "run", life is not self.life
            names = " to a ".join("command" if each else "daemon" for each in commands)
            self.tally.update([f"engines: from a {names}", *["hand-overs"] * any(commands)])
            if any(commands):
                self.receivers.daemon_ended(killed=True)
        if life is self.life and life.due_since:
            self.take_overs.append(at - life.due_since)
        self.engine, life.due_since = life, None
        self.receivers.evidence.voice.engine_began(at, is_gone=life.status is not None)

    def _hear(self, life, line):
        event = line["event"]
        self.heard[event] += 1
        if "exception" in line and not self.log_will_do:
            self.breach(Rule.BROKEN, f"{event}: {line['exception'][-600:]}")
        if event == "started":
            life.started.set()
        elif event == "chaos_engine":
            self._new_engine(life, line["at"])
        elif event == "chaos_commit":
            span = Span(line["began"], line["ended"])
            for id in line["ids"]:
                self.receivers.evidence.voice.commits.setdefault(id, span)
        elif event == "chaos_freeze":
            self.tally[f"freezes {line['moment']} a commit"] += 1
        elif event == "chaos_strike":
            life.struck.set()
            if line["moment"] != "later":
                self.tally.update(f"kills at commits of {each}" for each in line["written"])
        elif event == "standby_taken_in":
            self.receivers.evidence.setbacks[self.receivers.round, "merges"] += 1
        elif event == "relay_sequence_gap":
            self.gaps.append((int(line["after"]), int(line["before"])))
        elif event == "chaos_census":
            self.census.put_nowait(line)
        elif event in ENDS and self.log_will_do:
            record = {"state": event, "possible_duplicate": line["possible_duplicate"]}
            self._logged[line["bulletin"], (line["channel"], line["address"])] = record
