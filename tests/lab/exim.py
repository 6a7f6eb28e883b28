"""A private Exim on loopback, with its default limits. exim.sh fetches it.

It delivers into one folder, and has no queue runner: what it does not pass on at once stays.
Mail for refuse.test is refused. Mail for the domains under remote.test goes to `remote_port`.
"""

import os
import signal
import socket
import subprocess
from contextlib import contextmanager, suppress
from email import message_from_bytes, policy
from pathlib import Path

import pytest

from tests.lab import needs
from tests.live import wait_for

PROGRAM = Path(os.environ.get("RELAYD_LAB_EXIM", "/tmp/lab/exim"), "usr/sbin/exim4")
USER = 64_998  # Debian's build wants an account, which exists only in its own mount namespace
CONFIG = """\
primary_hostname = exim.example.test
local_interfaces = 127.0.0.1
daemon_smtp_ports = {port}
spool_directory = {folder}/spool
log_file_path = {folder}/spool/%s.log
pid_file_path = {folder}/spool/pid
deliver_drop_privilege
keep_environment =
tls_advertise_hosts =
acl_smtp_rcpt = recipient
{options}

begin acl
recipient:
  deny domains = refuse.test
       message = no such user
  accept

begin routers
remote:
  driver = manualroute
  domains = *.remote.test
  route_list = * 127.0.0.1
  self = send
  transport = smtp
local:
  driver = accept
  transport = maildir

begin transports
smtp:
  driver = smtp
  port = {remote_port}
  allow_localhost
  no_multi_domain
maildir:
  driver = appendfile
  maildir_format
  directory = {folder}/mail
  envelope_to_add
"""


class Exim:
    def __init__(self, folder, port):
        self._folder, self.port = folder, port

    def mail(self):
        """What it has delivered. Each mail names its recipient in Envelope-to."""
        files = sorted(self._folder.glob("mail/new/*"))
        return [message_from_bytes(each.read_bytes(), policy=policy.default) for each in files]

    def count(self):
        return len(list(self._folder.glob("mail/new/*")))

    def log(self):
        return "".join(each.read_text() for each in self._folder.glob("spool/*.log"))

    def greets(self):
        """Whether it has room for another client."""
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port), 10) as link:
            return link.recv(100).startswith(b"220")
        return False


@contextmanager
def exim(options="", remote_port=9):
    """A running Exim. `options` are more lines for the main part of its configuration."""
    needs.root("Exim")
    if not (PROGRAM.exists() and PROGRAM.stat().st_uid == 0):
        pytest.skip("Exim is not fetched; run tests/lab/exim.sh")
    unshare = needs.program("unshare")
    with needs.open_folder() as folder:
        server = Exim(folder, needs.free_port())
        values = {"port": server.port, "remote_port": remote_port, "options": options}
        (folder / "exim.conf").write_text(CONFIG.format(folder=folder, **values))
        for name in ("spool", "mail"):
            (folder / name).mkdir()
            os.chown(folder / name, USER, USER)
        accounts = {"passwd": f"{USER}:{USER}::/:/bin/false", "group": f"{USER}:"}
        script = ""
        for name, fields in accounts.items():
            known = Path("/etc", name).read_text()
            (folder / name).write_text(f"Debian-exim:x:{fields}\n{known}")
            script += f"mount --bind {folder}/{name} /etc/{name} && "
        script += f"exec {PROGRAM} -C {folder}/exim.conf -bdf"
        process = subprocess.Popen([unshare, "--mount", "sh", "-c", script], start_new_session=True)
        try:
            wait_for(lambda: process.poll() is not None or server.greets())
            assert process.poll() is None, server.log()
            yield server
        finally:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
