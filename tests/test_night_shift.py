"""Every command on the two night-shift pages, run as it is printed while two real events are open.

The engine sends to the stubs of a dry run. The officer sits at a terminal, and answers `y`. The
other event always has the newest message, so a command that goes by `last` acts on the wrong one.
"""

import asyncio
import io
import re
import shlex
from contextlib import asynccontextmanager

import pytest
from click.testing import CliRunner
from structlog.testing import capture_logs

from relayd.channels.fax.document import to_tiff
from relayd.cli import relayd
from relayd.daemon.supervisor import Supervisor, wanted
from relayd.stubs.phones import Phones, Ring
from tests import ROOT
from tests.channels.fax.samples import document
from tests.harness import bulletin
from tests.live import SAMPLES
from tests.web.centre import running, until

OURS, OTHER = "36.00N 22.00E", "36.00N 28.00E"
BUSY = "+12025550113"  # a fax of each sample roster, so each event has work that waits
CHANIA = '"Chania harbour office"'


def text(number, place=OURS, **more):
    """A real watch for Greece and Malta. Only the earthquake tells the two events apart."""
    epicentre = f"{place[:5]} NORTH {place[7:12]} EAST"
    origin = {OURS: "1420", OTHER: "1410"}[place]
    levels = {"watch": ("GREECE", "MALTA")} | more
    words = bulletin(number, origin=origin, epicentre=epicentre, **levels).split("LOCATION,")[0]
    return words.replace("2030", "2025")  # `compose` refuses an earthquake of the future


@pytest.fixture(autouse=True)
def no_log():
    """The engine's log would be taken for a command's output."""
    with capture_logs():
        yield


class Keyboard(io.BytesIO):
    def isatty(self):
        return True


class Shift:
    def __init__(self, page, centre, folder, by_rules):
        printed = re.findall(r"`relayd ([^`]+)`", (ROOT / "docs" / page).read_text())
        self.printed, self.tried = {" ".join(each.split()) for each in printed}, set()
        self.centre, self.folder, self.api = centre, folder, centre.client("seiscomp")
        self._audience, self._number, self.id, self.other = {"by_rules": by_rules}, 0, None, None

    async def get(self, path):
        return (await self.api.get(f"/api/v1/{path}")).said

    async def send(self, words, is_brief=False):
        body = {"text": words, **({"channels": ["email"]} if is_brief else self._audience)}
        answer = await self.api.post("/api/v1/bulletins", body)
        assert answer.ok, answer.said
        return answer.said["id"]

    async def other_goes_on(self):
        """Give the other event the newest message."""
        if self.other is None or (await self.get("bulletins/last"))["id"] != self.other:
            self._number += 1
            self.other = await self.send(text(self._number, OTHER), is_brief=self._number > 1)
        await until(self._is_quiet)

    async def _is_quiet(self):
        listed = (await self.get("bulletins"))["bulletins"]
        for each in listed:
            if any(n.get("queued") or n.get("sending") for n in each["counts"].values()):
                for d in (await self.get(f"bulletins/{each['id']}"))["deliveries"]:
                    is_waiting = d["address"] == BUSY
                    if d["state"] == "sending" or (d["state"] == "queued" and not is_waiting):
                        return False
        return True

    async def state(self, id):
        """All that an officer can change of an event."""
        event = await self.get(f"bulletins/{id}/event")
        sent = [await self.get(f"bulletins/{each['id']}") for each in event["messages"][-2:]]
        (calls,) = (await self.get(f"bulletins/{id}/calls"))["events"]
        return {
            "revision": event["revision"],
            "state": event["state"],
            "places": event["places"],
            "messages": [each["id"] for each in event["messages"]],
            "deliveries": [
                (d["id"], "open" if d["state"] in ("queued", "sending") else d["state"])
                for each in sent
                for d in each["deliveries"]
            ],
            "acknowledged": calls["acknowledged"],
            "no_answer": sum(row["no_answer"] for row in calls["calls"]),
        }

    async def type(self, line):
        answers = Keyboard(b"y\n" * 3)
        done = await asyncio.to_thread(CliRunner().invoke, relayd, shlex.split(line), answers)
        assert done.exit_code == 0, (line, done.output, done.exception)
        return done.output

    async def run(self, command, changes=None, text=None, names=OURS, **words):
        """Type a command of the page. It must change that of our event, and none of the other."""
        assert command in self.printed
        self.tried.add(command)
        await self.other_goes_on()
        if text:
            (self.folder / "text.txt").write_text(text)
        words = {"ID": self.id, "FILE": "text.txt"} | words
        line = re.sub(r"\b(ID|FILE|NAME|ARRIVAL)\b", lambda found: words[found[0]], command)
        # The busy fax would keep the command waiting.
        waits = re.match(r"send|retry|retract|compose|held release|assess", command)
        before = await self.state(self.id), await self.state(self.other)
        said = await self.type(f"{line} --no-wait" if waits else line)
        ours, other = await self.state(self.id), await self.state(self.other)
        assert other == before[1], command
        if changes:
            assert ours[changes] != before[0][changes], (command, said)
        else:
            assert ours["revision"] == before[0]["revision"], command
        if names:
            assert names in said, (command, said)
        if "[y/N]" in said:
            assert OTHER not in re.findall(r"(?m)^[A-Z ]+ \| REAL.*", said)[0], (command, said)
        return said

    async def alarms(self):
        """Return our event's alarms, and those of the other."""
        found = (await self.get("alarms"))["alarms"]
        events = [(await self.state(id))["messages"] for id in (self.id, self.other)]
        return [[each for each in found if each["bulletin"] in ids] for ids in events]


