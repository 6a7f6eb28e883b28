"""A provider's night through the real commands, with a daemon and receivers on loopback."""

import email
import email.policy
import os
import pty
import subprocess
from contextlib import contextmanager

from tests.live import RELAYD, Site

ROSTER = """country,institution,email,voice
Greece,NWC,gr@agency.example,+12025550151
Cyprus,CPD,cy@agency.example,+12025550152
Italy,CAT,it@agency.example,+12025550153
"""


class Night(Site):
    def __init__(self, folder, far, roster=ROSTER, more=""):
        super().__init__(folder, far.config() + more, roster)
        self.far = far

    def send(self, text, *arguments, **options):
        return self.json("send", "-", *arguments, input=text, **options)

    def refused(self, text, *arguments):
        """What the error says. Nothing was accepted."""
        before = self.json("status")["bulletins"]
        said = self.run("send", "-", *arguments, input=text, status=2).stderr
        assert self.json("status")["bulletins"] == before
        return said

    def alerted(self, id):
        places = (p for p in self.json("event", id)["places"] if p["state"] == "in_effect")
        return {each["country"] for each in places if each["level"] != "information"}

    def mails(self, address):
        sent = (each for each in list(self.far.smtp.received) if each.recipient == address)
        return [
            email.message_from_bytes(each.content, policy=email.policy.default) for each in sent
        ]

    @contextmanager
    def terminal(self, *arguments):
        """A command whose standard input is a terminal."""
        keyboard, screen = pty.openpty()
        with subprocess.Popen(
            [*RELAYD, *arguments],
            cwd=self.folder,
            env=self.env,
            stdin=screen,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        ) as process:
            try:
                yield Conversation(process, keyboard)
            finally:
                process.kill()
                os.close(keyboard), os.close(screen)


class Conversation:
    def __init__(self, process, keyboard):
        self._process, self._keyboard = process, keyboard

    def question(self):
        """All that is shown up to the next question."""
        shown = b""
        while not shown.endswith(b"[y/N]:"):
            more = os.read(self._process.stderr.fileno(), 1)
            assert more, f"it ended without a question: {shown.decode()}"
            shown += more
        return shown.decode().strip()

    def answer(self, word):
        os.write(self._keyboard, f"{word}\n".encode())

    def status(self):
        self._process.communicate(timeout=120)
        return self._process.returncode
