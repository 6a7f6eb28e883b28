"""Invented CAP alerts, and a web server on loopback to fetch them from."""

import asyncio
import hashlib
from contextlib import asynccontextmanager
from xml.etree.ElementTree import tostring

from aiohttp import web

from relayd.channels.cap.settings import CapSettings
from relayd.channels.cap.writer import write
from relayd.dispatch.accept.prepare import message_of

SENDER = "tsunami@provider.example"
GRADES = {
    "Warning": "Immediate Extreme Likely",
    "Advisory": "Immediate Moderate Likely",
    "Information": "Unknown Minor Unlikely",
    "Cancellation": "Past Unknown Unlikely",
}


def info(kind="Warning", areas=("Greece",), *, event=None, grades=None, category="Geo", more=""):
    urgency, severity, certainty = (grades or GRADES[kind]).split()
    event = event or f"Tsunami {kind}"
    places = "".join(f"<area><areaDesc>{each}</areaDesc></area>" for each in areas)
    return (
        f"<info><category>{category}</category><event>{event}</event><urgency>{urgency}</urgency>"
        f"<severity>{severity}</severity><certainty>{certainty}</certainty>"
        f"<headline>{event} for {' and '.join(areas)}</headline>{more}{places}</info>"
    )


RAIN = info(event="Heavy rain", category="Met")


def alert(id="a1", *infos, kind="Alert", status="Actual", after=(), **more):
    """Sent just before the rig's clock starts. An info of "" leaves it without any."""
    sender, sent = more.get("sender", SENDER), more.get("sent", "2030-03-10T14:25:00-00:00")
    cited = " ".join(f"{SENDER},{each},2030-03-10T14:20:00-00:00" for each in after)
    return (
        f'<alert xmlns="urn:oasis:names:tc:emergency:cap:{more.get("version", "1.2")}">'
        f"<identifier>{id}</identifier><sender>{sender}</sender><sent>{sent}</sent>"
        f"<status>{status}</status><msgType>{kind}</msgType><scope>Public</scope>"
        f"<references>{cited}</references><incidents>{more.get('incident', '')}</incidents>"
        f"{''.join(infos or [info()])}</alert>"
    )


def as_cap(entry, **settings):
    """What relayd's own CAP channel writes for an accepted message."""
    own = CapSettings(sender=SENDER, folder="cap", base_url="https://cap.example/", **settings)
    return tostring(write(message_of(entry), own, "Example centre"), "unicode")


def atom(*entries):
    """Each is a link, or an alert to embed. The oldest first."""
    inner = (
        f"<content>{each}</content>" if each.startswith("<") else f'<link href="{each}"/>'
        for each in reversed(entries)
    )
    listed = "".join(f"<entry><title>Alert</title>{each}</entry>" for each in inner)
    return f'<feed xmlns="http://www.w3.org/2005/Atom">{listed}</feed>'


class Server:
    """`files` by path: a text, bytes, a status, ("redirect", URL), or None to hang."""

    def __init__(self):
        self.files, self.requests, self.url = {}, [], ""

    async def answer(self, request):
        self.requests.append((request.path, request.headers.get("If-None-Match")))
        while (found := self.files.get(request.path, 404)) is None:
            await asyncio.sleep(0.02)
        if isinstance(found, int):
            return web.Response(status=found)
        if isinstance(found, tuple):
            return web.Response(status=302, headers={"Location": found[1]})
        body = found.encode() if isinstance(found, str) else found
        tag = f'"{hashlib.sha256(body).hexdigest()}"'
        if request.headers.get("If-None-Match") == tag:
            return web.Response(status=304)
        return web.Response(body=body, headers={"ETag": tag})

    def asked(self, path):
        return sum(each == path for each, _ in self.requests)


@asynccontextmanager
async def server(tls=None):
    made, app = Server(), web.Application()
    app.router.add_get("/{path:.*}", made.answer)
    runner = web.AppRunner(app, handler_cancellation=True, shutdown_timeout=0.1)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=tls).start()
        made.url = f"http{'s' * bool(tls)}://127.0.0.1:{runner.addresses[0][1]}"
        yield made
    finally:
        await runner.cleanup()
