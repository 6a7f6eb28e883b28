"""`make systemd-test`: relayd under a booted systemd, installed as docs/deployment.md says."""

import argparse
import json
import os
import random
import shutil
import statistics
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

from relayd.channels.fax.stubs.modem import Behaviour, modem_stub
from relayd.journal import schema
from tests.faulty.smtp import Fault
from tests.harness import bulletin
from tests.journal.test_formats import holds
from tests.live import wait_for
from tests.peers import peers
from tests.systemd import image
from tests.systemd.guest import MODEM, PEERS, SECONDS, Guest

EMAILS, FAXES = 12, 2
DELIVERIES = EMAILS + FAXES + 1
LONGER_WATCHDOG = "/etc/systemd/system/relayd.service.d/longer.conf"
ROWS = [
    f"Agency {n},a{n}@agency.example,{f'+120255501{n:02}' if n < FAXES else ''}"
    for n in range(EMAILS)
]
# The stubs ask for no password, so the secret is that of the console's one token.
CONFIG = """
state_dir = "/var/lib/relayd"
recipients = "recipients.csv"
[email]
from = "tsunami@agency.example"
servers = [{{ host = "{peers}", port = {smtp}, security = "none", connections = 2, timeout = 60 }}]
[fax]
retry_delay = 1
modems = [{{ device = "{modem}" }}]
[gts]
alert_heading = "WEME40 ZZZZ"
gateways = [{{ url = "tcp://{peers}:{gts}" }}]
[web]
tokens = [{{ name = "monitor", token_hash_file = "$CREDENTIALS_DIRECTORY/relayd_token" }}]
"""


