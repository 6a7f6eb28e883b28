"""The pager channel: alarms for the duty officer, through Apprise."""

from typing import Any

from pydantic import SecretStr

from relayd.channels.base import Channel
from relayd.channels.pager.settings import PagerSettings, PagerUrls, by_name
from relayd.channels.spec import ChannelSpec, Context, DryRun


def _build(settings: PagerSettings, context: Context) -> Channel[Any]:
    from relayd.channels.pager.channel import PagerChannel

    return PagerChannel(*settings.urls_by_person)


async def _stand_in(settings: PagerSettings, run: DryRun) -> PagerSettings:
    """Send alarms to the SMS stub. Other addresses stay, since their channels have stubs."""
    if not (pagers := by_name(settings.urls_by_person)):
        return settings
    from relayd.channels.sms.stubs import start_stub

    stub = await start_stub(run.stack, run.out)
    stubs = {url: SecretStr(f"{stub}{name}") for name, url in pagers.items()}

    def stubbed(person: PagerUrls) -> dict[str, Any]:
        return {"urls": tuple(stubs[url] for url in person.urls)}

    others = tuple(each.model_copy(update=stubbed(each)) for each in settings.escalation)
    return settings.model_copy(update={**stubbed(settings), "escalation": others})


SPEC = ChannelSpec(
    name="pager",
    label="pager",
    proves="The paging service took the message. That does not show that anyone saw it.",
    settings=PagerSettings,
    build=_build,
    stand_in=_stand_in,
    targets=lambda settings: list(by_name(settings.urls_by_person)),
    alarms_only=True,
    section="alarms",
)
