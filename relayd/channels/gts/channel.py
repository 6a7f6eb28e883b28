"""The GTS channel. A gateway is one delivery, served by its primary route, then by its backup."""

from datetime import datetime
from functools import partial
from pathlib import Path

from relayd.bulletin.heading import Heading
from relayd.bulletin.model import Bulletin, Level, Mode
from relayd.bulletin.text import to_ascii, wrap
from relayd.channels.base import Channel, Message, RetryPolicy, Route, Services
from relayd.channels.email.settings import EmailSettings
from relayd.channels.gts.files import FileRoute, LocalFolder
from relayd.channels.gts.route import Circuit
from relayd.channels.gts.settings import Endpoint, GtsSettings
from relayd.channels.gts.tcp import SocketRoute
from relayd.errors import InputError
from relayd.formats.wmo import ADVISED_OCTETS, COLUMNS, END_OF_MAIL, GtsMessage

MAX_RETRY_DELAY = 30


class GtsChannel(Channel[GtsMessage]):
    name = "gts"
    failover = True

    def __init__(
        self,
        settings: GtsSettings,
        email: EmailSettings | None,
        services: Services,
        state_dir: Path | None = None,
    ) -> None:
        self._settings, self._gateways = settings, settings.gateways
        delay = settings.retry_delay
        self.retry = RetryPolicy(settings.attempts, delay, max(delay, MAX_RETRY_DELAY))
        routes = []
        for gateway in settings.gateways:
            circuit = Circuit(gateway, settings.centre, services)
            names = (gateway.name, f"{gateway.name} (backup)")
            for name, endpoint in zip(names, gateway.endpoints, strict=False):
                routes += _routes(name, circuit, endpoint, email, state_dir)
        self.routes = routes

    def heading(self, bulletin: Bulletin, now: datetime) -> Heading:
        gts = self._settings
        information = bulletin.level is Level.INFORMATION and bulletin.mode is not Mode.TEST
        designator = (gts.information_heading if information else None) or gts.alert_heading
        return Heading.at(designator, bulletin.issued_at or now)

    def render(self, message: Message) -> GtsMessage:
        # It has no heading if it was accepted while this channel was off.
        heading = message.heading or self.heading(message.bulletin, message.accepted_at)
        return GtsMessage(message.id, heading, _lines(message), message.accepted_at)

    def preview(self, message: Message) -> str:
        return self.render(message).bulletin().decode().replace("\r", "")

    def warnings(self, message: Message) -> list[str]:
        if message.heading is None:
            return []
        telegram, found = self.render(message), []
        digits = max(gateway.sequence_digits for gateway in self._gateways)
        if (size := len(telegram.envelope("0" * digits))) > ADVISED_OCTETS:
            found.append(
                f"the GTS message has {size:,} octets, over the {ADVISED_OCTETS:,} that WMO sets "
                "for text; it is sent whole, but a centre on the way may split or refuse it"
            )
        by_mail = any(e.scheme == "mailto" for each in self._gateways for e in each.endpoints)
        if by_mail and any(END_OF_MAIL.match(line) for line in telegram.mail_lines()):
            found.append("NNNN would end the bulletin at a mailto gateway, so it is sent as NN NN")
        return found


def _lines(message: Message) -> tuple[str, ...]:
    text = message.bulletin.ascii.strip("\n")
    # Hubs know a duplicate by its text, so another centre's lines stay as they are.
    lines = text.split("\n") if message.relayed else wrap(text, COLUMNS)
    # A drill must never look real. Other notes are not for the GTS.
    marks = [wrap(to_ascii(note), COLUMNS) for note in message.notes if message.marked]
    return (*(line for mark in marks for line in (*mark, "")), *lines)


def _routes(
    name: str,
    circuit: Circuit,
    endpoint: Endpoint,
    email: EmailSettings | None,
    state_dir: Path | None,
) -> list[Route[GtsMessage]]:
    """Libraries are imported here, so that a daemon holds only those its gateways need."""
    match endpoint.scheme:
        case "tcp":
            return [SocketRoute(name, circuit, endpoint)]
        case "file":
            return [
                FileRoute(name, circuit, endpoint, LocalFolder(Path(endpoint.path), state_dir).open)
            ]
        case "sftp":
            from relayd.channels.gts import sftp

            opener = partial(sftp.open_folder, circuit.gateway, endpoint)
            return [FileRoute(name, circuit, endpoint, opener)]
        case "ftp" | "ftps":
            from relayd.channels.gts import ftp

            ftp_opener = partial(ftp.open_folder, circuit.gateway, endpoint)
            return [FileRoute(name, circuit, endpoint, ftp_opener)]
        case _:
            if email is None:
                raise InputError(f"gts gateway {name}: mailto needs an [email] section; add one")
            from relayd.channels.gts.mail import MailRoute

            return [MailRoute(name, circuit, endpoint, email, server) for server in email.servers]