class Trial:
    def __init__(self, guest, far):
        self.guest, self.far, self.number = guest, far, 0
        self.before = Counter()

    def officer(self, command, status=0):
        return self.guest.run(f"runuser -u officer -- {command}", status)

    def service(self, name):
        return self.guest.run(f"systemctl show relayd --value -p {name}")

    def wait_until_ready(self):
        self.guest.run("until systemctl -q is-active relayd; do sleep 1; done")

    def plug(self):
        """Class 2 leaves T.30's timing to the modem; an emulated processor could not keep it."""
        stub = modem_stub(self.far.out / "fax", self.far.phones, Behaviour(classes="0,2"))
        self.guest.plug(self.far.enter(stub))

    def received(self):
        """The copies that each address has had."""
        faxes = (file.stem.split("-")[0][-2:] for file in self.far.out.glob("fax/*.tif"))
        return self.far.mails() + Counter(faxes) + Counter(gts=len(self.far.gts.messages))

    def copies(self):
        return self.received() - self.before

    def draft(self):
        """Each is a new event, so that none replaces another."""
        self.number, self.before = self.number + 1, self.received()
        self.guest.write("/srv/bulletin.txt", bulletin(number=self.number))
        return "relayd send /srv/bulletin.txt --new-event --yes"

    def leave_in_flight(self):
        """Send a bulletin of which half the mails get no answer from the server. Returns its id."""
        stalled = [f"a{n}@agency.example" for n in range(EMAILS // 2, EMAILS)]
        self.far.smtp.faults += [Fault("RCPT", "stall", address) for address in stalled]
        id = self.officer(self.draft() + " --no-wait 2>/dev/null").strip()
        wait_for(lambda: self.copies()["gts"], SECONDS)
        return id

    def let_the_mail_through(self):
        self.far.smtp.faults.clear()
        self.far.loop.call_soon_threadsafe(self.far.smtp.hang_up)

    def mails_of(self, number):
        mark = f"NUMBER {number:03}".encode()
        return Counter(m.recipient for m in list(self.far.smtp.received) if mark in m.content)

    def judge(self, *earlier):
        """Everyone has the last bulletin, and those with the `earlier` ids.

        Returns the second copies, all of which are marked.
        """
        ids, marked = [*earlier, "last"], set()
        for number, id in enumerate(ids, self.number - len(earlier)):
            for each in self.wait_until_delivered(id, number):
                keys = {"gts": "gts", "fax": each["address"][-2:]}
                if each["possible_duplicate"]:
                    marked.add(keys.get(each["channel"], each["address"]))
            assert len(self.mails_of(number)) == EMAILS
        wait_for(lambda: sum(n >= len(ids) for n in self.copies().values()) == DELIVERIES, SECONDS)
        for key, count in self.copies().items():
            assert count == len(ids) or key in marked, key
        return self.copies().total() - DELIVERIES * len(ids)

    def wait_until_delivered(self, id, number):
        deadline = time.monotonic() + SECONDS
        wait_for(lambda: len(self.copies()) == DELIVERIES, SECONDS)
        while True:
            record = json.loads(self.officer(f"relayd status {id} --json 2>/dev/null"))
            states = Counter(each["state"] for each in record["deliveries"])
            if f"NUMBER {number:03}" in record["title"] and states == {"delivered": DELIVERIES}:
                return record["deliveries"]
            assert time.monotonic() < deadline, record

    def install(self):
        guest, (first, second) = self.guest, image.manual_steps()[:2]
        guest.power_on()
        guest.wait_until_booted()
        guest.run("useradd officer\n" + first[-1])
        assert "placeholders" in guest.run("relayd check")
        ports = {"smtp": self.far.smtp.port, "gts": self.far.gts.port}
        guest.write("/etc/relayd/relayd.toml", CONFIG.format(peers=PEERS, modem=MODEM, **ports))
        self.roster(ROWS)
        guest.write("/etc/relayd/credentials/token", "sha256:" + "0" * 64)
        for line in second:  # the probe finds no modem yet
            guest.run(line.replace("NAME", "officer"), 1 if "--probe" in line else 0)
        assert "problem" not in self.officer("relayd status")

    def roster(self, rows):
        self.guest.write("/etc/relayd/recipients.csv", "\n".join(["institution,email,fax", *rows]))

    def modem_plugged_in_late(self):
        self.officer(self.draft() + " --no-wait")
        wait_for(lambda: len(self.copies()) == DELIVERIES - FAXES, SECONDS)
        self.plug()
        assert self.judge() == 0

    def modem_plugged_in_again(self):
        self.guest.unplug()
        self.guest.run(f"while [ -e {MODEM} ]; do sleep 0.2; done")
        self.plug()
        self.officer(self.draft() + " --no-wait")
        assert (self.judge(), self.service("NRestarts")) == (0, "0")
        return self.guest.run(f"readlink -f {MODEM}")

    def reloads(self):
        self.guest.run("cp /etc/relayd/relayd.toml /root; echo '[[' >> /etc/relayd/relayd.toml")
        self.guest.run("systemctl reload relayd", status=1)
        self.guest.run("systemctl restart relayd")
        assert "last good config" in self.officer(self.draft() + " --no-wait")
        assert self.judge() == 0
        self.guest.run("cat /root/relayd.toml > /etc/relayd/relayd.toml")
        self.roster(ROWS[:3])
        self.guest.run("systemctl reload relayd")
        assert "a11@agency.example" in self.officer("relayd status")
        self.roster(ROWS)
        self.guest.run("systemctl reload relayd")
        assert "problem: " not in self.officer("relayd status")

    def freeze(self):
        """Returns the daemon's process id."""
        self.guest.run(f"kill -STOP {(pid := self.service('MainPID'))}")
        return pid

    def wait_for_watchdog(self, pid, kills):
        self.guest.run(f"while [ -e /proc/{pid} ]; do sleep 1; done")
        self.wait_until_ready()
        assert self.guest.run("journalctl -u relayd -o cat").count("result 'watchdog'") >= kills

    def watchdog_kill(self):
        """With the unit's own limit, which may end while the command is still at work."""
        send, pid = self.draft(), self.freeze()
        self.officer(send, status=None)
        self.wait_for_watchdog(pid, 1)
        return f"{self.judge()} second copies"

    def frozen_daemon(self):
        """With a longer limit, so that even an emulated command has sent before it ends."""
        self.guest.run(f"mkdir -p {Path(LONGER_WATCHDOG).parent}")
        self.guest.write(LONGER_WATCHDOG, "[Service]\nWatchdogSec=150")
        self.guest.run("systemctl daemon-reload; systemctl restart relayd")
        in_flight, before, pid = self.leave_in_flight(), self.before, self.freeze()
        unsent = EMAILS - len(self.mails_of(self.number))
        self.let_the_mail_through()
        self.guest.run(f"runuser -u officer -- {self.draft()} </dev/null >/srv/told 2>&1 &")
        wait_for(
            lambda: len(self.mails_of(self.number)) == EMAILS and self.copies()["gts"], SECONDS
        )
        assert "(stopped)" in self.guest.run(f"cat /proc/{pid}/status")
        self.guest.run(f"rm {LONGER_WATCHDOG}")
        self.wait_for_watchdog(pid, 2)
        self.guest.run("systemctl daemon-reload")
        self.before = before
        repeats = self.judge(in_flight)
        assert "sends by itself" in self.guest.run("cat /srv/told")
        return f"{unsent} mails were unsent at the freeze, {repeats} second copies"

    def upgrade(self):
        """Go back to the earlier release with an empty journal, and upgrade in mid-send."""
        guest = self.guest
        guest.run("systemctl stop relayd; rm -r /opt/relayd /var/lib/relayd/*")
        guest.run("mv /opt/earlier /opt/relayd; /opt/relayd/bin/relayd install")
        guest.run("systemctl start relayd")
        finished = self.officer(self.draft() + " --no-wait 2>/dev/null").strip()
        assert (self.judge(), self.journal_format()) == (0, "2")
        record = json.loads(self.officer(f"relayd status {finished} --json"))
        in_flight, before = self.leave_in_flight(), self.before
        guest.run("relayd journal backup /root/backup.db")
        guest.run("\n".join(["cd /root", *image.manual_steps()[0]]))
        guest.run("systemctl restart relayd")
        unsent = EMAILS - len(self.mails_of(self.number))
        assert unsent, "the send was over before the upgrade"
        self.let_the_mail_through()
        wait_for(lambda: self.journal_format() == schema.VERSION, SECONDS)
        self.officer(self.draft() + " --no-wait")
        self.before = before
        repeats = self.judge(in_flight)
        assert holds(json.loads(self.officer(f"relayd status {finished} --json")), record)
        assert "problem: " not in self.officer("relayd status")
        return f"{unsent} mails were unsent at the restart, {repeats} second copies"

    def journal_format(self):
        journal = "sqlite3.connect('/var/lib/relayd/journal.db')"
        row = f"{journal}.execute('SELECT * FROM alembic_version').fetchone()"
        return self.officer(f'python3 -c "import sqlite3; print(*{row})"')

    def send_while_stopped(self):
        self.guest.run("systemctl stop relayd")
        self.officer(self.draft())
        self.guest.run("systemctl start relayd")
        assert self.judge() == 0
        assert "problem: " not in self.officer("relayd status")

    def start_without_credentials(self):
        self.guest.run("mv /etc/relayd/credentials /root; systemctl restart relayd")
        assert "goes on without web" in self.officer("relayd status")
        self.guest.run("mv /root/credentials /etc/relayd")

    def reboot(self):
        self.guest.start("systemctl reboot")
        self.guest.wait_until_booted()
        self.wait_until_ready()
        self.officer(self.draft() + " --no-wait")
        assert self.judge() == 0

    def power_cut(self, after):
        """Once that many addresses have the bulletin. Returns the seconds to ready, and repeats."""
        self.guest.start(f"runuser -u officer -- {self.draft()} --no-wait")
        wait_for(lambda: len(self.copies()) >= after, SECONDS)
        self.guest.cut_power()
        missing, began = DELIVERIES - len(self.copies()), time.monotonic()
        assert missing, "the send was over before the cut"
        self.guest.power_on()
        self.plug()
        self.guest.wait_until_booted()
        self.wait_until_ready()
        return time.monotonic() - began, missing, self.judge()


def run(trial, cuts, seed):
    for step in (
        trial.install,
        trial.modem_plugged_in_late,
        trial.modem_plugged_in_again,
        trial.reloads,
        trial.watchdog_kill,
        trial.frozen_daemon,
        trial.send_while_stopped,
        trial.start_without_credentials,
        trial.upgrade,
        trial.reboot,
    ):
        began = time.monotonic()
        note = step() or ""
        name = step.__name__.replace("_", " ")
        print(f"{name}: passed in {time.monotonic() - began:.0f} s {note}", flush=True)
    chance, results = random.Random(seed), []
    for number in range(1, cuts + 1):
        results.append(result := trial.power_cut(chance.randint(1, DELIVERIES - 1)))
        line = "power cut {}: ready after {:.0f} s, {} were unsent, {} second copies"
        print(line.format(number, *result), flush=True)
    seconds, missing, repeats = zip(*results, strict=True)
    print(
        f"{cuts} power cuts, {cuts * DELIVERIES} deliveries, {sum(missing)} unsent at the cut: "
        f"none lost, {sum(repeats)} second copies, all marked. "
        f"Median from power on to ready: {statistics.median(seconds):.0f} s"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=image.ROOT / "build/systemd-test")
    parser.add_argument("--cuts", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if os.geteuid() or not all(map(shutil.which, ("qemu-system-x86_64", "debootstrap"))):
        sys.exit("This takes root, and Debian's packages qemu-system-x86 and debootstrap.")
    parts = image.build(options.folder.absolute())
    with tempfile.TemporaryDirectory() as folder, peers(Path(folder), call_seconds=1) as far:
        guest = Guest(Path(folder), *parts, [far.smtp.port, far.gts.port])
        try:
            run(Trial(guest, far), options.cuts, options.seed)
        except AssertionError:
            with suppress(AssertionError, OSError, ValueError):
                print(guest.run("journalctl -u relayd -o cat -n 60"), file=sys.stderr)
            raise
        finally:
            guest.cut_power()


if __name__ == "__main__":
    main()
