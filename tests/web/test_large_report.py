"""A large report is written by another process, and is the same as any other."""

import json
import subprocess

from relayd.reports import apart
from tests.web.centre import REAL


async def test_a_report_from_another_process_is_the_same(centre, monkeypatch):
    subprocess.run(["true"], check=True)  # `make test-fast` skips it here, and not in the server
    script = centre.client("seiscomp")
    id = (await script.post("/api/v1/bulletins", {"text": REAL + "Ελλάδα"})).said["id"]
    await centre.settled()
    path = f"/api/v1/bulletins/{id}/report"
    here = await script.get(path)
    monkeypatch.setattr(apart, "LARGE", 0)
    there = await script.get(path)
    assert there.headers["Transfer-Encoding"] == "chunked" and "Ελλάδα" in json.dumps(
        there.said, ensure_ascii=False
    )
    assert there.said | {"made_at": ""} == here.said | {"made_at": ""}
    assert there.headers["Content-Disposition"] == here.headers["Content-Disposition"]
    assert (await script.get(f"{path}?format=pdf")).status == 400

    monkeypatch.setattr("sys.executable", "false")
    failed = await script.get(path)
    assert failed.status == 400 and f"relayd report {id}" in failed.said["error"]
