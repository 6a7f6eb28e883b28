"""A difficult number through the real commands: its trace, a bar, and memory across a restart."""

import asyncio

from relayd.channels.fax.stubs.modem import Behaviour, Fault, Step, modem_stub
from relayd.stubs.phones import Phones
from tests.benchmarks.fax_receiver import CONFIG, modem_table
from tests.live import Site


async def test_a_failed_call_leaves_a_trace_and_a_restart_remembers_what_worked(tmp_path):
    phones = Phones(call_seconds=0)
    barring = Behaviour(faults={Step.DIAL: [Fault.BARRED] * 9})
    async with (
        modem_stub(tmp_path, phones, barring) as barred,
        modem_stub(
            tmp_path, phones, Behaviour(works_up_to=7200, trainings=3, remote_id="COAST")
        ) as open_line,
    ):
        config = CONFIG.replace("attempts = 1", "attempts = 3\nfax.retry_delay = 0")
        config += 'fax.dial_prefix = "4711,"\n' + modem_table(barred) + modem_table(open_line)
        site = Site(tmp_path, config, "country,fax\nGreece,+1 202 555 0111\n")

        async def calls():
            sent = await asyncio.to_thread(site.json, "send", "bulletin.txt", "--again")
            (delivery,) = sent["deliveries"]
            return [(a["outcome"], a["rate"]) for a in delivery["attempts"] if "barred" not in a]

        assert await calls() == [("try_later", 9600), ("accepted", 7200)]
        trace = site.run("trace", "--number", "555 0111").stdout
        assert await calls() == [("accepted", 7200)]

    assert trace.startswith(f"+12025550111 on {open_line} at ")
    assert trace.count("received  FTT (training failed)") == 2
    assert "failed: the far end hung up during training (DCN)" in trace
    assert "4711" not in trace.partition("\n")[2]  # a dial prefix may be a secret code
    assert "has no trace" in site.run("trace").stdout
