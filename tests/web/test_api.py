"""The API as a script uses it, and the OpenAPI file against the routes and their real answers."""

import asyncio
import base64
import json
import re
import subprocess
from datetime import timedelta
from importlib.resources import files

import pytest
import yaml
from openapi_schema_validator import OAS31Validator, oas31_format_checker
from openapi_spec_validator import validate

from relayd import clock
from relayd.alarms import state as alarms
from relayd.engine.operations import answers, assessments, bulletins, calls, drills, held, records
from relayd.web.api import control_app
from tests import ROOT
from tests.compose.seismic import quakeml, seismic_body
from tests.lab import needs
from tests.web.centre import EXERCISE, REAL, until

TEXT = (files("relayd.web") / "openapi.yaml").read_text()
SPEC = yaml.load(TEXT, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
OPERATIONS = {
    (method.upper(), path): operation
    for path, item in SPEC["paths"].items()
    for method, operation in item.items()
    if method != "parameters"
}


def resolved(node):
    """With its `$ref` followed, and the properties of both."""
    if "$ref" not in node:
        return node
    _, _, kind, name = node["$ref"].split("/")
    base = resolved(SPEC["components"][kind][name])
    if "properties" not in node:
        return base
    return base | {"properties": base["properties"] | node["properties"]}


def undocumented(value, schema):
    """The file lets clients expect new keys, so validation alone would not notice one."""
    schema = resolved(schema)
    if isinstance(value, list) and "items" in schema:
        return {key for each in value for key in undocumented(each, schema["items"])}
    if not isinstance(value, dict) or not {"properties", "additionalProperties"} & schema.keys():
        return set()
    found = set()
    for key, each in value.items():
        inner = schema.get("properties", {}).get(key, schema.get("additionalProperties"))
        found |= {key} if inner is None else undocumented(each, inner)
    return found


def check(value, described, content_type):
    schema = resolved(described)["content"][content_type]["schema"]
    whole = schema | {"components": SPEC["components"]}
    OAS31Validator(whole, format_checker=oas31_format_checker).validate(value)
    assert not undocumented(value, schema)


async def test_the_file_is_valid_and_names_exactly_the_routes(centre):
    validate(SPEC)
    routes = control_app(centre.queue, centre.health).router.routes()
    served = {(each.method, each.resource.canonical) for each in routes if each.method != "HEAD"}
    assert served == OPERATIONS.keys()


def test_the_file_names_every_key_of_a_request():
    for path, model in {
        "bulletins": bulletins.BulletinBody,
        "bulletins/{id}/ack": calls.AckBody,
        "alarms/take": records.TakeBody,
        "bulletins/{id}/assess": assessments.AssessBody,
        "bulletins/{id}/assess/send": assessments.OfferBody,
        "bulletins/{id}/answers": answers.AnswersBody,
        "bulletins/{id}/annex": answers.AnnexBody,
        "held/{id}/release": held.ReleaseBody,
        "tests": drills.TestBody,
        "tests/announcement": drills.AnnouncementBody,
        "tests/reminder": drills.ReminderBody,
        "exercise/start": drills.ExerciseBody,
    }.items():
        body = resolved(OPERATIONS["POST", f"/api/v1/{path}"]["requestBody"])
        schema = body["content"]["application/json"]["schema"]
        assert schema["properties"].keys() == model.model_fields.keys(), path


async def test_every_route_answers_as_the_file_says(centre):
    script, tried = centre.client("seiscomp"), set()

    async def call(method, path, body=None, status=None):
        path = path if path.startswith("/") else f"/api/v1/{path}"
        route = re.sub(
            r"(history|corrections|bulletins|held|drafts)/[^/]+", r"\1/{id}", path.partition("?")[0]
        )
        operation = OPERATIONS[method, route]
        if body is not None and status is None:
            check(body, operation["requestBody"], "application/json")
        answer = await script.ask(method, path, body)
        assert answer.status == status if status else answer.ok, answer.said
        described = operation["responses"]["default" if status else str(answer.status)]
        check(answer.said, described, answer.content_type)
        tried.add((method, route))
        return answer.said

    await call("GET", "tests")
    await call("GET", "exercise")
    announcement = {"time": clock.iso(clock.now() + timedelta(days=1))}
    for kind, body in (("", {}), ("", {}), ("/announcement", announcement), ("/reminder", {})):
        await call("POST", f"tests{kind}/preview", body)
        await call("POST", f"tests{kind}", body)
        await centre.settled()
    for path, more in (("ack/preview", {}), ("ack", {}), ("ack", {"undo": True}), ("ack", {})):
        await call("POST", f"bulletins/last/{path}", {"who": "Greece", "note": "rang"} | more)
    for body in ({"text": "country,channel,ts1\nGreece,fax,yes"}, {"undo": True}) * 2:
        await call("POST", "bulletins/last/answers/preview", body)
        await call("POST", "bulletins/last/answers", body)
    await call("POST", "bulletins/last/annex", {"answers": {"media": "None"}})
    await call("GET", "bulletins/last/annex")

    schedule = {"scenario": {"messages": [{"at": at, "text": EXERCISE} for at in ("0m", "9m")]}}
    await call("POST", "exercise/preview", schedule)
    await call("POST", "exercise/start", schedule)
    for action in ("pause", "resume", "stop"):
        await call("POST", f"exercise/{action}")

    for text in (REAL + "é", "A text of no known form"):
        await call("POST", "preview", {"text": text})
    for _ in range(2):
        await call("POST", "bulletins", {"text": REAL, "ts0": clock.iso(clock.now())})
    for path in ("", "/event", "/progress", "/report", "/report?format=csv", "/report?format=html"):
        await call("GET", f"bulletins/last{path}")
    await call("POST", "bulletins/last/retry")
    await call("POST", "bulletins/last/retry", {"based_on": "new"}, status=409)
    raised = {"route:fax:line": alarms.new_alarm("route:fax:line", "it is down", clock.now())}
    await centre.queue.journal.write(lambda tx: alarms.save(tx, "host", raised))
    await call("POST", "alarms/silence", {"key": "route:fax:line", "minutes": 5})
    await call("POST", "alarms/take", {"key": "route:fax:line"})
    for path in ("ack/preview", "ack"):
        await call("POST", f"bulletins/last/{path}", {"who": "Italy", "no_answer": True})
    await call("GET", "calls?limit=5")
    await call("POST", "bulletins/last/cancel")
    await call("POST", "probe")
    await call("POST", "bulletins", {"text": "No level is given", "groups": ["atlantic"]})
    for path in ("assess/preview", "assess"):
        await call("POST", f"bulletins/last/{path}", {"levels": {"Greece": "watch"}})
    await call("POST", "bulletins/last/assess/send", {"adds": True})
    await call("POST", "bulletins/last/assess", {"undo": True, "based_on": "new"}, status=409)
    await call("GET", "bulletins/last/event")

    for id in ("one", "two"):
        await centre.hold(id, REAL.replace("001", "002") + id)
    for method, route in OPERATIONS.keys() - {
        ("GET", "/api/v1/held/{id}"),
        ("GET", "/api/v1/drafts/{id}"),
    }:
        if method == "GET":
            await call(method, route.replace("{id}", "last"))
    await call("POST", "bulletins/last/draft", {"action": "retract"})
    for magnitude in (4, 7):
        left = await call("POST", "drafts", seismic_body(quakeml(magnitude=magnitude)))
    await call("GET", "drafts")
    await call("GET", f"drafts/{left['draft']['id']}")
    await call("POST", f"drafts/{left['draft']['id']}/discard")
    await call("GET", "held/one")
    await call("POST", "held/one/preview", {"levels": {"all": "watch"}})
    await call("POST", "held/one/release", {"groups": ["atlantic"]})
    await call("POST", "held/two/discard")

    fax = {"address": "+12025550112", "why": "the line is cut", "last_address": True}
    await call("POST", "roster/suspend/preview", fax)
    await call("POST", "roster/suspend", fax)
    await call("GET", "roster/suspensions")
    await call("POST", "roster/restore", {"address": fax["address"]})
    await until(lambda: centre.events(kind="roster_version"))
    await call("GET", "roster/history")
    await call("POST", "roster/history/1/export")
    said = {"institution": "TWC-GR", "changes": [{"field": "contact", "was": "", "now": "Desk"}]}
    sent = await centre.queue.journal.write(lambda tx: tx.record("entry_correction", data=said))
    await call("POST", f"roster/corrections/{sent.id}", {"state": "done"})

    await call("GET", "bulletins/none", status=404)
    await call("GET", "events?limit=0", status=400)
    await call("POST", "bulletins", {"txet": REAL}, status=400)
    assert await call("GET", "openapi.yaml") == TEXT
    assert tried == OPERATIONS.keys()


async def test_one_key_sends_once_however_often_and_however_fast_it_is_tried(centre):
    script, key = centre.client("seiscomp"), {"Idempotency-Key": "event-1/001"}
    body = {"text": REAL, "again": True}
    tries = (script.post("/api/v1/bulletins", body, headers=key) for _ in range(5))
    replies = await asyncio.gather(*tries)
    assert sorted(each.status for each in replies) == [200, 200, 200, 200, 201]
    assert {each.said["id"] for each in replies} == {each.id for each in await centre.entries()}
    other = await script.post("/api/v1/bulletins", {"text": EXERCISE}, headers=key)
    assert (other.status, len(await centre.entries())) == (400, 1)


async def test_recipients_of_names_the_addresses_of_an_earlier_bulletin(centre):
    script = centre.client("seiscomp")
    first = {"text": REAL, "groups": ["Greece"], "channels": ["fax"]}
    id = (await script.post("/api/v1/bulletins", first)).said["id"]
    body = {"base64": base64.b64encode(b"Withdrawn").decode(), "recipients_of": id}
    seen = (await script.post("/api/v1/preview", body)).said
    assert [(each["channel"], each["address"]) for each in seen["recipients"]] == [
        ("fax", "+12025550111")
    ]
    assert (await script.post("/api/v1/preview", body | {"groups": ["Italy"]})).status == 400


@pytest.mark.peer
async def test_the_script_in_the_docs_sends_a_file_once(centre, tmp_path):
    needs.program("curl")
    page = (ROOT / "docs" / "api.md").read_text()
    script = re.search(r"#!/bin/sh.*?(?=```)", page, re.DOTALL)[0]
    (file := tmp_path / "bulletin.txt").write_bytes(REAL.encode("utf-16"))
    env = {"PATH": needs.PATH, "RELAYD_URL": centre.url[:-1], "RELAYD_TOKEN": "seiscomp"}
    command = ["sh", "-c", script, "send.sh", file, "seiscomp/event-0042/001"]
    said = [await asyncio.to_thread(subprocess.check_output, command, env=env) for _ in range(2)]
    assert [json.loads(each)["repeat"] for each in said] == [False, True]
    assert [each.raw for each in await centre.entries()] == [file.read_bytes()]
