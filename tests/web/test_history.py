"""The History page and its search, changes of logins, and the console's own words."""

import ast
import re
from html import unescape
from pathlib import Path

import pytest

import relayd
from relayd import clock
from relayd.web.wording import for_console
from tests.harness import bulletin
from tests.web.centre import OPERATORS, running


@pytest.fixture
async def centre(tmp_path):
    async with running(tmp_path) as centre:
        yield centre


def actions(page):
    rows = re.findall(r'(?s)<li id="action-.*?</li>', page)
    return [" ".join(unescape(re.sub(r"<[^>]*>", "", each)).split()) for each in rows]


async def test_an_old_discard_is_found_by_paging_and_by_each_search(centre):
    ana, other = await centre.operator("ana"), centre.client("seiscomp")
    await centre.hold("one", "A <b>doubtful</b> text\n")
    await ana.post("/api/v1/held/one/discard")
    ids = []
    for origin in ("1420", "1300"):
        body = {"text": bulletin(origin=origin), "channels": ["email"]}
        ids.append((await other.post("/api/v1/bulletins", body)).said["id"])
        await other.post(f"/api/v1/bulletins/{ids[-1]}/cancel")
    now = clock.now()  # a page has to end cleanly among records of one moment
    await centre.queue.journal.write(lambda tx: [tx.record("probe", at=now) for _ in range(60)])

    seen, path = [], "/history"
    while path:
        seen += actions(page := (await ana.get(path)).said)
        path = unescape("".join(re.findall(r'id="older-actions" href="(.*?)"', page)))
    assert len(seen) == len(await centre.events())
    (discard,) = actions((await ana.get("/history?kind=discard")).said)
    assert discard in seen and "Held text discarded by ana" in discard
    assert "A <b>doubtful</b> text, from mail" in discard

    mine = (await ana.get("/history?person=ANA")).said
    assert all("by ana" in each for each in actions(mine)) and "No message matches" in mine
    page = (await ana.get(f"/history?event={ids[0]}")).said
    (cancel,) = actions(page)
    assert "Deliveries cancelled" in cancel and "TSUNAMI MESSAGE NUMBER 001" in cancel
    assert f"row-{ids[0]}" in page and f"row-{ids[1]}" not in page
    (record,) = (await other.get(f"/api/v1/events?event=e{ids[1]}&person=seis")).said["events"]
    assert (record["bulletin"], record["about"]) == (ids[1], "TSUNAMI MESSAGE NUMBER 001")
    assert (await ana.get(f"/history?person={'x' * 201}")).status == 400


async def test_changes_of_logins_are_recorded_once_and_without_secrets(centre):
    before = len(await centre.events(kind="access"))
    first, second, *_ = (dict(each) for each in OPERATORS)
    new_hash = "scrypt:14:8:1:" + "a" * 32 + ":" + "b" * 64
    changed = [first | {"role": "viewer", "password_hash": new_hash}, second | {"name": "carla"}]
    for _ in range(2):
        await centre.serve(operators=changed)
        await centre.client().get("/healthz")
    said = [each.data["detail"] for each in (await centre.events(kind="access"))[before:]]
    assert {each.partition(", in the config")[0] for each in said} >= {
        f"the login of {first['name']} is now a viewer, and was a sender",
        f"the login of {first['name']} has a new secret",
        "the login of carla is added, as a sender",
        f"the login of {second['name']} is removed",
    }
    assert len(said) == len(set(said)) and "bbbb" not in "".join(said)


async def test_the_console_gets_its_own_words_and_a_script_those_of_the_command_line(centre):
    path = "/api/v1/bulletins/gone"
    assert "`relayd status`" in (await centre.client("seiscomp").get(path)).said["error"]
    error = (await (await centre.operator("ana")).get(path)).said["error"]
    assert error == "no bulletin 'gone' in the journal; History lists the messages"
    assert for_console("it is 2030-03-10T14:30:05.120Z.") == "it is 10 Mar 14:30:05 UTC."


def advice():
    """Each message in the source that the console may show, and that names a flag or command."""
    root = Path(relayd.__file__).parent
    for path in root.rglob("*.py"):
        if path.relative_to(root).parts[0] in ("cli", "config", "channels", "web", "stubs"):
            continue
        nodes = list(ast.walk(ast.parse(path.read_text())))
        skipped = {each.value for each in nodes if isinstance(each, ast.Expr)}
        skipped |= {v for each in nodes if isinstance(each, ast.JoinedStr) for v in each.values}
        for node in nodes:
            if isinstance(node, ast.JoinedStr | ast.Constant) and node not in skipped:
                parts = getattr(node, "values", [node])
                text = "".join(str(p.value) if isinstance(p, ast.Constant) else "x" for p in parts)
                if re.search(r"[;.] .*(`relayd |(?<!\w)--[a-z])", text):
                    yield text


def test_no_advice_reaches_the_console_with_a_flag_or_a_command():
    reworded = {text: for_console(text) for text in advice()}
    assert len(reworded) > 30
    assert [it for it in reworded.values() if re.search(r"`relayd |(?<!\w)--[a-z]", it)] == []
    assert reworded["no exercise is under way; `relayd exercise start FILE` starts one"] == (
        "no exercise is under way"
    )
