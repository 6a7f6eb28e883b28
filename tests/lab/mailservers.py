"""A private Postfix and Dovecot on loopback. mailservers.sh lists the addresses that they know."""

import asyncio
import os
import subprocess
from contextlib import contextmanager, nullcontext
from email import message_from_bytes, policy
from pathlib import Path

from tests.lab import needs
from tests.lab.tokens import token_server

SCRIPT = Path(__file__).with_suffix(".sh")


class MailServers:
    host = "127.0.0.1"

    def __init__(self, folder, environment, tokens=None):
        self.tokens = tokens
        self.folder = folder
        self._environment = environment

    def start(self):
        """After `stop`, the ports, the certificate and the mail are the same as before."""
        self._run("start")
        env = dict(line.split("=", 1) for line in (self.folder / "env").read_text().splitlines())
        self.smtp_port = int(env["SMTP_PORT"])  # needs no login
        self.submission_port = int(env["SUBMISSION_PORT"])  # STARTTLS and login
        self.smtps_port = int(env["SMTPS_PORT"])  # implicit TLS and login
        self.imap_port = int(env["IMAP_PORT"])
        self.imaps_port = int(env["IMAPS_PORT"])
        self.ca_file = Path(env["CA_FILE"])
        self.password = env["PASSWORD"]
        self.maildirs = Path(env["MAILDIRS"])

    def stop(self):
        self._run("stop")

    def server(self, security="starttls", oauth=False):
        """An `[[email.servers]]` table that reaches this Postfix."""
        if security == "none":
            return {"host": self.host, "port": self.smtp_port, "security": security}
        return {
            "host": self.host,
            "port": self.smtps_port if security == "tls" else self.submission_port,
            "security": security,
            "username": "relayd@example.test",
            **self._secret("relayd", oauth),
            "ca_file": str(self.ca_file),
        }

    def mailbox(self, user, security="tls", oauth=False):
        """A `[[receipts.mailboxes]]` table that reaches this Dovecot."""
        return {
            "host": self.host,
            "port": self.imaps_port if security == "tls" else self.imap_port,
            "security": security,
            "username": f"{user}@example.test",
            **self._secret(user, oauth),
            "ca_file": str(self.ca_file),
        }

    def mail(self, user):
        """What is in the Maildir of "relayd", "alice" or "bob"."""
        folder = self.maildirs / user
        while True:
            try:
                files = sorted([*folder.glob("new/*"), *folder.glob("cur/*")])
                return [message_from_bytes(f.read_bytes(), policy=policy.default) for f in files]
            except FileNotFoundError:  # Dovecot moved it meanwhile
                continue

    async def wait_for_mail(self, user, count=1, containing="", timeout=60):
        """The user's messages that contain a text, once there are at least `count`."""
        async with asyncio.timeout(timeout):
            while len(found := [m for m in self.mail(user) if containing in str(m)]) < count:
                await asyncio.sleep(0.05)
        return found

    def log(self):
        return (self.folder / "postfix.log").read_text()

    def _secret(self, user, oauth):
        return {"oauth": self.tokens.table(user)} if oauth else {"password": self.password}

    def _run(self, command):
        done = subprocess.run(
            ["bash", SCRIPT, command, self.folder],
            env=os.environ | self._environment,
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert done.returncode == 0, done.stderr


@contextmanager
def mailservers(sink_port=None, oauth=False, **main_cf):
    """Running servers. Mail for other domains goes to `sink_port`; keywords go into main.cf.

    `oauth` is True, or the one mechanism to offer: "xoauth2" or "oauthbearer".
    """
    needs.root("Postfix")
    for program in ("postfix", "dovecot", "openssl"):
        needs.program(program)
    environment = {
        "SINK_PORT": str(sink_port or ""),
        "MAIN_CF": "\n".join(f"{key} = {value}" for key, value in main_cf.items()),
    }
    with needs.open_folder() as folder, token_server() if oauth else nullcontext() as tokens:
        if tokens:
            environment["TOKEN_PORT"] = str(tokens.port)
            environment["TOKEN_MECHANISMS"] = "xoauth2 oauthbearer" if oauth is True else oauth
        servers = MailServers(folder, environment, tokens)
        try:
            servers.start()
            yield servers
        finally:
            servers.stop()
