"""The SMS channel, through Apprise.

The routes and stubs are imported only when they are used, so a channel that is off costs nothing.
"""

from typing import Any

from relayd.channels.base import Channel
from relayd.channels.sms.settings import SmsSettings
from relayd.channels.spec import ChannelSpec, Context, DryRun, RosterColumn


def _build(settings: SmsSettings, context: Context) -> Channel[Any]:
    from relayd.channels.sms.channel import SmsChannel

    return SmsChannel(settings)


async def _stand_in(settings: SmsSettings, run: DryRun) -> SmsSettings:
    from relayd.channels.sms.stand_in import stand_in

    return await stand_in(settings, run.stack, run.out)


SPEC = ChannelSpec(
    name="sms",
    label="SMS",
    proves="The SMS gateway took the message. That does not show that it reached a telephone.",
    settings=SmsSettings,
    build=_build,
    stand_in=_stand_in,
    column=RosterColumn("SMS numbers", "mobilesms smsmobile smsphone"),
)
