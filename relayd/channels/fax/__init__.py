"""The fax channel, through HylaFAX servers and our own modems.

The routes and stubs are imported only when they are used, so a channel that is off costs nothing.
"""

from typing import Any

from relayd.channels.base import Channel
from relayd.channels.fax.settings import FaxSettings
from relayd.channels.spec import ChannelSpec, Context, DryRun, RosterColumn


def _build(settings: FaxSettings, context: Context) -> Channel[Any]:
    from relayd.channels.fax.channel import FaxChannel
    from relayd.channels.fax.numbers import shared_numbers

    numbers = shared_numbers(context.services, context.state_dir)
    return FaxChannel(settings, context.centre_name, numbers)


async def _stand_in(settings: FaxSettings, run: DryRun) -> FaxSettings:
    from relayd.channels.fax.stand_in import stand_in

    return await stand_in(settings, run.stack, run.out, run.phones)


SPEC = ChannelSpec(
    name="fax",
    label="fax",
    proves="The far machine confirmed the last page. That does not show that it was printed.",
    settings=FaxSettings,
    build=_build,
    stand_in=_stand_in,
    column=RosterColumn(
        "fax numbers", "faxes telefax facsimile telecopie telecopieur faks", station_ids=True
    ),
    calls=True,
    head_start=True,
)
