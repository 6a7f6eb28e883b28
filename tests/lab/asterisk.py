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
`lab.fax_lines(8)` starts the centre's softmodems, and gives their `[[fax.modems]]` tables.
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
from tests.lab.carrier import BUSY, CONGESTION, FAX, MACHINE, NEVER_ANSWERS, NO_KEY, UNKNOWN
from tests.lab.namespace import namespace
from tests.lab.telephones import Person, telephones
from tests.live import wait_for

__all__ = ["BUSY", "CONGESTION", "FAX", "MACHINE", "NEVER_ANSWERS", "NO_KEY", "UNKNOWN"]
__all__ += ["Person", "exchange"]

SHIPPED = Path(__file__).parents[2] / "config" / "asterisk"
URL, USERNAME, PASSWORD = "http://127.0.0.1:8088/ari", "relayd", "ari-password"
ENDPOINT = "PJSIP/{number}@trunk"
VALUES = {  # what an administrator writes into centre.conf
    "remote_hosts": f"{carrier.HOST}:{carrier.PORT}",
    "outbound_auth/username": carrier.USERNAME,
    "outbound_auth/password": carrier.PASSWORD,
    "endpoint/from_domain": carrier.HOST,
    "password": PASSWORD,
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
        # Debian's unit gives it real-time priority, which could starve the other tests.
        command = ["nice", "-n", "-10", *self._command, "-f", "-n"]
        self.process = self._network.start(command, output)
        wait_for(lambda: self.process.poll() is not None or self._has_booted())
        assert self.process.poll() is None, output.read_text()

    def _has_booted(self):
        with suppress(subprocess.SubprocessError):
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
        self.modems = folder / "modems"  # their devices and logs
        self.machines = {}
        (self.modems / "settings").mkdir(parents=True)

    def fax_lines(self, count):
        """Starts the lines that the shipped script sets up. Returns their tables for relayd."""
        script = [
            self.centre.etc / "fax-lines.sh",
            str(count),
            self.modems / "settings",
            self.modems,
        ]
        tables = subprocess.run(script, capture_output=True, text=True, check=True).stdout
        self.centre.ask("module reload chan_iax2.so")
        self._start_modems([file.name for file in (self.modems / "settings").glob("ttyIAX*")])
        return re.sub(r"(?m)^device = .*", r'\g<0>\nlock_dir = "."', tables)

    def start_machines(self, ports):
        for number, port in ports.items():
            self.machines[number] = device = self.modems / f"machine{number[1:]}"
            (self.modems / "settings" / device.name).write_text(
                f"device {device}\nowner uucp:uucp\nmode 660\nport {port}\nrefresh 0\n"
                f"server 127.0.0.1:{carrier.IAX_PORT}\ncodec slinear\nnojitterbuffer\n"
            )
        self._start_modems([device.name for device in self.machines.values()])

    def _start_modems(self, names):
        """Runs the commands of the shipped unit. Each line takes 1.5 s to start."""
        needs.program("iaxmodem")
        unit = dict(re.findall(r"(?m)^(\w+)=(.*)", (SHIPPED / "fax-line@.service").read_text()))
        for name in names:
            steps = [  # iaxmodem reads only /etc/iaxmodem, so each gets a mount namespace
                f"mount --bind {self.modems}/settings /etc/iaxmodem",
                unit["ExecStartPre"],
                f"exec nice -n {unit['Nice']} stdbuf -oL {unit['ExecStart'].replace('%i', name)}",
            ]
            command = ["unshare", "--mount", "sh", "-c", " && ".join(steps)]
            self.network.start(command, self.modems / f"{name}.log")
        devices = [self.modems / name for name in names]
        wait_for(lambda: all(map(Path.is_char_device, devices)), 60 + 2 * len(devices))

    def lose_packets(self, share):
        """From now on the trunk loses packets in both directions: SIP, sound and T.38 alike."""
        self.network.lose_packets(share, from_port=5060)  # the softmodems' ports are lower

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

    def call_centre(self, number, application):
        """The carrier calls the centre, and runs a dialplan application once it is answered."""
        channel = f"PJSIP/inward/sip:{number}@127.0.0.1:5060"
        self.carrier.ask(f"channel originate {channel} application {application}")

    def t38_calls(self):
        """How many calls have changed to T.38, by the SIP messages that the carrier logged."""
        agreed = r"(?s)SIP/2.0 200 .*?Call-ID: (\S+).*m=image [1-9]\d* udptl t38"
        messages = self.carrier.log.split("<--- ")
        return len({found[1] for each in messages if (found := re.search(agreed, each))})

    def faxes(self, number):
        """The TIFF files that FAX has written for a number. A failed call may leave one too."""
        return sorted((self.folder / "faxes").glob(f"{number}-*.tif"))

    def wait_for_trunk(self, state="online"):
        """Has the centre ask the carrier now, which it would do within 15 s by itself."""
        self.centre.ask("pjsip qualify trunk")
        wait_for(lambda: self.ari("endpoints/PJSIP/trunk")["state"] == state)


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
        lab.start_machines(carrier.machine_ports(scripts))
        lab.wait_for_trunk()
        yield lab
