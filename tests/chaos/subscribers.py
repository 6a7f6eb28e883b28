"""The receivers of SMS, webhooks, WIS2 and CAP. There relayd says by itself what is in effect."""

import json
import re
from pathlib import Path
from xml.etree.ElementTree import fromstring

from aiohttp import web

from relayd.channels.wis2.stubs import BrokerStub
from tests.chaos.bulletins import UNREADABLE_STORY, serial_in
from tests.chaos.judge import Claim

SMS_NUMBERS = {"+12025550131": "GREECE", "+12025550132": "ITALY"}
UNSPECIFIED_ERROR = 0x80  # in a PUBACK


class Subscribers(BrokerStub):
    def __init__(self, receivers, public: Path):
        super().__init__()
        self.faults = {"sms": [], "webhook": [], "wis2": []}  # "defer" or "drop"
        self._receivers, self._public, self._seen = receivers, public, set()

    async def __aenter__(self):
        app = web.Application()
        app.add_routes([web.post("/", self._sms), web.post("/hook", self._webhook)])
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0).start()
        self.web_port = self._runner.addresses[0][1]
        return await super().__aenter__()

    async def __aexit__(self, *_):
        await self._runner.cleanup()
        await super().__aexit__()

    def _fault(self, peer):
        return self.faults[peer].pop(0) if self.faults[peer] else None

    def _keep(self, to, serial, states, notes):
        if not self._receivers.got(*to, serial, notes, SMS_NUMBERS.get(to[1], "")):
            return
        late = "LATE COPY" in notes or "is not the newest message" in notes
        self._receivers.evidence.claims += [Claim(serial, to, *each, late) for each in states]

    async def _respond(self, request, peer, take):
        if (fault := self._fault(peer)) == "defer":
            return web.Response(status=503)
        try:
            await request.read()
        except ConnectionError:  # a kill
            return web.Response(status=400)
        await take()
        if fault and request.transport:
            request.transport.abort()
        return web.Response(status=202)

    async def _sms(self, request):
        async def take():
            text, digits = (await request.post())["message"], re.sub(r"\D", "", request.query["to"])
            own = re.search(r"Your level: (\w+) ?(ENDED|CANCELLED)?", text)
            state = (own[1].lower(), (own[2] or "in_effect").lower()) if own else (None, None)
            serial, number = self._serial_in(text), f"+{digits}"
            claims = [] if "STILL STAND" in text else [(SMS_NUMBERS[number], *state)]
            self._keep(("sms", number), serial, claims, text)

        return await self._respond(request, "sms", take)

    def _serial_in(self, sms: str) -> int:
        if found := re.search(r"REF (\d+)", sms):
            return int(found[1])
        number = int(re.search(r"NUMBER (\d+)", sms)[1])
        doubtful = (it for it in self._receivers.alerts[::-1] if it.story == UNREADABLE_STORY)
        return next(each.serial for each in doubtful if each.printed_number == number)

    async def _webhook(self, request):
        async def take():
            data = (await request.json())["data"]
            countries = (each for each in data["places"] if not each["point"])
            states = [(each["country"], each["level"], each["state"]) for each in countries]
            serial = serial_in(data["text"].encode())
            self._receivers.evidence.actions.events[serial].add(data["event"])
            self._keep(("webhook", "hook"), serial, states, " ".join(data["notes"]))

        return await self._respond(request, "webhook", take)

    async def take(self, topic, payload):
        """The file has to be in place when its notification comes."""
        if (fault := self._fault("wis2")) == "defer":
            return UNSPECIFIED_ERROR
        name = json.loads(payload)["links"][0]["href"].rpartition("/")[2]
        self._keep(("wis2", "broker"), *_read_cap(self._public / name))
        return None if fault else 0

    def collect(self):
        """Files have no order. One that is written again is the same file, and no second copy."""
        for path in self._public.glob("*.xml"):
            serial, states, note = _read_cap(path)
            self._receivers.evidence.ids[serial].add(path.stem)
            if serial not in self._seen:
                self._seen.add(serial)
                self._keep(("cap", "public folder"), serial, states, note)
            path.unlink()


def _read_cap(path):
    content, states = path.read_bytes(), []
    for info in fromstring(content).iterfind("{*}info"):
        said = {each[0].text: each[1].text for each in info.iterfind("{*}parameter")}
        is_over = info.findtext("{*}urgency") == "Past"
        state = said["AlertStatus"] if is_over == (said["AlertStatus"] != "in_effect") else None
        areas = (each.text for each in info.iterfind("{*}area/{*}areaDesc"))
        countries = (each for each in areas if each in SMS_NUMBERS.values())
        states += [(each, said.get("AlertLevel"), state) for each in countries]
    return serial_in(content), states, fromstring(content).findtext("{*}note", "")
