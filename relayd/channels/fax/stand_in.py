"""The fax channel's dry-run stand-in: a stub for every route, so that nobody is dialled."""

from contextlib import AsyncExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from relayd.channels.fax.modem.settings import ModemSettings
from relayd.channels.fax.settings import FaxServerSettings, FaxSettings
from relayd.channels.fax.stubs.hfaxd import hfaxd_stub
from relayd.stubs.phones import Phones

_REAL_CALL_SECONDS = 47  # the mean of a first attempt in the CTE2 exercise


async def stand_in(
    settings: FaxSettings, stack: AsyncExitStack, out: Path, phones: Phones
) -> FaxSettings:
    """The same routes by name, on stubs that live as long as `stack` and write under out/fax."""
    folder = out / "fax"
    servers = [await _server(server, stack, folder, phones) for server in settings.servers]
    modems = [await _modem(modem, stack, folder, phones) for modem in settings.modems]
    delay = settings.retry_delay * min(1, phones.call_seconds / _REAL_CALL_SECONDS)
    return settings.model_copy(
        update={"servers": tuple(servers), "modems": tuple(modems), "retry_delay": delay}
    )


async def _server(
    real: FaxServerSettings, stack: AsyncExitStack, out: Path, phones: Phones
) -> FaxServerSettings:
    stub = await stack.enter_async_context(hfaxd_stub(out, phones, lines=real.lines))
    return FaxServerSettings(name=real.name, host="127.0.0.1", port=stub.port, lines=real.lines)


async def _modem(
    real: ModemSettings, stack: AsyncExitStack, out: Path, phones: Phones
) -> ModemSettings:
    from relayd.channels.fax.stubs.modem import modem_stub

    device = await stack.enter_async_context(modem_stub(out, phones))
    locks = stack.enter_context(TemporaryDirectory(prefix="relayd-locks-"))
    # Made afresh: the real modem's own commands and class mean nothing to the stub.
    return ModemSettings(
        name=real.name, device=str(device), lock_dir=Path(locks), dial_prefix=real.dial_prefix
    )
