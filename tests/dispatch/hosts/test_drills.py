"""Two real daemons on one PostgreSQL send each scheduled test and each exercise step once."""

import signal
from collections import Counter
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from email import message_from_bytes

import pytest

from tests.dispatch.hosts.test_daemons import Centre, finished
from tests.live import wait_for

pytestmark = pytest.mark.peer
EXERCISE = 'channels = ["email"]\n' + "".join(
    f'[[messages]]\nat = "{seconds}s"\ntext = "EXERCISE STEP {number}"\n'
    for number, seconds in enumerate((0, 2, 8, 9), 1)
)


def test_each_test_and_step_goes_out_once_though_a_host_is_killed(tmp_path):
    with ExitStack() as stack:
        centre = Centre(tmp_path, stack)
        north, south = (centre.host(name, size=1) for name in ("north", "south"))
        mails = centre.peers.smtp.received

        due = datetime.now(UTC) + timedelta(seconds=10)
        schedule = f'[[tests.schedules]]\nday = "daily"\ntime = "{due:%H:%M:%S}"\n'
        for site in (north, south):
            site.write("relayd.toml", (site.folder / "relayd.toml").read_text() + schedule)
            site.running.process.send_signal(signal.SIGHUP)
        wait_for(lambda: mails)
        finished(south, "last")

        north.write("exercise.toml", EXERCISE)
        north.run("exercise", "start", "exercise.toml")
        wait_for(lambda: len(mails) >= 3)
        north.running.kill()
        wait_for(lambda: south.json("exercise", "status")["exercise"]["state"] == "finished")

        ids = [each["id"] for each in south.json("status")["bulletins"]]
        assert len(ids) == 5
        assert sum(centre.peers.calls().values()) == 1
        copies = Counter(message_from_bytes(each.content)["Message-ID"] for each in mails)
        assert len(copies) == 5
        # A mail that north was handing over as it died may go again, and is then marked.
        marked = [d for id in ids for d in finished(south, id) if d["possible_duplicate"]]
        assert copies.total() - 5 <= len(marked)
