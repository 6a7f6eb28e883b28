"""The webhook channel: signed JSON, posted to each endpoint."""

import re
import secrets
from base64 import b64encode
from typing import Any

from relayd.channels.base import Channel
from relayd.channels.spec import ChannelSpec, Context, DryRun
from relayd.channels.webhook.settings import EndpointSettings, WebhookSettings

KEPT = {"modes", "levels", "places"}  # only these are carried into a dry run


def _build(settings: WebhookSettings, context: Context) -> Channel[Any]:
    from relayd.channels.webhook.channel import WebhookChannel

    cap = context.settings.get("cap")
    return WebhookChannel(settings, cap, context.centre_name, context.countries)


async def _stand_in(settings: WebhookSettings, run: DryRun) -> WebhookSettings:
    from relayd.channels.webhook.stubs import start_stub

    url = await start_stub(run.stack, run.out / "webhook")
    endpoints = (
        EndpointSettings.model_validate(
            {
                "url": url + re.sub(r"[^A-Za-z0-9]+", "-", name)[:60],
                "secret": b64encode(secrets.token_bytes(32)).decode(),
                "name": name,
                **each.model_dump(include=KEPT),
            }
        )
        for name, each in settings.named.items()
    )
    return settings.model_copy(update={"endpoints": tuple(endpoints)})


SPEC = ChannelSpec(
    name="webhook",
    label="webhook",
    proves="The endpoint answered with a 2xx status. That does not show that it acted on the "
    "message.",
    settings=WebhookSettings,
    build=_build,
    stand_in=_stand_in,
    targets=lambda settings: list(settings.named),
    publishes=True,
)
