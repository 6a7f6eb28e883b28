"""A centre's Asterisk, run from the files of config/asterisk, with a carrier behind its trunk.

    from tests.lab.asterisk import BUSY, FAX, NEVER_ANSWERS, NO_KEY, Person, exchange

    numbers = {
        "+12025550111": Person(answer_after=2),            # presses 1 when the speech ends
        "+12025550112": [BUSY, Person(press_after=3)],     # the first call, and all later ones
        "+12025550113": NEVER_ANSWERS,                     # or CONGESTION, NO_KEY, FAX
    }                                                      # any other number is unknown
    with exchange(numbers) as lab:
        site = Site(tmp_path, config + lab.voice_table(tmp_path), roster)
        with site.daemon(prefix=lab.prefix):
            site.run("send", "bulletin.txt")               # its control socket is a file
        with lab.inside():                                 # for all that needs the lab's loopback
            site.run("check", "--probe")
        (call,) = lab.telephones["+12025550111"].calls     # .rang .answered .pressed .ended
        call.save(tmp_path / "heard.wav")
        assert lab.dialled().count("+12025550112") == 2
        assert lab.ari("channels") == []

Everything runs in a network namespace of its own, so the ports are always the same, and labs can
run side by side. A stub that relayd must reach has to be started within `lab.inside()`.
`lab.carrier.stop()` makes a dead trunk, and `lab.centre.stop()` a dead exchange.
A sound's URL needs 48 characters: Asterisk cuts its cache file's path to the length of the URL.
`tests/lab/asterisk.sh` fetches Asterisk; until it has, the tests skip.
"""

import base64
import json
import re
import shutil
import subprocess
import urllib.request
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.lab import carrier, needs
from tests.lab.carrier import BUSY, CONGESTION, FAX, NEVER_ANSWERS, NO_KEY, UNKNOWN
from tests.lab.namespace import namespace
from tests.lab.telephones import Person, telephones
from tests.live import wait_for

__all__ = ["BUSY", "CONGESTION", "FAX", "NEVER_ANSWERS", "NO_KEY", "UNKNOWN", "Person", "exchange"]

SHIPPED = Path(__file__).parents[2] / "config" / "asterisk"
URL, USERNAME, PASSWORD = "http://127.0.0.1:8088/ari", "relayd", "ari-password"
ENDPOINT = "PJSIP/{number}@trunk"
VALUES = {  # what an administrator writes into centre.conf
    "remote_hosts": f"{carrier.HOST}:{carrier.PORT}",
    "outbound_auth/username": carrier.USERNAME,
    "outbound_auth/password": carrier.PASSWORD,
    "endpoint/from_domain": carrier.HOST,
    "password": PASSWORD,
    "secret": "FaxPassword1",
}


def unpacked():
    """The folder that asterisk.sh has filled."""
    script = Path(__file__).with_name("asterisk.sh")
    found = subprocess.run([script, "--find"], capture_output=True, text=True, check=False)
    if found.returncode:
        pytest.skip(f"{needs.NO_ASTERISK}: run tests/lab/asterisk.sh")
    return Path(found.stdout.strip())


class Asterisk:
    """One Asterisk process. Its settings in `etc` begin as a copy of the shipped ones."""

    def __init__(self, network, folder, values):
        self._network, self._folder, self._unpacked = network, folder, unpacked()
        self.etc = folder / "etc"
        shutil.copytree(SHIPPED, self.etc)
        text = (self.etc / "centre.conf").read_text()
        for key, value in values.items():
            text, count = re.subn(rf"(?m)^{key} =.*", f"{key} = {value}", text)
            assert count == 1, f"centre.conf has {key} {count} times"
        (self.etc / "centre.conf").write_text(text)

        root = self._unpacked / "root"
        folders = {"etc": self.etc, "data": root / "usr/share/asterisk"}
        folders["mod"] = next(root.glob("usr/lib/*/asterisk/modules"))
        for name in ("varlib", "db", "key", "cache", "spool", "run", "log"):
            folders[name] = folder / name
            folders[name].mkdir()
        (folder / "key/keys").mkdir()
        lines = [f"ast{name}dir = {path}\n" for name, path in folders.items()]
        self.append("asterisk.conf", "[directories]\n" + "".join(lines))
        self._command = [self._unpacked / "asterisk", "-C", self.etc / "asterisk.conf"]

    def append(self, name, text):
        with (self.etc / name).open("a") as file:
            file.write("\n" + text)

    def start(self):
        """Returns once it is ready. It may be started again after `stop`."""
        output = self._folder / "output"
        self.process = self._network.start([*self._command, "-f", "-n"], output)
        wait_for(lambda: self.process.poll() is not None or self._has_booted())
        assert self.process.poll() is None, output.read_text()

    def _has_booted(self):
        with suppress(subprocess.CalledProcessError):
            return "fully booted" in self.ask("core waitfullybooted")

    def stop(self):
        """As in a power cut: it says goodbye to nobody."""
        self.process.kill()
        self.process.wait()

    def ask(self, command):
        """What `asterisk -rx COMMAND` prints."""
        remote = [*self._network.prefix, *self._command, "-rx", command]
        return subprocess.run(remote, capture_output=True, text=True, timeout=30, check=True).stdout

    @property
    def log(self):
        return (self._folder / "log/messages.log").read_text(errors="replace")


