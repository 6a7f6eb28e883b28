"""What a person sees in a terminal of 80 columns and 24 lines."""

import json
import os
import pty
import re
import subprocess
import termios
from contextlib import suppress

from tests.live import RELAYD, SAMPLES, Site

LINES, COLUMNS = 24, 80


def screen(site, *arguments):
    """Run a command in a terminal, and return what is in view above the next prompt."""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (LINES, COLUMNS))
    env = {key: value for key, value in site.env.items() if key not in ("LINES", "COLUMNS")}
    ends = {"stdin": theirs, "stdout": theirs, "stderr": theirs}
    raw = b""
    with subprocess.Popen([*RELAYD, *arguments], cwd=site.folder, env=env, **ends):
        os.close(theirs)
        with suppress(OSError):  # this is how a terminal reports its end
            while more := os.read(ours, 65536):
                raw += more
    os.close(ours)
    lines = re.sub(r"\x1b\[[\d;]*m", "", raw.decode()).splitlines()
    rows = [line[at : at + COLUMNS] for line in lines for at in range(0, len(line) or 1, COLUMNS)]
    return "\n".join(rows[1 - LINES :])


def test_preview_ends_with_its_warnings_and_its_summary(tmp_path):
    roster = (SAMPLES / "recipients.csv").read_text()
    for n, country in enumerate(("France", "Greece", "Italy", "Spain") * 10):
        roster += f"{country},Port {n},port{n}@ports.example,,,,,,\n"
    site = Site(tmp_path, roster=roster + "#Italy,Old,old@ports.example,,,,,,\n")
    site.write("long.txt", (SAMPLES / "watch.txt").read_text() + "MORE WORDS.\n" * 300)
    seen = screen(site, "preview", "long.txt", "--pdf", "fax.pdf")
    for words in (
        "Wrote fax.pdf",
        "starts with #",
        "warning: these places are threatened, but are not in the roster",
        "NEW MESSAGE | EXERCISE | M 7.3, IONIAN SEA",
        "watch: GREECE, ITALY, ALBANIA",
        "47 by email",
        f"There are {seen.count('warning: ')} warnings",
    ):
        assert words in seen, seen
    for_a_script = site.run("preview", "long.txt", "--json")
    assert json.loads(for_a_script.stdout)["mode"] == "exercise"
    assert "starts with #" in for_a_script.stderr


def test_an_id_stays_on_one_line_so_that_it_can_be_copied(tmp_path):
    site = Site(tmp_path)
    with site.daemon("--dry-run"):
        id = site.json("send", "bulletin.txt", "--dry-run", "--channel", "gts")["id"]
        assert re.search(f"(?m)^{id} +EXERCISE", screen(site, "status", "--dry-run"))
