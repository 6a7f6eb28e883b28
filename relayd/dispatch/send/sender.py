"""Runs the attempts. Whatever goes wrong in one, it ends as an outcome."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from typing import Any

import structlog

from relayd.bulletin.model import Bulletin, Status
from relayd.bulletin.text import to_ascii
from relayd.channels.base import Channel, Job, Outcome, Verdict
from relayd.dispatch.accept.prepare import covering_of, message_of
from relayd.dispatch.send.attempts import Result
from relayd.dispatch.send.routes import RouteFaultError, RouteState, checked, guarded
from relayd.dispatch.setup import Setup
from relayd.journal.records import Delivery, Entry, changed

log = structlog.get_logger()

ATTEMPT_SECONDS = 2 * 3600  # a backstop: every route has shorter deadlines of its own

# An entry's id, a channel, the covering notes, and for a late copy what is in effect.
_Rendering = tuple[str, Channel[Any], tuple[str, ...], str]


def _render(channel: Channel[Any], entry: Entry, covering: tuple[str, ...]) -> Any:
    message = message_of(entry, covering=covering)
    try:
        return channel.render(message)
    except Exception:  # the bare words must still go out
        log.exception("render_failed", channel=channel.name, bulletin=entry.id)
        words = message.bulletin.ascii
        plain = Bulletin(words, words, to_ascii(entry.title), entry.mode, unsure=True)
        return channel.render(replace(message, bulletin=plain))


def job_for(
    entry: Entry,
    delivery: Delivery,
    attempt: str = "",
    started: datetime | None = None,
    link: str = "",
    batch: int = 1,
) -> Job:
    """Describe an attempt to its route, with only what the recipient may be told."""
    # The most threatened comes first, for a channel that can tell only one level.
    own, *others = sorted(delivery.by_recipient(), key=lambda each: -each.gravity)
    is_told = not (own.assumed or own.other_series)
    return Job(
        delivery.id,
        attempt,
        delivery.address,
        own.country,
        own.institution,
        own.level if is_told else None,
        started,
        status=(not own.other_series and own.status) or Status.IN_EFFECT,
        link=link,
        arrival=own.arrival,
        is_alert=entry.is_alert,
        assumed=bool(own.gravity) and not is_told,
        earlier=tuple(
            Outcome(Verdict(each.outcome), each.detail, each.ended, each.facts)
            for each in delivery.attempts
            if each.outcome
        ),
        recipient=own.recipient,
        batch=batch,
        shared=tuple(job_for(entry, changed(to, shared=()), attempt, started) for to in others),
    )


@dataclass
class _Running:
    state: RouteState
    work: asyncio.Task[Outcome]
    dropped: Outcome | None = None  # how it has ended, once it is told to hang up
    is_resumed: bool = False  # it is not cut off, since it may be hanging up a call itself
    abandoned: bool = False  # it stays on the record as running, for the next engine to resume


class Sender:
    def __init__(
        self,
        ended: Callable[[Result], None],
        now: Callable[[], datetime],
        setup: Callable[[], Setup],
    ) -> None:
        self.running: dict[str, _Running] = {}  # by attempt
        self._ended, self._now, self._setup = ended, now, setup
        self._payloads: dict[_Rendering, asyncio.Task[Any]] = {}

    def start(
        self, state: RouteState, entry: Entry, delivery: Delivery, resume: bool, batch: int
    ) -> None:
        assert delivery.running is not None
        setup = self._setup()
        link = setup.link_in(entry, delivery.id)
        job = job_for(entry, delivery, delivery.running.id, delivery.running.started, link, batch)
        if entry.has_questionnaire:
            job = replace(job, enclose=partial(setup.enclose, setup, entry, delivery))
        if job.attempt in self.running:
            return  # another host gave us up for dead, and has now died itself
        state.running += 1
        work = asyncio.create_task(self._attempt(state, entry, job, resume))
        self.running[job.attempt] = running = _Running(state, work, is_resumed=resume)
        work.add_done_callback(lambda _: self._finish(running, job, delivery, resume))

    def droppable(self) -> set[str]:
        return {
            id
            for id, it in self.running.items()
            if it.state.route.interruptible and not it.is_resumed
        }

    def drop(self, attempt: str, outcome: Outcome) -> None:
        if (running := self.running.get(attempt)) and not running.dropped:
            running.dropped = outcome
            running.work.cancel()

    def keep_only(self, bulletins: set[str]) -> None:
        """Forget what was rendered for entries that have no work left."""
        self._payloads = {key: each for key, each in self._payloads.items() if key[0] in bulletins}

    def abandon(self) -> list[asyncio.Task[Outcome]]:
        """Cut off every attempt without recording its end. Returns their tasks."""
        running, self.running, self._payloads = self.running.values(), {}, {}
        for each in running:
            each.abandoned = True
            each.work.cancel()
        return [each.work for each in running]

    async def _attempt(self, state: RouteState, entry: Entry, job: Job, resume: bool) -> Outcome:
        channel = state.channel
        as_of = entry.additions.get("as_of", "")
        key = entry.id, channel, covering_of(entry, channel.name, job.address), as_of

        async def attempt() -> Outcome:
            if resume:
                return await state.route.resume(job)
            return await state.route.send(await self._payload(key, entry), job)

        try:
            return checked(await guarded(attempt, ATTEMPT_SECONDS))
        except RouteFaultError as fault:
            log.exception("attempt_failed", **state.label(), delivery=job.delivery)
            self._payloads.pop(key, None)
            return Outcome(Verdict.UNKNOWN, f"a fault in relayd ({fault}); see its log")

    def _payload(self, key: _Rendering, entry: Entry) -> asyncio.Future[Any]:
        if key not in self._payloads:
            _, channel, covering, _ = key
            rendering = asyncio.to_thread(_render, channel, entry, covering)
            self._payloads[key] = asyncio.create_task(rendering)
        return asyncio.shield(self._payloads[key])

    def _finish(self, running: _Running, job: Job, told: Delivery, resumed: bool) -> None:
        state = running.state
        state.running -= 1
        if not running.abandoned:
            del self.running[job.attempt]
        if not running.work.cancelled():
            outcome = running.work.result()
        elif running.abandoned:
            return
        elif running.dropped:
            outcome = running.dropped
        else:
            outcome = Outcome(Verdict.UNKNOWN, "a fault in relayd (the route was cancelled)")
        if running.abandoned and outcome.verdict is not Verdict.ACCEPTED:
            return
        state.report(outcome)
        cut_short = resumed and outcome.verdict is Verdict.UNKNOWN
        # A call that was no longer needed must not be the last one, if it is needed again.
        cut_short |= outcome is running.dropped and outcome.verdict is Verdict.TRY_LATER
        policy = None if cut_short else state.channel.retry
        self._ended(Result(job.delivery, job.attempt, outcome, self._now(), policy, told))
