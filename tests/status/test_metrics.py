"""The metrics that come from counts in the journal."""

from pathlib import Path

from relayd.journal import drops
from tests.harness import EPOCH
from tests.live import SAMPLES, Site, wait_for
from tests.relay.kit import envelope
from tests.web.centre import CONFIG, running

RELAY = """
[relay]
folders = [{ name = "files", path = "in", headings = ["WEME40 LTAA"] }]
rules = [{ channels = ["email"] }]
"""


async def test_a_gts_sources_counts_start_at_zero_and_follow_the_journal(tmp_path):
    async with running(tmp_path, config=CONFIG + RELAY) as centre:
        await centre.queue.journal.write(lambda tx: tx.set_own("relay:traffic:files", {"gaps": 2}))
        await centre.queue.journal.write(
            lambda tx: drops.count(tx, "files", drops.Drop.EMPTY, "a", EPOCH)
        )
        page = (await centre.client("prometheus").get("/metrics")).said
    assert "# TYPE relayd_relay_sequence_gaps_total counter" in page
    assert 'relayd_relay_sequence_gaps_total{source="files"} 2.0' in page
    assert 'relayd_relay_unrelated_total{source="files"} 0.0' in page
    assert 'relayd_dropped_total{reason="empty",source="files"} 1.0' in page


def test_a_dropped_input_is_shown_with_its_reason_also_without_a_daemon(tmp_path):
    site = Site(tmp_path, (SAMPLES / "relayd.toml").read_text() + RELAY)
    with site.daemon("--dry-run") as daemon:
        [folder] = [each["folder"] for each in daemon.log("relay_stand_in")]
        Path(folder, "taf.txt").write_bytes(envelope("TAF LTAA NIL", "FTTU31 LTAA 101400"))
        wait_for(Path(folder, "taken").exists)
    [row] = site.json("held", "--all", "--dry-run")["dropped"]
    assert (row["source"], row["reason"], row["count"]) == ("files", "unrelated", 1)
    assert "taf.txt" in site.run("held", "--all", "--dry-run").stdout
