"""The third job: a communication test, from its announcement to a report that adds up."""

import json
from dataclasses import replace

from relayd.drills.questionnaire import enclosures
from tests.drills.forms import ROSTER, filled, now, office

BE, GR, IT, MT = (f"duty@{code}.example" for code in ("be", "gr", "it", "mt"))


async def test_a_test_is_announced_answered_reminded_of_and_reported(tmp_path):
    async with office(tmp_path) as o:
        await o.send("tests/announcement", {"time": "2099-03-18T10:00:00Z"})
        for told in ("ADDRESS tsunami@centre.example", "NUMBER +12025550100", "ID +12025550100"):
            assert told in o.text(GR)
        assert "HEADING WEME40 XXXX" in o.text(GR) and "PLEASE CONFIRM" in o.text(GR)

        id = await o.send()
        assert len(await o.silent()) == 4
        await o.fill(o.link(BE), {"Arrived": now(), "Read": f"{now()} UTC"}, tick=True)
        greek = {"Arrived": now(), "Fax:": "+1 202 555 0118", "Have you any": "Useful."}
        assert "Your answers are saved" in (await o.fill(o.link(GR), greek)).said

        # The sheet that Italy's email has where the centre has no public address.
        queue = o.centre.queue
        test, sent = await queue.journal.read(lambda tx: (tx.entry(id), tx.deliveries(id)))
        plain = replace(queue.setup, link_for=lambda id: "")
        (sheet,) = enclosures(plain, test, next(d for d in sent if d.address == IT), False)
        back = filled(sheet.content, {"Email": [now()], "Fax": ["no"], "Is the entry": ["Yes"]})
        assert (await o.hand_in(id, back, "Copy of form (2).xlsx")).said["replaced"] == 0

        assert await o.silent() == ["TWC-MT (Malta)"]
        assert "1 institution" in (await (await o.centre.operator("ana")).get("/drills")).said
        await o.send("tests/reminder")
        assert [len(o.mails(each)) for each in (BE, GR, IT, MT)] == [2, 2, 2, 3]

        report = await o.report(id)
        counted = {each["institution"] for each in report["answers"] if each["counts"]}
        assert counted == {"TWC-BE", "TWC-GR", "TWC-IT"}
        assert not any(each["flags"] for each in report["answers"])
        assert '{"asked": 4, "answered": 3}' in json.dumps(report)
        assert "Comments: Useful." in json.dumps(report)

        confirmed = await o.centre.events(kind="entry_confirmed")
        assert [(each.data["by"], each.actor) for each in confirmed] == [
            (BE, ""),
            (IT, "seiscomp (token)"),
        ]
        (waiting,) = (await o.script.get("/api/v1/roster/corrections")).said["corrections"]
        change = {"field": "fax", "was": "+12025550111", "now": "+1 202 555 0118"}
        assert (waiting["institution"], waiting["changes"]) == ("TWC-GR", [change])
        assert (tmp_path / "recipients.csv").read_text() == ROSTER

        await o.fill(o.link(MT), {"Arrived": now()})  # by the reminder's link
        assert await o.silent() == []
