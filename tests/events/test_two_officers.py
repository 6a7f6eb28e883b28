"""Two officers work on two earthquakes and a drill in any order, and the receivers are the judge.

The officers use the HTTP routes. The receivers read the text that each real channel would carry,
with the few patterns below and none of relayd's own readers.

The file also runs against release 8825f40, where it has to fail for what the receivers get. So it
uses `revision`, `resends`, `retry_warnings` and `undo` only where the server offers them.
"""

import asyncio
import re
import selectors
from collections import Counter
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import aiohttp
import pytest
from aiohttp import web
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from relayd.channels.email.channel import EmailChannel
from relayd.channels.gts.channel import GtsChannel
from relayd.channels.sms.channel import SmsChannel
from relayd.channels.sms.settings import SmsSettings
from relayd.roster.model import Contact
from relayd.web.common import ACTOR, SOURCE, errors_as_json
from relayd.web.server import api_app
from tests.harness import ACCEPT, BUSY, GATEWAY, REFUSE, VirtualLoop, bulletin, rig

COUNTRIES = ("GREECE", "ITALY", "MALTA")
ROSTER = [
    Contact(channel, address, country.title(), "NWC")
    for n, country in enumerate(COUNTRIES)
    for channel, address in (
        ("email", f"duty@{country.lower()}.example"),
        ("sms", f"+1202555012{n}"),
    )
]
ADDRESSES = {
    name: [each.address for each in ROSTER if each.country.upper() == name] for name in COUNTRIES
} | {"GTS": [GATEWAY]}
FIRST_MESSAGES = {
    "ionian": bulletin(watch=["GREECE"], advisory=["ITALY"], epicentre="37.10 NORTH 20.80 EAST"),
    "sicily": bulletin(
        watch=["ITALY"], advisory=["MALTA"], origin="1405", epicentre="36.90 NORTH 13.00 EAST"
    ),
    "drill": bulletin(
        kind="EXERCISE", watch=["GREECE", "MALTA"], origin="1350", epicentre="35.0 NORTH 27.5 EAST"
    ),
}
ALERTS = ("watch", "advisory")
MOMENT = 1.0137  # seconds; so odd that no retry falls due just as an officer acts


# What a receiver makes of a text: for each country that it names, "watch", "advisory" or None.


def read_bulletin(text):
    said, words = {}, " ".join(text.split())
    banner = (
        r"\.\.\. (END OF )?TSUNAMI (WATCH|ADVISORY|INFORMATION)( ONGOING| CANCELLATION)? \.\.\."
    )
    for end, level, phase, names in re.findall(
        rf"{banner} THIS ALERT APPLIES TO (\w+(?: \.\.\. (?!END |TSUNAMI )\w+)*)", words
    ):
        over = end or phase == " CANCELLATION" or level == "INFORMATION"
        said |= {name: None if over else level.lower() for name in COUNTRIES if name in names}
    return said


def read_email(text):
    """A note above the text overrules it. None if that only says to read another message."""
    body = text.partition("\n\n")[2]
    if body.startswith("NOW: "):
        said = dict.fromkeys(COUNTRIES)
        for part in body.removeprefix("NOW: ").partition(". ")[0].split("; "):
            words, _, names = part.partition(" for ")
            said |= {name: alert_in(words) for name in COUNTRIES if name in names.upper()}
        return said
    if "Read that one to know what is in effect now" in body.partition("\n\n")[0]:
        return None
    return read_bulletin(body)


def read_sms(text, country):
    if "Read the bulletin" in text:
        return None
    if not (own := re.search(r"Your level: ([A-Z ]+)", text)):
        return {}
    if mark := re.search(r"\bNOW ([A-Z ]+):", text):
        assert mark[1] == own[1], f"this SMS contradicts itself: {text}"
    return {country: alert_in(own[1])}


def alert_in(words):
    return words.lower() if words.lower() in ALERTS else None


def in_effect(event):
    """The same, from an event's JSON."""
    found = dict.fromkeys(COUNTRIES)
    for place in event["places"]:
        if place["state"] == "in_effect" and place["level"] in ALERTS:
            found[place["country"].upper()] = place["level"]
    return found


