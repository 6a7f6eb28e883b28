"""What an officer does beside sending: resend, act on what is outdated, and mend a mistake.

The officer uses the API or the commands. Either may lose its answer to a kill or a hand-over.
"""

import asyncio
import json
import signal
from collections.abc import Awaitable, Callable
from dataclasses import replace
from random import Random
from typing import NamedTuple

from tests.chaos.bulletins import FIRST_STALE, Alert
from tests.chaos.daemon import Life
from tests.chaos.judge_actions import Stale
from tests.chaos.rules import Rule
from tests.chaos.site import Site

MOVED_ON = "has moved on"
MOST_UNDOS = 20  # tries, which is more than a round has blows


class Answer(NamedTuple):
    is_done: bool
    is_stale: bool  # it was refused, because the event has moved on
    text: str


class Api:
    """Each request is repeated until it is answered."""

    def __init__(self, site: Site):
        self._site = site

    async def revision(self, alert: Alert) -> Answer:
        status, event = await self._site.ask(f"bulletins/{alert.id}/event")
        return Answer(status == 200, False, event["revision"] if status == 200 else event)

    async def send(self, alert: Alert, based_on: str) -> Answer:
        return await self._post("bulletins", text=alert.text, groups=["shared"], based_on=based_on)

    async def resend(self, alert: Alert, channels: list[str]) -> Answer:
        body = {"text": alert.text, "groups": ["shared"], "channels": channels, "again": True}
        return await self._post("bulletins", {"Idempotency-Key": f"again {alert.serial}"}, **body)

    async def retry(self, alert: Alert, based_on: str) -> Answer:
        return await self._post(f"bulletins/{alert.id}/retry", based_on=based_on)

    async def acknowledge(self, alert: Alert, country: str, undo: bool = False) -> Answer:
        return await self._post(f"bulletins/{alert.id}/ack", who=country, undo=undo)

    async def _post(self, path: str, headers=None, **body) -> Answer:
        async with asyncio.timeout(self._site.patience):
            status, answer = await self._site.ask(path, json=body, headers=headers)
        return Answer(status < 300, status == 409 and MOVED_ON in answer, f"{status} {answer}")


class Commands:
    """A command that is killed is run again. `run` gives it once it has ended."""

    retry = None  # the command takes no revision

    def __init__(self, site: Site, run: Callable[..., Awaitable[Life]]):
        self._site, self._run = site, run

    async def revision(self, alert: Alert) -> Answer:
        if (life := await self._ended("event", alert.id, "--json")).status:
            return Answer(False, False, life.said)
        return Answer(True, False, json.loads(life.printed())["revision"])

    async def send(self, alert: Alert, based_on: str) -> Answer:
        return await self._send(alert, "--based-on", based_on)

    async def resend(self, alert: Alert, channels: list[str]) -> Answer:
        return await self._send(alert, "--again", *(f"--channel={each}" for each in channels))

    async def acknowledge(self, alert: Alert, country: str, undo: bool = False) -> Answer:
        arguments = "ack", alert.id, country, *(["--undo"] if undo else [])
        life = await self._ended(*arguments)
        return Answer(life.status == 0, False, f"{life.status} {life.said}")

    async def _send(self, alert: Alert, *options: str) -> Answer:
        self._site.write(name := f"other-{alert.serial}.txt", alert.text)
        life = await self._ended("send", str(self._site.folder / name), "--group=shared", *options)
        is_stale = life.status == 2 and MOVED_ON in life.said
        return Answer("Accepted " in life.said, is_stale, f"{life.status} {life.said}")

    async def _ended(self, *arguments: str) -> Life:
        while (life := await self._run(*arguments)).status == -signal.SIGKILL:
            pass
        self._site.tally[f"commands: {arguments[0]}"] += 1
        return life


class Officer:
    """The officer of one round."""

    def __init__(self, site: Site, door: Api | Commands | None = None):
        self._site, self._door = site, door or Api(site)
        self._evidence = site.receivers.evidence.actions
        self._random = Random(site.random.random())  # the alerts draw from the other
        self._seen: dict[int, tuple[Alert, str]] = {}  # by event: a message, and its revision

    async def after(self, alert: Alert):
        """Do some of the following, by chance, once a message is accepted."""
        chance = self._random.random
        if not alert.id:
            return
        if alert.event in self._seen:
            await self.act_on_what_was_seen(alert)
        if chance() < 0.4:
            await self.look(alert)
        if chance() < 0.3:
            await self.mend_a_mistake(alert, self._random.choice(list(alert.states)))

    async def look(self, alert: Alert):
        if (answer := await self._door.revision(alert)).is_done:
            self._seen[alert.event] = alert, answer.text

    async def act_on_what_was_seen(self, since: Alert):
        """Send an end, and ask for a retry, as if the message `since` had not come."""
        seen, revision = self._seen.pop(since.event)
        serial = FIRST_STALE + since.serial
        draft = replace(seen, serial=serial, number=3, story=0, follows=None)
        answers = {"send": await self._door.send(draft, revision)}
        if self._door.retry:
            answers["retry"] = await self._door.retry(seen, revision)
        for action, answer in answers.items():
            if answer.is_done or answer.is_stale:  # or else only the receivers can tell
                self._evidence.stale.append(
                    Stale(action, seen.serial, answer.is_stale, answer.text)
                )

    async def mend_a_mistake(self, alert: Alert, country: str, slowly=False):
        """Record an acknowledgement, and take it back.

        Not where the event has a true one, which a repeated request would take back too. With
        `slowly`, the officer sees the mistake only when it has stopped the calls.
        """
        site, evidence, key = self._site, self._evidence, (alert.serial, country)
        own = (each.serial for each in site.alerts if each.event == alert.event)
        if any((serial, country) in evidence.acknowledged - evidence.undone for serial in own):
            return
        evidence.acknowledged.add(key)
        await self._door.acknowledge(alert, country)
        await asyncio.sleep(self._random.choice([0, 0.05, 0.3]))
        for _ in range(50 if slowly else 0):
            sent = (await site.ask(f"bulletins/{alert.id}"))[1]["deliveries"]
            calls = [d for d in sent if d["channel"] == "voice" and d["country"].upper() == country]
            if not any(each["state"] in ("queued", "sending") for each in calls):
                break
            await asyncio.sleep(0.1)
        # A command whose engine freezes says that it may have acted. If so, the next finds nothing.
        for _ in range(MOST_UNDOS):
            answer = await self._door.acknowledge(alert, country, undo=True)
            if answer.is_done or "no acknowledgement by hand" in answer.text:
                break
            await asyncio.sleep(1)
        else:
            site.breach(Rule.NOT_UNDONE, f"it could not be taken back for {alert}: {answer.text}")
        evidence.undone.add(key)

    async def resend(self, alert: Alert):
        """Send an old message again. All of its event have to be over."""
        channels = sorted({channel for channel, _ in alert.targets} & {"email", "sms", "webhook"})
        self._evidence.resent[alert.serial] = False
        answer = await self._door.resend(alert, channels)
        self._evidence.resent[alert.serial] = answer.is_done
        if not answer.is_done:
            self._site.breach(Rule.LOST, f"a resend of {alert} was refused: {answer.text}")

    async def resend_from_the_round_before(self):
        site = self._site
        before = [each for each in site.alerts if each.round == site.receivers.round - 1]
        old = [
            each
            for each in before
            if any(it.event == each.event and it.number > each.number for it in before)
            if each.follows is None  # by itself, such a text belongs to no event
        ]
        if old:
            await self.resend(self._random.choice(old))
