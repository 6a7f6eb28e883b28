"""A harbour is left out only where the bulletin surely leaves it out."""

import pytest

from tests.harness import on_virtual_clock
from tests.relay.kit import DUTY, HARBOURS, envelope, message, relay

ROW = "GREECE - PYLOS 36.00N 25.00E 1450Z 10 MAR WATCH\n"


@pytest.mark.parametrize(
    ("text", "harbours"),
    [
        (message(), ["pylos"]),
        *(
            (message().replace(ROW, ROW + more), ["pylos", "rhodes"])
            for more in (
                "GREECE - RHODES 36.46N 28.21E IMMINENT WATCH\n",
                "GREECE - RHODES 36.4?N 28.21E 1520Z 10 MAR WATCH\n",
                "GREECE - RODOS    1520Z 10 MAR WATCH\n",
                "\nTHE TSUNAMI WATCH IS NOW EXTENDED TO RHODES.\n",
            )
        ),
        (message().partition(ROW)[0] + ROW, ["pylos", "rhodes"]),
    ],
    ids=["whole", "no time", "garbled", "no position", "in a sentence", "cut off"],
)
@on_virtual_clock
async def test_a_table_that_may_lack_a_point_goes_to_the_whole_coast(tmp_path, text, harbours):
    async with relay(tmp_path, DUTY, HARBOURS) as x:
        await x.take(envelope(text))
        assert x.sent() == ["duty", *harbours]