@dataclass
class Sent:
    """A version of a message, as the officers know it."""

    id: str
    story: str  # a key of FIRST_MESSAGES
    body: dict
    first: str  # the id of its first version


@dataclass
class Draft:
    story: str
    action: str
    levels: dict
    about: Sent  # the message that it was drafted from
    reply: dict
    seen: int  # how many messages its event had
    by_last: bool


@dataclass
class Copy:
    entry: str
    text: str
    says: dict | None
    seen: int  # how many messages its event had when it arrived


@dataclass
class Story:
    """What has happened in one event."""

    sent: list = field(default_factory=list)
    inboxes: dict = field(default_factory=dict)  # by address
    acks: dict = field(default_factory=dict)  # by message and country: the status before it
    happenings: int = 0
    shown: dict = field(default_factory=dict)  # its JSON


class SocketLoop(VirtualLoop):
    """Its clock stands still while a socket has data, so a request takes no time."""

    def __init__(self):
        self.seconds = 0.0
        loop = self

        class Jumping(selectors.DefaultSelector):
            def select(self, timeout=None):
                if not (ready := super().select(0)):
                    loop.seconds += timeout
                return ready

        asyncio.SelectorEventLoop.__init__(self, Jumping())


@web.middleware
async def as_officer(request, handler):
    request[ACTOR], request[SOURCE] = request.headers["X-Officer"], "api"
    return await handler(request)


officers = st.sampled_from(["ana", "bo"])
stories = st.sampled_from(["ionian", "ionian", "sicily", "drill"])  # so that one night grows long
countries = st.sampled_from(COUNTRIES)
receivers = st.sampled_from(list(ADDRESSES))
ago = st.sampled_from(range(4))  # which message, counted from the newest
changes = st.dictionaries(countries, st.sampled_from([*ALERTS, "information", "end"]), max_size=2)


