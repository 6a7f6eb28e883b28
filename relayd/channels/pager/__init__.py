"""The pager channel: alarms for the duty officer, through Apprise."""

from typing import Any

from pydantic import SecretStr

from relayd.channels.base import Channel
from relayd.channels.pager.settings import PagerSettings
from relayd.channels.spec import ChannelSpec, Context, DryRun


def _build(settings: PagerSettings, context: Context) -> Channel[Any]:
    from relayd.channels.pager.channel import PagerChannel

    return PagerChannel(settings.urls)


async def _stand_in(settings: PagerSettings, run: DryRun) -> PagerSettings:
    """Send alarms to the SMS stub. Email addresses stay, since the mail servers are stubs."""
    if not settings.urls:
        return settings
    from relayd.channels.sms.stubs import start_stub

    stub = await start_stub(run.stack, run.out)
    urls = (SecretStr(f"{stub}pager-{number + 1}") for number in range(len(settings.urls)))
    return settings.model_copy(update={"urls": tuple(urls)})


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
