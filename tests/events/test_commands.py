"""`relayd event`, and what `send` and `preview` say of an event, through the real commands."""

from tests.harness import bulletin
from tests.live import Site

ROSTER = """country,institution,email,fax,voice
Greece,NWC,gr@agency.example,+12025550111,+12025550151
Italy,NWC,it@agency.example,+12025550112,+12025550152
"""


def test_a_night_at_the_command_line(tmp_path):
    site = Site(tmp_path, roster=ROSTER)
    site.write("1.txt", bulletin(1, advisory=["ITALY"]))
    site.write("2.txt", bulletin(2, watch=(), ended=["GREECE"], advisory=["ITALY"], origin="1421"))
    site.write("drill.txt", bulletin(3, kind="EXERCISE"))
    with site.daemon("--dry-run"):
        first = site.json("send", "1.txt", "--dry-run")
        assert "Reached: 2 of 2" in site.run("send", "2.txt", "--dry-run").stdout
        event = site.json("event", "--dry-run")
        refused = site.run("send", "drill.txt", "--correct", "last", "--dry-run", status=2)
        site.write("3.txt", "Message 2 is withdrawn.")
        site.run("send", "3.txt", "--retracts", event["messages"][1]["id"], "--dry-run")
        again = site.run("retry", event["messages"][1]["id"], "--dry-run", status=2)
    assert (event["id"], event["open"], event["earthquake"]["magnitude"]) == (
        first["event"],
        True,
        7.1,
    )
    places = [(each["country"], each["level"], each["state"]) for each in event["places"]]
    assert places[:2] == [("ITALY", "advisory", "in_effect"), ("GREECE", "watch", "ended")]
    assert "an exercise cannot correct a real message" in refused.stderr
    assert "withdrawn" in again.stderr
    shown = site.run("event", first["id"], "--dry-run").stdout  # with no daemon
    assert "WITHDRAWN" in shown and "ENDED" not in shown
    assert "Ring Greece (watch): +12025550151" in shown  # the retraction did not restate the watch


def test_an_ended_event_points_to_another_that_is_still_open(tmp_path):
    site = Site(tmp_path, roster=ROSTER)
    with site.daemon("--dry-run"):
        other = site.json("send", "-", "--dry-run", input=bulletin(1, origin="1300"))["event"]
        site.run("send", "-", "--dry-run", input=bulletin(1))
        end = bulletin(2, watch=(), ended=["GREECE"])
        shown = site.json("preview", "-", "--dry-run", input=end)
        site.run("send", "-", "--dry-run", input=end)
        event = site.json("event", "--dry-run")
    assert shown["event"]["id"] == event["id"] and "still stands for" in str(shown["warnings"])
    assert (event["open"], event["also_open"]) == (False, [other])
    assert f"relayd event {other}" in site.run("event", "--dry-run").stdout
    assert site.json("event", other, "--dry-run")["also_open"] == []