class TwoOfficers(RuleBasedStateMachine):
    def __init__(self, tally):
        super().__init__()
        self.tally = tally
        self.stories = {name: Story() for name in FIRST_MESSAGES}
        self.drafts = {}  # by officer
        self.sendings = []  # the id and story of each message and resend
        self.versions = {}  # by the id of each sending
        self.warned = set()  # the sendings that an officer was told would mislead on the GTS
        self.calls_read = 0
        self.runner, self.stack = asyncio.Runner(loop_factory=SocketLoop), AsyncExitStack()
        self.runner.run(self.open())

    async def open(self):
        folder = Path(self.stack.enter_context(TemporaryDirectory()))
        self.rig = await self.stack.enter_async_context(rig(folder, ROSTER))
        app = api_app(self.rig.queue, self.rig.health, errors_as_json, as_officer)
        server = web.AppRunner(app, access_log=None)
        await server.setup()
        self.stack.push_async_callback(server.cleanup)
        await web.UnixSite(server, str(folder / "api")).start()
        session = aiohttp.ClientSession(connector=aiohttp.UnixConnector(str(folder / "api")))
        self.session = await self.stack.enter_async_context(session)

        config = self.rig.queue.setup.config
        self.email = EmailChannel(config.email, "Centre")
        self.gts = GtsChannel(config.gts, config.email, None)
        self.sms = SmsChannel(SmsSettings(providers=[{"url": "json://sms.example/{number}"}]))

    def teardown(self):
        with self.runner:
            self.runner.run(self.stack.aclose())

    def ask(self, path, body=None, officer="ana"):
        async def ask():
            method, url = "GET" if body is None else "POST", f"http://relayd.example/api/v1/{path}"
            headers = {"X-Officer": officer}
            async with self.session.request(method, url, json=body, headers=headers) as answer:
                is_json = answer.content_type == "application/json"
                return answer.status, await (answer.json() if is_json else answer.text())

        status, reply = self.runner.run(ask())
        assert status < 500, reply
        return status, reply

    def look(self):
        for story in self.stories.values():
            _, story.shown = self.ask(f"bulletins/{story.sent[0].id}/event")
            del story.shown["also_open"]  # it is about the other events

    def pick(self, name, ago):
        sent = self.stories[name].sent
        return sent[-1 - ago % len(sent)]

    def remember(self, sent):
        self.stories[sent.story].sent.append(sent)
        self.versions[sent.id] = self.newest = sent

    def is_withdrawn(self, sent):
        messages = self.stories[sent.story].shown["messages"]
        return any(each["withdrawn"] for each in messages if each["id"] == sent.id)

    def pass_time(self, seconds=MOMENT):
        """Let the queue work, and the receivers read what comes."""
        self.runner.run(asyncio.sleep(seconds))
        new, self.calls_read = self.rig.calls[self.calls_read :], len(self.rig.calls)
        for call in new:
            name = dict(self.sendings)[call.message.id]
            story = self.stories[name]
            story.happenings += 1
            if call.verdict is ACCEPT:
                text, says = self.read(call)
                assert ("EXERCISE" in text) == (name == "drill"), text
                if call.channel == "sms" and name != "drill":
                    self.check_all_clear(text, name, call.job.country.upper())
                copy = Copy(call.message.id, text, says, len(story.sent))
                story.inboxes.setdefault(call.address, []).append(copy)
                self.tally[f"late {call.channel}"] += bool(re.search(r"NOW:|NOW [A-Z ]+:", text))
        if new:
            self.look()

    def check_all_clear(self, sms, name, country):
        """An SMS names no earthquake, so its "ended" would be taken for the other one's too."""
        other = self.stories["sicily" if name == "ionian" else "ionian"]
        if other.shown and re.search(r"Your level: \w+ (ENDED|CANCELLED)", sms):
            assert not in_effect(other.shown)[country], f"{country} is still under alert: {sms}"

    def read(self, call):
        if call.channel == "sms":
            text = self.sms.routes[0].note(self.sms.render(call.message), call.job).body
            return text, read_sms(text, call.job.country.upper())
        if call.channel == "email":
            return (text := self.email.preview(call.message)), read_email(text)
        return (text := self.gts.preview(call.message)), read_bulletin(text)

    def act(self, officer, name, path, body):
        """Make a request that is meant for one event, and check what holds for every request."""
        before = {each: story.shown for each, story in self.stories.items()}
        status, reply = self.ask(path, body, officer)
        self.look()
        for other, story in self.stories.items():
            if other != name:
                assert story.shown == before[other], f"an action on {name} changed {other}"
        then, now = before[name], self.stories[name].shown
        self.stories[name].happenings += 1
        if status >= 400:
            assert now == then, "a refusal changed the event"
        elif path == "bulletins" and status == 201:
            self.sendings.append((reply["id"], name))
            self.note_warnings(reply["id"], reply["warnings"])
        assert self.ask("bulletins?limit=1")[1]["bulletins"][0]["id"] == self.sendings[-1][0]
        if "revision" in now:
            has_news = len(now["messages"]) > len(then["messages"])
            assert (now["revision"] != then["revision"]) == has_news
        return status, reply

    def act_without_news(self, officer, name, path, body):
        then = self.stories[name].shown
        status, reply = self.act(officer, name, path, body)
        now = self.stories[name].shown
        assert in_effect(now) == in_effect(then), "it changed what is in effect"
        assert now.get("revision") == then.get("revision")
        return status, reply

    def note_warnings(self, id, warnings):
        if any("GTS has no room for a note" in each for each in warnings):
            self.warned.add(id)

    def set_answer(self, receiver, verdict):
        for address in ADDRESSES[receiver]:
            self.rig.script[address] = [(verdict, 0)]

    @initialize(order=st.permutations(list(FIRST_MESSAGES)), refusing=st.sets(receivers))
    def begin(self, order, refusing):
        for receiver in ADDRESSES:
            self.set_answer(receiver, REFUSE if receiver in refusing else ACCEPT)
        for name in order:
            body = {"text": FIRST_MESSAGES[name]}
            status, reply = self.ask("bulletins", body)
            assert status == 201, reply
            self.remember(Sent(reply["id"], name, body, reply["id"]))
            self.sendings.append((reply["id"], name))
        self.pass_time()
        for receiver in ADDRESSES:
            self.set_answer(receiver, ACCEPT)
        assert len({story.shown["id"] for story in self.stories.values()}) == 3
        self.can_undo = "undo:" in self.ask("openapi.yaml")[1]

    @rule(receiver=receivers, verdict=st.sampled_from([ACCEPT, REFUSE, BUSY]))
    def answer(self, receiver, verdict):
        self.set_answer(receiver, verdict)

    @rule(mended=st.booleans())
    def wait(self, mended):
        for receiver in ADDRESSES if mended else ():
            self.set_answer(receiver, ACCEPT)
        revisions = [story.shown.get("revision") for story in self.stories.values()]
        self.pass_time(61 + MOMENT)
        assert [story.shown.get("revision") for story in self.stories.values()] == revisions

    @rule(officer=officers, name=stories, levels=changes, hold=st.booleans())
    def update(self, officer, name, levels, hold):
        self.draft(officer, self.pick(name, 0), "update", levels, hold)

    @rule(
        officer=officers, name=stories, how=st.sampled_from(["end", "cancel"]), hold=st.booleans()
    )
    def end(self, officer, name, how, hold):
        self.draft(officer, self.pick(name, 0), how, {}, hold)

    @rule(officer=officers, name=stories, ago=ago, levels=changes, hold=st.booleans())
    def correct(self, officer, name, ago, levels, hold):
        self.draft(officer, self.pick(name, ago), "correct", levels, hold)

    @rule(officer=officers, name=stories, ago=ago, hold=st.booleans())
    def retract(self, officer, name, ago, hold):
        self.draft(officer, self.pick(name, ago), "retract", {}, hold)

    @rule(officer=officers, hold=st.booleans())
    def retract_last(self, officer, hold):
        self.draft(officer, None, "retract", {}, hold)

    def draft(self, officer, about, action, levels, hold):
        """Draft from a message, or else from `last`. With `hold`, keep the draft until `send`."""
        path = f"bulletins/{about.id if about else 'last'}/draft"
        status, reply = self.ask(path, {"action": action, "levels": levels}, officer)
        if status != 200:  # such as the end of an alert that a country does not have
            assert status == 400, reply
            return
        by_last = about is None
        about = about or self.versions[reply["send"]["retracts"]]  # as the draft tells the officer
        story = self.stories[about.story]
        assert reply.get("revision") == story.shown.get("revision")
        draft = Draft(about.story, action, levels, about, reply, len(story.sent), by_last)
        if hold:
            self.drafts[officer] = draft
        else:
            self.submit(officer, draft)

    @precondition(lambda self: self.drafts)
    @rule(officer=officers, as_script=st.booleans())
    def send(self, officer, as_script):
        officer = officer if officer in self.drafts else min(self.drafts)
        self.submit(officer, self.drafts.pop(officer), as_script)

    def submit(self, officer, draft, as_script=False):
        story, body = (
            self.stories[draft.story],
            {"text": draft.reply["text"], **draft.reply["send"]},
        )
        is_stale, before = len(story.sent) != draft.seen, in_effect(story.shown)
        # A script gives no revision. It runs the risk of a stale draft, but not that of `last`.
        if (revision := draft.reply.get("revision")) and (is_stale or not as_script):
            body["based_on"] = revision
        last_has_moved = draft.by_last and self.newest is not draft.about
        if draft.by_last:
            body["retracts"] = "last"
        status, reply = self.act(officer, draft.story, "bulletins", body)

        if is_stale and revision:
            assert status == 409 or (status == 400 and last_has_moved), reply
        elif status >= 400:
            assert is_stale or last_has_moved, reply
        elif status == 201 and not reply.get("resends"):
            first = draft.about.first if draft.action == "correct" else reply["id"]
            body = {"text": body["text"], **draft.reply["send"]}
            self.remember(Sent(reply["id"], draft.story, body, first))
            self.check_meaning(draft, before, reply)
            self.tally[draft.action] += 1
        self.pass_time()

    def check_meaning(self, draft, before, reply):
        """The message did what the officer chose, and nothing else."""
        story = self.stories[draft.story]
        after, chosen = in_effect(story.shown), {c: alert_in(to) for c, to in draft.levels.items()}
        assert reply["id"] in [each["id"] for each in story.shown["messages"]]
        if draft.action == "update":
            assert after == before | chosen, (
                f"{before} became {after}, but only {chosen} was chosen"
            )
        elif draft.action in ("end", "cancel"):
            assert not any(after.values()), f"{after} is in effect after the end"
        elif draft.action == "correct":
            assert not self.is_withdrawn(draft.about), "a withdrawn message went out again"
            others = [name for name in COUNTRIES if name not in chosen]
            assert all(after[name] == before[name] for name in others), (before, chosen, after)
        else:
            assert reply["retracts"] == draft.about.id, "another message was withdrawn"
            versions = [each for each in story.sent if each.first == draft.about.first]
            assert all(map(self.is_withdrawn, versions)), "a version of the message still stands"

    def corrections(self):
        newest = (story.sent[-1] for story in self.stories.values() if story.sent)
        return [each for each in newest if "correct" in each.body]

    @precondition(corrections)
    @rule(officer=officers, ago=ago)
    def submit_the_correction_again(self, officer, ago):
        sent = self.corrections()[ago % len(self.corrections())]
        status, _ = self.act(officer, sent.story, "bulletins", sent.body)
        assert status == 200, "the same correction went out twice"

    @rule(officer=officers, name=stories, ago=ago)
    def retry(self, officer, name, ago):
        id = self.pick(name, ago).id
        _, seen = self.ask(f"bulletins/{id}")
        body = {"based_on": seen["revision"]} if "revision" in seen else {}
        status, reply = self.act_without_news(officer, name, f"bulletins/{id}/retry", body)
        assert status == (400 if self.is_withdrawn(self.pick(name, ago)) else 200), reply
        self.note_warnings(id, seen.get("retry_warnings", ()))
        self.pass_time()

    @rule(officer=officers, name=stories, ago=ago, group=countries)
    def resend(self, officer, name, ago, group):
        sent, story = self.pick(name, ago), self.stories[name]
        if self.is_withdrawn(sent):  # to send its text is to issue it anew
            return
        count = len(story.shown["messages"])
        body = {"text": sent.body["text"], "again": True, "groups": [group]}
        status, reply = self.act_without_news(officer, name, "bulletins", body)
        assert status == 201, reply
        self.versions[reply["id"]] = sent
        if "resends" in reply:
            assert len(story.shown["messages"]) == count
        self.tally["resend"] += 1
        self.pass_time()

    @rule(officer=officers, name=stories, ago=ago, country=countries, by_mistake=st.booleans())
    def acknowledge(self, officer, name, ago, country, by_mistake):
        id, story = self.pick(name, ago).id, self.stories[name]
        before = statuses(story)
        status, reply = self.act_without_news(
            officer, name, f"bulletins/{id}/ack", {"who": country}
        )
        assert status == 200, reply
        assert statuses(story) | {country: None} == before | {country: None}
        # A second one for the same message goes with the first, so the status before is not known.
        story.acks[id, country] = (
            (None if (id, country) in story.acks else story.happenings),
            before,
        )
        if by_mistake and self.can_undo:
            self.take_back(officer, name, id, country)

    def acks(self):
        return [(name, *ack) for name, story in self.stories.items() for ack in story.acks]

    @precondition(lambda self: self.acks() and self.can_undo)
    @rule(officer=officers, ago=ago)
    def undo(self, officer, ago):
        self.take_back(officer, *self.acks()[-1 - ago % len(self.acks())])

    def take_back(self, officer, name, id, country):
        story = self.stories[name]
        (happenings, before_ack), before = story.acks.pop((id, country)), statuses(story)
        is_all_as_it_was = happenings == story.happenings
        body = {"who": country, "undo": True}
        status, reply = self.act_without_news(officer, name, f"bulletins/{id}/ack", body)
        assert status == 200, reply
        assert statuses(story) | {country: None} == before | {country: None}
        if is_all_as_it_was:
            assert statuses(story) == before_ack

    @invariant()
    def only_those_who_answered_are_acknowledged(self):
        for story in self.stories.values():
            shown = {name for name, it in statuses(story).items() if it["reach"] == "acknowledged"}
            assert shown <= {country for _, country in story.acks}

    @invariant()
    def what_each_receiver_last_read_is_true(self):
        for name, story in self.stories.items():
            for address, inbox in story.inboxes.items():
                last, truth = inbox[-1], in_effect(story.shown)
                if last.seen < len(story.sent) or last.says is None:
                    continue  # nothing has got through since the newest message
                if address == GATEWAY and last.entry in self.warned:
                    continue
                says = self.belief(story, address) | last.says
                assert says == {country: truth[country] for country in says}, (
                    f"{address} has read {says} of {name}, but {truth} is in effect:\n{last.text}"
                )
                self.tally["judged"] += bool(says)

    def belief(self, story, address):
        """What a receiver goes by that has missed nothing: a country is as it was last named."""
        inbox = story.inboxes[address]
        if {each.id for each in story.sent} - {each.entry for each in inbox}:
            return {}
        own = [name for name in COUNTRIES if address in ADDRESSES[name]]
        believed = dict.fromkeys(own if address.startswith("+") else COUNTRIES)
        for copy in inbox:
            is_void = copy.says is None or (address == GATEWAY and copy.entry in self.warned)
            believed = {} if is_void else believed | copy.says
        return believed


