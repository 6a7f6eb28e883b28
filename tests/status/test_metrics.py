"""The metrics that come from counts in the journal."""

from tests.web.centre import CONFIG, running

RELAY = """
[relay]
folders = [{ name = "files", path = "in", headings = ["WEME40 LTAA"] }]
rules = [{ channels = ["email"] }]
"""


async def test_a_gts_sources_counts_start_at_zero_and_follow_the_journal(tmp_path):
    async with running(tmp_path, config=CONFIG + RELAY) as centre:
        await centre.queue.journal.write(lambda tx: tx.set_own("relay:traffic:files", {"gaps": 2}))
        page = (await centre.client("prometheus").get("/metrics")).said
    assert "# TYPE relayd_relay_sequence_gaps_total counter" in page
    assert 'relayd_relay_sequence_gaps_total{source="files"} 2.0' in page
    assert 'relayd_relay_unrelated_total{source="files"} 0.0' in page
