"""A private PostgreSQL server."""

import itertools
import os
import shutil
import signal
import socket
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psycopg
import pytest

from tests.lab import needs
from tests.live import wait_for


class Server:
    def __init__(self, folder, binaries, listen, prefix):
        self.folder, self.port = folder, needs.free_port()
        self._binaries, self._listen = binaries, listen
        # PostgreSQL refuses to run as root.
        as_user = ["setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups"]
        self._prefix = [*prefix, *(as_user if os.geteuid() == 0 else [])]
        self._names = itertools.count()

    def run(self, program, *arguments):
        command = [*self._prefix, self._binaries / program, *arguments]
        subprocess.run(command, check=True, capture_output=True, cwd=self.folder)

    def start(self):
        options = f"-p {self.port} -k {self.folder} -h {self._listen}"
        self.run("pg_ctl", "-D", "data", "-l", "log", "-o", options, "-w", "start")

    def stop(self):
        self.run("pg_ctl", "-D", "data", "-m", "immediate", "-w", "stop")

    @contextmanager
    def frozen(self):
        """Stops this server's processes, and lets them go on afterwards."""
        main = int((self.folder / "data/postmaster.pid").read_text().split()[0])
        with ExitStack() as thaw:

            def freeze(pid):
                os.kill(pid, signal.SIGSTOP)
                thaw.callback(os.kill, pid, signal.SIGCONT)

            # Once the parent stands still it starts and reaps no child, so the list stays true.
            # The thaw runs backwards, and so wakes it last.
            freeze(main)
            wait_for(lambda: "State:\tT" in Path(f"/proc/{main}/status").read_text())
            found = subprocess.run(["pgrep", "-P", str(main)], capture_output=True, text=True)
            for child in found.stdout.split():
                freeze(int(child))
            yield

    def ask(self, query, database="postgres"):
        """The rows that a statement gives, from outside relayd."""
        where = {"host": str(self.folder), "port": self.port, "dbname": database}
        with psycopg.connect(**where, user="relayd", autocommit=True) as connection:
            cursor = connection.execute(query)
            return cursor.fetchall() if cursor.description else []

    @contextmanager
    def standby(self):
        """A streaming replica of this server."""
        with _server(self._binaries, "127.0.0.1", ()) as copy:
            source = ("-h", self.folder, "-p", str(self.port), "-U", "relayd")
            copy.run("pg_basebackup", *source, "-D", "data", "-R", "-c", "fast", "--no-sync")
            copy.start()
            yield copy

    @contextmanager
    def pgbouncer(self, mode):
        """Yields the port of a pooler before this server."""
        program, port = needs.program("pgbouncer"), needs.free_port()
        (self.folder / "users").write_text('"relayd" ""\n')
        (self.folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={self.port}\n[pgbouncer]\n"
            f"listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            f"auth_type = trust\nauth_file = users\npool_mode = {mode}\n"
        )
        command = [*self._prefix, program, "-q", "pgbouncer.ini"]
        with subprocess.Popen(command, cwd=self.folder) as pooler:
            try:
                wait_for(lambda: _listens(port))
                yield port
            finally:
                pooler.kill()

    def database(self, host="127.0.0.1"):
        """The URL of a new, empty database."""
        name = f"journal{next(self._names)}"
        self.run("createdb", "-h", self.folder, "-p", str(self.port), "-U", "relayd", name)
        return f"postgresql://relayd:hush-hush@{host}:{self.port}/{name}"


@contextmanager
def postgresql(listen="127.0.0.1", prefix=()):
    """`prefix` is a command that runs the server elsewhere, such as in a network namespace."""
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [shutil.which("initdb")]
    if not found[-1]:
        pytest.skip("PostgreSQL is not installed")
    with _server(Path(found[-1]).parent, listen, prefix) as server:
        server.run("initdb", "-D", "data", "-U", "relayd", "-A", "trust", "-E", "UTF8", "--no-sync")
        with (server.folder / "data/pg_hba.conf").open("a") as rules:
            rules.write("host all all samenet trust\n")
        server.start()
        yield server


@contextmanager
def _server(binaries, listen, prefix):
    with needs.open_folder() as folder:
        if os.geteuid() == 0:
            shutil.chown(folder, "nobody")
        server = Server(folder, binaries, listen, prefix)
        try:
            yield server
        finally:
            if (folder / "data/postmaster.pid").exists():
                server.stop()


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