class Invite(NamedTuple):
    """A call as it reached the carrier."""

    at: float  # Unix time
    number: str
    caller: str


class Lab:
    url, username, password, endpoint = URL, USERNAME, PASSWORD, ENDPOINT

    def __init__(self, network, folder, phones, centre, far_end):
        self.network, self.folder, self.telephones = network, folder, phones
        self.centre, self.carrier = centre, far_end
        self.prefix, self.inside = network.prefix, network.inside

    def voice_table(self, site_folder, lines=8):
        """The `[[voice.exchanges]]` table for this exchange. Writes its password file too."""
        site_folder.mkdir(parents=True, exist_ok=True)
        (file := site_folder / "ari-password").touch(0o600)
        file.write_text(PASSWORD)
        return (
            f'\n[[voice.exchanges]]\nurl = "{URL}"\nusername = "{USERNAME}"\n'
            f'password_file = "{file}"\nendpoint = "{ENDPOINT}"\nlines = {lines}\n'
        )

    def ari(self, path, method="GET", password=PASSWORD):
        login = base64.b64encode(f"{USERNAME}:{password}".encode()).decode()
        headers = {"Authorization": f"Basic {login}"}
        request = urllib.request.Request(f"{URL}/{path}", headers=headers, method=method)
        without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with self.inside(), without_proxy.open(request, timeout=30) as response:
            return json.loads(response.read() or "null")

    def invites(self):
        """Every call that has reached the carrier with the right login, oldest first."""
        found = re.findall(r"(?m)^\[(.{23})\].*verbose.c: +CALL (\S+) FROM (\S*)", self.carrier.log)
        return [Invite(datetime.fromisoformat(at).timestamp(), *rest) for at, *rest in found]

    def dialled(self):
        return [invite.number for invite in self.invites()]

    def faxes(self, number):
        """The TIFF files that FAX has written for a number. A failed call may leave one too."""
        return sorted((self.folder / "faxes").glob(f"{number}-*.tif"))

    def wait_for_trunk(self):
        wait_for(lambda: self.ari("endpoints/PJSIP/trunk")["state"] == "online")


@contextmanager
def exchange(numbers=None, values=None):
    """Yields a Lab whose trunk is online. `values` replaces some of those in centre.conf."""
    needs.root("Asterisk's lab")
    scripts = {n: its if isinstance(its, list) else [its] for n, its in (numbers or {}).items()}
    people = {n: [each for each in its if isinstance(each, Person)] for n, its in scripts.items()}
    people = {number: its for number, its in people.items() if its}
    with ExitStack() as stack:
        folder = stack.enter_context(needs.open_folder())
        network = stack.enter_context(namespace())
        centre = Asterisk(network, folder / "centre", VALUES | (values or {}))
        far_end = Asterisk(network, folder / "carrier", VALUES)
        phones = stack.enter_context(telephones(network, folder, people))
        (folder / "faxes").mkdir()
        for name, text in carrier.files(scripts, phones, folder / "faxes").items():
            (far_end.etc / name).write_text(text)
        far_end.append("modules.conf", "".join(f"load = {m}.so\n" for m in carrier.MODULES))
        far_end.start()
        centre.start()
        lab = Lab(network, folder, phones, centre, far_end)
        lab.wait_for_trunk()
        yield lab
