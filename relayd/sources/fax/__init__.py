"""A HylaFAX server as a way in."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from relayd.channels.fax.settings import FaxServerSettings
from relayd.config.section import AnyCase, Several
from relayd.sources import Name, SourceSpec, StandIns


def _fax_sender(text: str) -> str:
    if not any(map(str.isalnum, text)) or "*" in text:
        raise ValueError("write a whole fax id or number, as `relayd held` shows it")
    return text


class RelayFaxServer(FaxServerSettings):
    groups: Several[Name] = Field(
        min_length=1, description="The roster's groups that get each received fax at once."
    )
    channels: Several[Annotated[Literal["email", "fax"], AnyCase]] = Field(
        default=("email",),
        min_length=1,
        description='How those groups get a fax. "email" sends it as a PDF, and "fax" sends the '
        "same pages by fax.",
    )
    senders: Several[Annotated[Name, AfterValidator(_fax_sender)]] = Field(
        default=(),
        description="The fax ids and callers' numbers that you trust. Only their faxes are faxed "
        "on without an officer's decision.",
    )
    unverified_groups: Several[Name] = Field(
        default=(),
        description="The groups that get the email of a fax from anyone who is not in `senders`. "
        "By default, `groups` get it.",
    )


async def _stand_in(real: RelayFaxServer, run: StandIns) -> RelayFaxServer:
    """Start a stub that receives each TIFF file in a folder as a fax from the file's name."""
    from relayd.channels.fax.document import MAX_TIFF_BYTES
    from relayd.channels.fax.stubs.hfaxd import HfaxdStub
    from relayd.problems import Problems
    from relayd.sources.folder import File, watch
    from relayd.stubs.phones import Phones

    folder = run.folder(real.name, "TIFF files")
    stub = await run.stack.enter_async_context(HfaxdStub(folder, Phones()))

    async def ring(file: File) -> None:
        stub.receive(file.content, Path(file.name).stem)

    stub.spawn(watch(folder, ring, MAX_TIFF_BYTES, Problems()))
    rules = real.model_dump(include={"name", "groups", "channels", "senders", "unverified_groups"})
    return RelayFaxServer(host="127.0.0.1", port=stub.port, **rules)


SPEC = SourceSpec(
    key="relay.fax_servers",
    label="fax server",
    settings=RelayFaxServer,
    module="relayd.sources.fax.forwarder",
    stand_in=_stand_in,
    ruled=False,
)
