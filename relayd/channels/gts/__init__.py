"""The channel to the WMO Global Telecommunication System (GTS).

The routes and stubs are imported only when they are used, so a channel that is off costs nothing.
"""

from pathlib import Path
from typing import Any

from relayd.channels.base import Channel
from relayd.channels.email.settings import EmailSettings
from relayd.channels.gts.settings import GtsSettings
from relayd.channels.spec import ChannelSpec, Context, DryRun


def _build(settings: GtsSettings, context: Context) -> Channel[Any]:
    from relayd.channels.gts.channel import GtsChannel

    email = context.settings.get("email")
    if email is None and "email" in context.settings:  # it is broken: only mailto has no route
        email = EmailSettings.model_construct(sender="", servers=())
    return GtsChannel(settings, email, context.services, context.state_dir)


async def _stand_in(settings: GtsSettings, run: DryRun) -> GtsSettings:
    from relayd.channels.gts.stand_in import stand_in

    return await stand_in(settings, run.stack, run.out)


def _folders(settings: GtsSettings) -> dict[str, Path]:
    return {
        f"gateways[{number}].{key}": Path(endpoint.path)
        for number, gateway in enumerate(settings.gateways, 1)
        for key, endpoint in zip(("url", "backup"), gateway.endpoints, strict=False)
        if endpoint.scheme == "file"
    }


SPEC = ChannelSpec(
    name="gts",
    label="GTS",
    proves="The gateway's link or folder took the bulletin. That does not show that the GTS "
    "passed it on.",
    settings=GtsSettings,
    build=_build,
    stand_in=_stand_in,
    targets=lambda settings: [gateway.name for gateway in settings.gateways],
    publishes=True,
    head_start=True,
    wmo_heading=True,
    folders=_folders,
)
