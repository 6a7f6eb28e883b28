"""A gateway that takes bulletins by email (Att. II-16), reached through one of our mail servers."""

from dataclasses import replace

from relayd.channels.base import Job, Outcome, Verdict
from relayd.channels.email.message import compose
from relayd.channels.email.server import SmtpRoute
from relayd.channels.email.settings import EmailSettings, ServerSettings
from relayd.channels.gts.route import Circuit, GatewayRoute
from relayd.channels.gts.settings import Endpoint
from relayd.formats.wmo import GtsMessage


class MailRoute(GatewayRoute):
    def __init__(
        self,
        name: str,
        circuit: Circuit,
        endpoint: Endpoint,
        email: EmailSettings,
        server: ServerSettings,
    ) -> None:
        super().__init__(f"{name} via {server.name}", circuit, endpoint)
        self.settings = (self.settings, email)
        self._email = email
        # Connections of its own, so that it never queues behind the roster: one, and one to probe.
        own = server.model_copy(update={"connections": 2, "keep_open": min(server.keep_open, 1)})
        self._smtp = SmtpRoute(own, email.sender)
        # Nothing left us in these cases, so another route may try, for as long as it takes.
        self._pass_on = {Verdict.TRY_LATER, Verdict.NO_ROOM}
        if endpoint != circuit.gateway.endpoints[-1]:
            self._pass_on.add(Verdict.REFUSED)

    async def send(self, payload: GtsMessage, job: Job) -> Outcome:
        agreed = self.circuit.gateway.subject
        mail = compose(
            self._email,
            message_id=payload.id,
            subject=agreed.get_secret_value() if agreed else str(payload.heading),
            body=payload.mail_body(),
            date=payload.accepted_at,
        )
        outcome = await self._smtp.send(mail, replace(job, address=self.endpoint.path))
        if outcome.verdict in self._pass_on:
            return replace(outcome, verdict=Verdict.ROUTE_DOWN)
        return outcome

    async def probe(self) -> Outcome:
        return await self._smtp.probe()

    async def close(self) -> None:
        await self._smtp.close()
