"""The SMS channel, through Apprise."""

from typing import Any

from pydantic import SecretStr

from relayd.channels.base import Channel
from relayd.channels.sms.settings import PLACEHOLDER, SmsProvider, SmsSettings
from relayd.channels.spec import ChannelSpec, Context, DryRun, RosterColumn


def _build(settings: SmsSettings, context: Context) -> Channel[Any]:
    from relayd.channels.sms.channel import SmsChannel

    return SmsChannel(settings)


async def _stand_in(settings: SmsSettings, run: DryRun) -> SmsSettings:
    from relayd.channels.sms.stubs import start_stub

    provider = SmsProvider(url=SecretStr(await start_stub(run.stack, run.out) + PLACEHOLDER))
    return settings.model_copy(update={"providers": (provider,) * len(settings.providers)})


SPEC = ChannelSpec(
    name="sms",
    label="SMS",
    proves="The SMS gateway took the message. That does not show that it reached a telephone.",
    settings=SmsSettings,
    build=_build,
    stand_in=_stand_in,
    column=RosterColumn("SMS numbers", "mobilesms smsmobile smsphone"),
)