def statuses(story):
    return {each["name"].upper(): each for each in story.shown["recipients"]}


def test_every_action_lands_on_what_was_meant_and_every_receiver_reads_the_truth():
    tally = Counter()
    run_state_machine_as_test(
        lambda: TwoOfficers(tally), settings=settings(max_examples=12, stateful_step_count=25)
    )
    # A night in which every draft was refused, or no text could be read, would pass as well.
    assert {"update", "correct", "retract", "resend", "late email", "judged"} <= set(+tally)


END = ("end", "ana", "ionian", "end", False)
NIGHTS = {
    "last has become another earthquake": [
        ("update", "ana", "ionian", {}, False),
        ("retract_last", "ana", True),
        ("update", "bo", "sicily", {}, False),
        ("send", "ana", True),
    ],
    "an update that was drafted before the end": [
        ("update", "bo", "ionian", {}, True),
        END,
        ("send", "bo", False),
    ],
    "a corrected watch is retracted": [
        ("correct", "ana", "ionian", 0, {"MALTA": "advisory"}, False),
        ("retract", "ana", "ionian", 0, False),
    ],
    "a correction is submitted twice": [
        ("correct", "ana", "ionian", 0, {"MALTA": "advisory"}, False),
        ("submit_the_correction_again", "bo", 0),
    ],
    "the watch is retried after its end": [
        ("answer", "GREECE", REFUSE),
        ("answer", "GTS", REFUSE),
        ("update", "ana", "ionian", {}, False),
        END,
        ("wait", True),
        ("retry", "bo", "ionian", 1),
    ],
    "the watch is corrected after its end": [END, ("correct", "bo", "ionian", 1, {}, False)],
    "the watch is resent after its end": [END, ("resend", "bo", "ionian", 1, "GREECE")],
    "an acknowledgement is undone": [("acknowledge", "ana", "sicily", 0, "ITALY", True)],
    "an end is retried under the other earthquake's watch": [
        ("answer", "GREECE", REFUSE),
        END,
        ("answer", "GREECE", ACCEPT),
        ("update", "bo", "sicily", {"GREECE": "watch"}, False),
        ("retry", "ana", "ionian", 0),
    ],
    "an end waits in the queue until the other earthquake's watch": [
        ("answer", "GREECE", BUSY),
        END,
        ("update", "bo", "sicily", {"GREECE": "watch"}, False),
        ("wait", True),
    ],
    "an update has nothing left to say": [
        ("update", "ana", "ionian", {"GREECE": "end", "ITALY": "information"}, False),
        ("retract", "ana", "ionian", 1, False),
        ("update", "ana", "ionian", {"ITALY": "end"}, False),
    ],
}


@pytest.mark.parametrize("night", NIGHTS)
def test_a_night_that_is_too_rare_to_leave_to_chance(night):
    machine = TwoOfficers(Counter())
    try:
        machine.begin(list(FIRST_MESSAGES), refusing=())
        for name, *arguments in NIGHTS[night]:
            getattr(machine, name)(*arguments)
            machine.what_each_receiver_last_read_is_true()
    finally:
        machine.teardown()
