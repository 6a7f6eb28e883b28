"""A private OpenDKIM on loopback as a filter for Postfix. Its keys come from a file."""

import socket
import subprocess
import time
from contextlib import contextmanager

from tests.lab import needs

AUTHSERV_ID = "mx.example.test"
INSIDE = "127.0.0.2"  # mail from this address is signed, and all other mail is verified


@contextmanager
def opendkim(domain):
    """Gives the lines for Postfix's main.cf."""
    program, port = needs.program("opendkim"), needs.free_port()
    with needs.open_folder() as folder:
        generate = [needs.program("opendkim-genkey"), "-D", folder, "-d", domain, "-s", "lab"]
        subprocess.run(generate, check=True)
        record = "".join((folder / "lab.txt").read_text().split('"')[1::2])
        (folder / "keys").write_text(f"lab._domainkey.{domain} {record}\n")
        (folder / "conf").write_text(
            f"Mode sv\nSocket inet:{port}@127.0.0.1\nAuthservID {AUTHSERV_ID}\n"
            f"AlwaysAddARHeader yes\nTestDNSData file:{folder}/keys\nBackground no\n"
            f"Domain {domain}\nSelector lab\nKeyFile {folder}/lab.private\nRequireSafeKeys no\n"
            f"InternalHosts {INSIDE}\n"
        )
        with subprocess.Popen([program, "-x", folder / "conf"]) as process:
            try:
                _wait_for(process, port)
                yield {"smtpd_milters": f"inet:127.0.0.1:{port}"}
            finally:
                process.kill()  # it takes five seconds to notice a gentler signal


def _wait_for(process, port):
    while process.poll() is None:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.05)
    raise AssertionError("OpenDKIM did not start")
