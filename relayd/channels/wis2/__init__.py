"""The channel to the WMO Information System 2.0 (WIS2), which announces each CAP file over MQTT."""

from typing import Any

from relayd.channels.base import Channel
from relayd.channels.spec import ChannelSpec, Context, DryRun
from relayd.channels.wis2.settings import BrokerSettings, Wis2Settings
from relayd.errors import InputError


def _build(settings: Wis2Settings, context: Context) -> Channel[Any]:
    from relayd.channels.wis2.channel import Wis2Channel

    if not context.settings.get("cap"):
        raise InputError("wis2: it publishes the files of the CAP channel; add or mend [cap]")
    return Wis2Channel(settings, context)


async def _stand_in(settings: Wis2Settings, run: DryRun) -> Wis2Settings:
    from relayd.channels.wis2.stubs import BrokerStub

    stub = await run.stack.enter_async_context(BrokerStub(run.out / "wis2"))
    brokers = (
        BrokerSettings(url=stub.url, name=name, wis2box=each.wis2box)
        for name, each in settings.named.items()
    )
    return settings.model_copy(update={"brokers": tuple(brokers)})


SPEC = ChannelSpec(
    name="wis2",
    label="WIS2",
    proves="The broker acknowledged the notification without an error, or the wis2box announced "
    "the alert. That does not show that a Global Broker passed it on.",
    settings=Wis2Settings,
    build=_build,
    stand_in=_stand_in,
    targets=lambda settings: list(settings.named),
    publishes=True,
    head_start=True,
)