@asynccontextmanager
async def shift(page, folder, monkeypatch, config, roster):
    """Both events are open. An email to Greece was suspended, so each has a delivery to retry."""
    monkeypatch.chdir(folder)
    monkeypatch.setattr("signal.signal", lambda *_: None)  # commands run in a thread, for speed
    monkeypatch.setenv("RELAYD_CONFIG", str(folder / "relayd.toml"))
    monkeypatch.setattr("relayd.alarms.service.TICK_SECONDS", 0.1)
    monkeypatch.setattr("relayd.channels.fax._REAL_CALL_SECONDS", 0.01)  # so the delay is not cut
    config = config.replace("retry_delay = 20", "").replace("[fax]", "[fax]\nretry_delay = 600")
    async with running(folder, roster, config, Phones({BUSY: [Ring.BUSY]}, 0.01)) as centre:
        services = Supervisor(centre.health.reported)  # the alarms and the relay's sources
        await services.apply(wanted(centre.queue.setup.config, centre.queue, centre.health))
        s = Shift(page, centre, folder, by_rules="[relay]" in config)
        address = re.search(r"Greece,[^,]*,(\S+?@[^,]+)", roster)[1]
        await s.type(f"roster suspend {address} --why full --yes")
        s.id = await s.send(text(1))
        await s.other_goes_on()
        await s.type(f"roster restore {address}")
        try:
            yield s
        finally:
            await services.apply({})
    assert s.printed == s.tried


async def look_ring_and_retry(s, who):
    """The commands that both pages have."""
    for command in ("status", "calls"):
        said = await s.run(command)
        assert s.id in said and s.other in said and OTHER in said
    assert s.other not in await s.run("status ID", names=s.id)
    assert "longitude 28" not in await s.run("event ID", names="longitude 22")
    await s.run("retry ID", "deliveries", names=s.id)

    async def both_have_an_alarm():
        return all(found := await s.alarms()) and found

    name = (await until(both_have_an_alarm))[0][0]["name"]
    for command, key in (("silence NAME --for 30", "silenced_until"), ("take NAME", "taken_by")):
        await s.run(command, NAME=name, names=None)
        ours, other = await s.alarms()
        assert [each["name"] for each in (*ours, *other) if each[key]] == [name]

    await s.run("cancel ID", "deliveries")
    await s.run(f"ack ID {who} --no-answer", "no_answer")
    await s.run(f"ack ID {who}", "acknowledged")
    await s.run(f"ack ID {who} --undo", "acknowledged")

    again = f"send FILE --again --group {who} --channel email --channel fax"
    await s.run(again, text=text(1))
    resent = next(each for each in (await s.get("bulletins"))["bulletins"] if each.get("resends"))
    assert resent["resends"] == s.id
    deliveries = (await s.get(f"bulletins/{resent['id']}"))["deliveries"]
    assert {each["channel"] for each in deliveries} == {"email", "fax"}
    assert all(who.strip('"') in (each["country"], each["institution"]) for each in deliveries)


