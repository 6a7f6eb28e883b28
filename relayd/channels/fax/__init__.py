"""The fax channel, through HylaFAX servers and our own modems."""

from pathlib import Path
from typing import Any

from relayd.channels.base import Channel
from relayd.channels.fax.modem.settings import ModemSettings
from relayd.channels.fax.settings import FaxServerSettings, FaxSettings
from relayd.channels.spec import ChannelSpec, Context, DryRun, RosterColumn

_REAL_CALL_SECONDS = 47  # the mean of a first attempt in the CTE2 exercise


def _build(settings: FaxSettings, context: Context) -> Channel[Any]:
    from relayd.channels.fax.channel import FaxChannel
    from relayd.channels.fax.numbers import shared_numbers

    numbers = shared_numbers(context.services, context.state_dir)
    return FaxChannel(settings, context.centre_name, numbers)


async def _stand_in(settings: FaxSettings, run: DryRun) -> FaxSettings:
    """Start a stub for each route, under the route's name. They write under `out`/fax."""
    servers = [await _stub_server(server, run) for server in settings.servers]
    modems = [await _stub_modem(modem, run) for modem in settings.modems]
    delay = settings.retry_delay * min(1, run.phones.call_seconds / _REAL_CALL_SECONDS)
    return settings.model_copy(
        update={"servers": tuple(servers), "modems": tuple(modems), "retry_delay": delay}
    )


async def _stub_server(real: FaxServerSettings, run: DryRun) -> FaxServerSettings:
    from relayd.channels.fax.stubs.hfaxd import HfaxdStub

    server = HfaxdStub(run.out / "fax", run.phones, lines=real.lines)
    stub = await run.stack.enter_async_context(server)
    return FaxServerSettings(name=real.name, host="127.0.0.1", port=stub.port, lines=real.lines)


async def _stub_modem(real: ModemSettings, run: DryRun) -> ModemSettings:
    from tempfile import TemporaryDirectory

    from relayd.channels.fax.stubs.modem import modem_stub

    device = await run.stack.enter_async_context(modem_stub(run.out / "fax", run.phones))
    locks = run.stack.enter_context(TemporaryDirectory(prefix="relayd-locks-"))
    # Made afresh: the real modem's own commands and class mean nothing to the stub.
    return ModemSettings(
        name=real.name, device=str(device), lock_dir=Path(locks), dial_prefix=real.dial_prefix
    )


SPEC = ChannelSpec(
    name="fax",
    label="fax",
    proves="The far machine confirmed the last page. That does not show that it was printed.",
    settings=FaxSettings,
    build=_build,
    stand_in=_stand_in,
    column=RosterColumn(
        "fax numbers", "faxes telefax facsimile telecopie telecopieur faks", station_ids=True
    ),
    calls=True,
    head_start=True,
)
