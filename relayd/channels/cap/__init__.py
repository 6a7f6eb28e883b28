"""The CAP channel: a file for each alert, and two feeds, in a folder for a web server."""

import socket
from typing import Any

from relayd.channels.base import Channel
from relayd.channels.cap.settings import FOLDER, CapSettings
from relayd.channels.spec import ChannelSpec, Context, DryRun

# Only these are carried into a dry run. Above all, a dry run never signs with the centre's key.
KEPT = {"sender", "oid", "language", "valid_for", "levels"}
KEPT |= {"point_radius_km", "areas", "service_area"}


def _build(settings: CapSettings, context: Context) -> Channel[Any]:
    from relayd.channels.cap.channel import CapChannel

    return CapChannel(settings, context)


async def _stand_in(settings: CapSettings, run: DryRun) -> CapSettings:
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    return CapSettings(
        folder=run.out.absolute() / "cap",
        base_url=f"http://127.0.0.1:{port}/",
        port=port,
        **settings.model_dump(include=KEPT, exclude_none=True),
    )


SPEC = ChannelSpec(
    name="cap",
    label="CAP",
    proves="The alert and the feeds were on disk in the public folder. That does not show that "
    "anyone fetched them.",
    settings=CapSettings,
    build=_build,
    stand_in=_stand_in,
    targets=lambda settings: [FOLDER],
    publishes=True,
    folders=lambda settings: {"folder": settings.folder},
)
