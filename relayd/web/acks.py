"""Record a recipient's acknowledgement."""

from aiohttp import web
from pydantic import AwareDatetime, Field

from relayd.intake.acks import MAX_NOTE, MAX_WHO, acknowledge
from relayd.web.common import ACTOR, QUEUE, Body, read_body

routes = web.RouteTableDef()


class AckBody(Body):
    who: str = Field(max_length=MAX_WHO)  # a country, an institution or an address
    at: AwareDatetime | None = None
    note: str = Field("", max_length=MAX_NOTE)


@routes.post("/api/v1/bulletins/{id}/ack")
async def ack(request: web.Request) -> web.Response:
    queue, id, actor = request.app[QUEUE], request.match_info["id"], request[ACTOR]
    body = await read_body(request, AckBody)
    done = await queue.transact(
        lambda txn: acknowledge(txn, id, body.who, actor, body.at, body.note)
    )
    queue.announce()
    return web.json_response(done)
