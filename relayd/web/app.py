"""The API's routes, put together. The control socket and TCP serve the same ones."""

from aiohttp import web
from aiohttp.typedefs import Middleware

from relayd.alarms.health import Health
from relayd.dispatch.queue import Queue
from relayd.web import acks, bulletins, drafts, drills, held, monitoring, reports, status
from relayd.web.common import HEALTH, QUEUE, errors_as_json, local_user

MAX_BODY_BYTES = 16 * 1024 * 1024  # an announcement's attachments, in Base64


def api_app(queue: Queue, health: Health, *middlewares: Middleware) -> web.Application:
    """One of `middlewares` has to say who is asking."""
    app = web.Application(middlewares=middlewares, client_max_size=MAX_BODY_BYTES)
    app[QUEUE], app[HEALTH] = queue, health
    for module in (bulletins, status, acks, held, drafts, drills, reports, monitoring):
        app.add_routes(module.routes)
    return app


def control_app(queue: Queue, health: Health) -> web.Application:
    """What the control socket serves."""
    return api_app(queue, health, errors_as_json, local_user)