async def retract(s):
    await s.run("retract ID --send", "messages")
    assert (await s.get(f"bulletins/{s.id}"))["withdrawn_by"]


async def report(s):
    await s.run("report ID --event --out ID.html", names=None)
    written = (s.folder / f"{s.id}.html").read_text()
    assert s.id in written and s.other not in written


async def our_newest(s):
    return (await s.state(s.id))["messages"][-1]


async def test_the_page_of_a_provider(tmp_path, monkeypatch):
    config = (SAMPLES / "relayd.toml").read_text()
    roster = (SAMPLES / "recipients.csv").read_text() + "Malta,Mayor,,,,,,+1 202 555 0156,\n"
    async with shift("night-shift.md", tmp_path, monkeypatch, config, roster) as s:
        await look_ring_and_retry(s, "Greece")
        await s.run("send FILE --correct ID", "messages", text(1, advisory=("ITALY",)))
        await s.run("send FILE --amend ID", "messages", text(1, advisory=("FRANCE",)))
        await s.run("send FILE", "messages", text(2))
        await s.run("send FILE --mode real", "messages", text(3, kind="EXERCISE"))
        s.id = await our_newest(s)
        await s.run("assess ID --level Greece=end", "places")
        await retract(s)
        await s.run("compose --event ID --phase end --send", "state")
        await report(s)


async def test_the_page_of_a_national_centre(tmp_path, monkeypatch):
    config = (SAMPLES / "national-relay.toml").read_text().replace('"national-', '"')
    roster = (SAMPLES / "national-recipients.csv").read_text()
    roster += "Greece,Mayor,,,+12025550171,operations,\n"
    (tmp_path / "points.csv").write_text((SAMPLES / "national-points.csv").read_text())
    async with shift("night-shift-national.md", tmp_path, monkeypatch, config, roster) as s:
        for sender in ("+12025550150", "+12025550199"):
            draft = tmp_path / "out/relay/fax" / f"{sender}.tmp"
            draft.write_bytes(to_tiff(document().pages(None)))
            draft.rename(draft.with_suffix(".tif"))
        await look_ring_and_retry(s, CHANIA)
        await s.run("send FILE --by-rules", "messages", text(2))
        await s.run("send FILE --by-rules --mode real", "messages", text(3, kind="EXERCISE"))

        for id, words in (("a1", text(4)), ("a2", text(5)), ("b1", text(30, OTHER))):
            await s.centre.hold(id, words)
        assert "b1" in await s.run("held", names="a1")
        await s.run("held show ARRIVAL", ARRIVAL="a1", names="22.00 EAST")
        await s.run("held release ARRIVAL", "messages", ARRIVAL="a1")
        await s.run("held discard ARRIVAL", ARRIVAL="a2", names="Discarded: 1")
        held = {each["id"] for each in (await s.get("held"))["held"]}
        assert held & {"a1", "a2", "b1"} == {"b1"}

        s.id = await our_newest(s)
        await s.run("assess ID --level Greece=advisory", "places")
        await retract(s)

        async def faxes():
            found = (await s.get("arrivals"))["arrivals"]
            ids = [each["id"] for each in found if each["kind"] == "fax"]
            return ids if ids[1:] else None

        one, two = await until(faxes)
        await s.run("held show ARRIVAL --pdf ARRIVAL.pdf", ARRIVAL=one, names=one)
        assert (tmp_path / f"{one}.pdf").read_bytes().startswith(b"%PDF")
        new = "held release ARRIVAL --level Rhodes=watch --wave Rhodes=14:50"
        await s.run(new, ARRIVAL=one, names=None)
        assert len((await s.get("calls"))["events"]) == 3
        await s.run("held release ARRIVAL --event ID --level Rhodes=watch", "places", ARRIVAL=two)
        s.id = await our_newest(s)
        await s.run("assess ID --level all=end", "state")
        await report(s)
