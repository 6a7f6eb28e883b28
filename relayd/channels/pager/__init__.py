"""The pager channel: alarms for the duty officer, through Apprise.

The routes and stubs are imported only when they are used, so a channel that is off costs nothing.
"""

from typing import Any

from relayd.channels.base import Channel
from relayd.channels.pager.settings import PagerSettings
from relayd.channels.spec import ChannelSpec, Context, DryRun


def _build(settings: PagerSettings, context: Context) -> Channel[Any]:
    from relayd.channels.pager.channel import PagerChannel

    return PagerChannel(settings.urls)


async def _stand_in(settings: PagerSettings, run: DryRun) -> PagerSettings:
    from relayd.channels.pager.stand_in import stand_in

    return await stand_in(settings, run.stack, run.out)


SPEC = ChannelSpec(
    name="pager",
    label="pager",
    proves="The paging service took the message. That does not show that anyone saw it.",
    settings=PagerSettings,
    build=_build,
    stand_in=_stand_in,
    targets=lambda settings: [f"pager-{number + 1}" for number in range(len(settings.urls))],
    alarms_only=True,
    section="alarms",
)
