"""Which event and series a message joins, where its provider's ids mislead."""

import pytest

from tests.harness import email, on_virtual_clock, rig
from tests.sources.cap_kit import alert, info

ROSTER = [email("Greece", "duty")]
PACIFIC = "<parameter><valueName>WEPA40</valueName><value>Pacific</value></parameter>"


def hawaii(number, issued, origin, epicentre="21.3 SOUTH 70.9 WEST"):
    return (
        "TSUHWX\n/O.CON.PHEB.TS.Y.0001.000000T0000Z-000000T0000Z/\n\n"
        f"TSUNAMI MESSAGE NUMBER {number}\nNWS PACIFIC TSUNAMI WARNING CENTER HONOLULU HI\n"
        f"{issued} UTC SUN MAR 10 2030\n\nORIGIN TIME - {origin}Z 10 MAR 2030\n"
        f"COORDINATES - {epicentre}\n"
    )


def ptwc(number, *infos, **more):
    return alert(f"PHEB-{number}-30", *infos, sender="ntwc@noaa.gov", **more)


@pytest.mark.parametrize(
    ("later", "events"),
    [
        ([hawaii(2, "1300", "1200"), hawaii(3, "1400", "0804")], 1),
        ([hawaii(3, "1400", "0104")], 1),
        ([hawaii(2, "1300", "1200", epicentre="NOT KNOWN")], 1),
        ([hawaii(1, "1300", "1250")], 2),
        ([hawaii(2, "1300", "1250", epicentre="52.0 NORTH 160.0 EAST")], 2),
        ([hawaii(5, "1300", "1250", epicentre="NOT KNOWN")], 2),
    ],
)
@on_virtual_clock
async def test_a_mistyped_origin_time_is_told_from_an_id_that_is_used_again(
    tmp_path, later, events
):
    async with rig(tmp_path, ROSTER) as r:
        ids = [await r.send(text) for text in (hawaii(1, "1200", "0804"), *later)]
        assert len({(await r.entry(id)).event_id for id in ids}) == events


@pytest.mark.parametrize(
    ("part", "joins"), [(info("Information"), False), (info("Cancellation"), False), ("", True)]
)
@on_virtual_clock
async def test_a_us_alert_that_names_no_product_changes_none(tmp_path, part, joins):
    async with rig(tmp_path, ROSTER) as r:
        first = await r.entry(await r.send(ptwc(1, info(more=PACIFIC))))
        second = await r.entry(await r.send(ptwc(2, part, kind="Update", after=["PHEB-1-30"])))
        assert (second.event_id, second.series == first.series) == (first.event_id, joins)
        assert (await r.event())["open"]


@on_virtual_clock
async def test_a_cancel_that_cites_an_id_of_two_products_ends_neither(tmp_path):
    async with rig(tmp_path, ROSTER) as r:
        await r.send(ptwc(1, info(more=PACIFIC)))
        await r.send(ptwc(1, info(areas=["Cuba"], more=PACIFIC.replace("WEPA40", "WECA41"))))
        await r.send(ptwc(2, "", kind="Cancel", after=["PHEB-1-30"]))
        places = (await r.event())["places"]
        assert [each["state"] for each in places] == ["in_effect"] * 2
