"""A centre whose recipients fill in a test's questionnaire, as a page or as a spreadsheet."""

import base64
import email
import email.policy
import io
import re
from contextlib import asynccontextmanager
from html import unescape

import openpyxl

from relayd import clock
from tests.web.centre import CONFIG, TOKENS, running

LINKS = {"url": "https://ack.centre.example", "secret": "0123456789abcdef" * 2}
WITH_LINKS = f"""{CONFIG}
[web]
tokens = [{{ name = "seiscomp", token_hash = "{TOKENS[0]["token_hash"]}" }}]
links = {{ url = "{LINKS["url"]}", secret = "{LINKS["secret"]}" }}
"""
ROSTER = """country,institution,contact person,email,fax
Belgium,TWC-BE,Belgian desk,duty@be.example,
Greece,TWC-GR,Greek desk,duty@gr.example,+1 202 555 0111
Italy,TWC-IT,Italian desk,duty@it.example,+1 202 555 0113
Malta,TWC-MT,Maltese desk,duty@mt.example,
"""
_FIELD = re.compile(
    r'<label for="([^"]+)">(.*?)</label>\s*<(?:input [^>]*value="([^"]*)"|textarea[^>]*>([^<]*))'
)


def now():
    return f"{clock.now():%H:%M:%S}"


class Office:
    def __init__(self, centre, folder):
        self.centre, self.folder = centre, folder
        self.script, self.stranger = centre.client("seiscomp"), centre.client()

    async def send(self, path="tests", body=None, **more):
        answer = await self.script.post(f"/api/v1/{path}", body or {}, **more)
        assert answer.ok, answer.said
        await self.centre.settled()
        return answer.said["id"]

    def mails(self, address):
        """Oldest first."""
        files = (self.folder / "out").rglob(f"{address}*.eml")
        raws = [each.read_bytes() for each in sorted(files, key=lambda f: (len(f.name), f.name))]
        return [email.message_from_bytes(raw, policy=email.policy.default) for raw in raws]

    def text(self, address):
        return self.mails(address)[-1].get_body().get_content()

    def link(self, address):
        return re.search(r"/a/\w+", self.text(address))[0]

    def sheets(self, address):
        return [each.get_content() for each in self.mails(address)[-1].iter_attachments()]

    async def page(self, link):
        return (await self.stranger.get(link)).said

    async def fill(self, link, typed, tick=False, opened=None, **button):
        """Open a page, type into the first field with each label, and send it as a browser does."""
        html, typed = opened or await self.page(link), dict(typed)
        data = {"seen": re.search(r'name="seen" value="(\w+)"', html)[1], **button}
        for name, label, *values in _FIELD.findall(html):
            own = next((each for each in typed if label.startswith(each)), None)
            data[name] = typed.pop(own) if own else unescape("".join(values))
        assert not typed
        if tick:
            data[re.search(r'"checkbox" name="([^"]+)"', html)[1]] = "yes"
        return await self.stranger.post(link, data=data)

    async def hand_in(self, id, content, name="answers"):
        body = {"base64": base64.b64encode(content).decode(), "name": name}
        return await self.script.post(f"/api/v1/bulletins/{id}/answers", body)

    async def silent(self):
        return (await self.script.get("/api/v1/tests")).said["last"]["unanswered"]

    async def report(self, id):
        return (await self.script.get(f"/api/v1/bulletins/{id}/report?format=json")).said


@asynccontextmanager
async def office(folder, roster=ROSTER, config=WITH_LINKS):
    async with running(folder, roster, config) as centre:
        if web := centre.queue.setup.config.web:
            await centre.serve(links=web.links)  # a dry run has a secret of its own
        yield Office(centre, folder)


def cells(content):
    sheet = openpyxl.load_workbook(io.BytesIO(content)).active
    return [cell for row in sheet.iter_rows() for cell in row if cell.value]


def words(content):
    return "\n".join(cell.value for cell in cells(content))


def filled(content, typed):
    """Type into the rows that begin with these labels, and save the file with another program."""
    book, out = openpyxl.load_workbook(io.BytesIO(content)), io.BytesIO()
    for label, values in typed.items():
        row = next(r for r in book.active.iter_rows() if (r[0].value or "").startswith(label))
        for cell, value in zip(row[1:], values, strict=False):
            cell.value = value
    book.save(out)
    return out.getvalue()
