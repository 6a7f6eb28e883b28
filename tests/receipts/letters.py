"""Invented mail, and a watcher to hand it to."""

import asyncio
from contextlib import asynccontextmanager
from email.utils import make_msgid
from pathlib import Path

from relayd.config.mailbox import MailboxSettings
from relayd.errors import InputError
from relayd.journal.journal import Journal
from relayd.problems import Problems
from relayd.receipts.mailbox import watch
from relayd.sources.mail import reader


def mail(body="Received.", sender="duty@agency.example", subject="Re: a bulletin", **headers):
    headers = {"message_id": make_msgid(domain="agency.example"), **headers}
    lines = [f"{name.replace('_', '-').title()}: {value}" for name, value in headers.items()]
    return "\n".join([f"From: {sender}", f"Subject: {subject}", *lines, "", body, ""]).encode()


async def probe(settings):
    """What `check --probe` finds wrong with a mailbox; None if it is ready."""
    try:
        assert await reader.probe(settings, Path()) == "ready"
    except InputError as error:
        return str(error)
    return None


def report(kind, fields, returned="", **headers):
    body = f"--b\n\nA report.\n--b\nContent-Type: message/{kind}\n\n{fields}\n\n"
    if returned:
        body += f"--b\nContent-Type: text/rfc822-headers\n\n{returned}\n\n"
    content_type = f"multipart/report; report-type={kind}; boundary=b"
    return mail(body + "--b--", content_type=content_type, **headers)


def dsn(envid="", action="failed", to="duty@agency.example", arrival="", **more):
    about = "Reporting-MTA: dns; mx.example\n"
    about += f"Original-Envelope-Id: {envid}\n" * bool(envid)
    about += f"Arrival-Date: {arrival}\n" * bool(arrival)
    fields = f"{about}\nFinal-Recipient: rfc822; {to}\nAction: {action}\nStatus: 5.1.1\n"
    fields += "Diagnostic-Code: smtp; 550 5.1.1 no\n such user"
    return report("delivery-status", fields, sender="MAILER-DAEMON@mx.example", **more)


def mdn(id, what="displayed"):
    fields = f"Original-Message-ID: <{id}@centre.example>\n"
    fields += f"Disposition: automatic-action/MDN-sent-automatically;\n {what}"
    return report("disposition-notification", fields)


def settings_of(stub):
    return MailboxSettings(host="127.0.0.1", port=stub.port, security="none", name="box")


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)


class Watching:
    def __init__(self, folder):
        self.journal, self.problems = Journal(folder), Problems()
        self.letters = []
        self.poison = None  # the handler raises at mail that holds these bytes

    async def handle(self, letter):
        if self.poison and self.poison in letter.raw:
            raise RuntimeError("a fault in the handler")
        self.letters.append(letter)

    async def bodies(self, count):
        await until(lambda: len(self.letters) >= count)
        return [each.raw.partition(b"\r\n\r\n")[2].decode().strip() for each in self.letters]

    async def reached(self, **place):
        """Until the journal has these values for its place in the mailbox."""
        async with asyncio.timeout(60):
            while True:
                mark = await self.journal.read(lambda tx: tx.mark("mailbox:test:box"))
                if mark and place.items() <= mark.items():
                    return
                await asyncio.sleep(0.01)


@asynccontextmanager
async def watching(folder, settings, poison=None):
    made = Watching(folder)
    made.poison = poison
    task = asyncio.create_task(watch(made.journal, made.problems, settings, "test", made.handle))
    try:
        yield made
    finally:
        task.cancel()
        await asyncio.wait([task])
        await made.journal.close()
        if not task.cancelled():
            task.result()
