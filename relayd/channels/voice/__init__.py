"""The voice channel: calls through Asterisk, which a person confirms with a key."""

from typing import Any

from pydantic import SecretStr

from relayd.channels.base import Channel
from relayd.channels.spec import ChannelSpec, Context, DryRun, RosterColumn
from relayd.channels.voice.settings import ExchangeSettings, VoiceSettings


def _build(settings: VoiceSettings, context: Context) -> Channel[Any]:
    from relayd.channels.voice.channel import VoiceChannel

    return VoiceChannel(settings, context.centre_name, context.services.wake)


async def _stand_in(settings: VoiceSettings, run: DryRun) -> VoiceSettings:
    """Start a stub for each exchange, under its name. They write under `out`/voice."""
    from relayd.channels.voice.stubs import start_stub

    exchanges = [
        ExchangeSettings(
            name=name,
            url=await start_stub(run.stack, run.out / "voice", run.phones),
            username="relayd",
            password=SecretStr("stub"),
            lines=real.lines,
        )
        for name, real in settings.named.items()
    ]
    delay = min(settings.retry_delay, run.phones.call_seconds)
    return settings.model_copy(update={"exchanges": tuple(exchanges), "retry_delay": delay})


SPEC = ChannelSpec(
    name="voice",
    label="voice",
    proves="Somebody at that number pressed 1. That does not show who it was.",
    settings=VoiceSettings,
    build=_build,
    stand_in=_stand_in,
    column=RosterColumn("telephone numbers"),
    calls=True,
    rings=True,
)
