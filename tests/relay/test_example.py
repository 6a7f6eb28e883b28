"""config/national-relay.toml in a dry run, through the real command line and daemon."""

import socket
from pathlib import Path

from relayd import clock
from relayd.channels.fax.export import to_tiff
from tests.fax.samples import document
from tests.live import Site, wait_for
from tests.relay.kit import envelope, frame, mail, message

CONFIG = Path(__file__).parents[2] / "config"


def test_the_national_relay_example(tmp_path):
    site = Site(tmp_path, (CONFIG / "national-relay.toml").read_text())
    site.write("national-recipients.csv", (CONFIG / "national-recipients.csv").read_text())
    site.run("check")
    issued = f"{clock.now():%H%MZ %d %b %Y}".upper()
    text = message(points=["GREECE - CHANIA"], origin="").replace("1425Z 10 MAR 2030", issued)
    passed = ["mail.national.example; dmarc=pass header.from=provider.example"]

    with site.daemon("--dry-run") as daemon:
        places = {line["source"]: line for line in daemon.log("relay_stand_in")}
        wait_for(lambda: daemon.log("relay_listening") and daemon.log("mailbox_open"))

        def put(source, name, content):
            path = Path(places[source]["folder"], name)
            path.with_suffix(".tmp").write_bytes(content)
            path.with_suffix(".tmp").rename(path)

        with socket.create_connection(("127.0.0.1", places["gts-socket"]["port"])) as link:
            link.sendall(frame(envelope(text)))
        wait_for(lambda: daemon.log("arrived"))
        put("gts-files", "LTAA00000001.ua", envelope(text))
        put("mail", "1.eml", bytes(mail(text, results=passed)))
        put("mail", "2.eml", bytes(mail("TSUNAMI COMMUNICATION TEST")))
        put("mail", "3.eml", bytes(mail("Cheap \x1b[2J watches", "x@spam.example")))
        put("fax", "+12025550150.tif", to_tiff(document().pages(None)))
        wait_for(lambda: len(daemon.log("arrived")) == 6)

        first = daemon.log("arrived")[0]
        sent = site.json("status", first["bulletin"], "--dry-run", status=None)["deliveries"]
        assert {each["institution"].split()[0] for each in sent} == {"Duty", "Civil", "Chania"}
        states = sorted(line["state"] for line in daemon.log("arrived"))
        assert states == ["duplicate"] * 2 + ["held"] * 2 + ["relayed"] * 2
        held = {each["mode"]: each["id"] for each in site.json("held", "--dry-run")["held"]}
        whole = site.run("held", "show", held["test"], "--mail", "--dry-run").stdout
        assert "Subject: Tsunami message" in whole and "TSUNAMI COMMUNICATION TEST" in whole
        slip = site.run("held", "discard", held["test"], "f00", "--dry-run", status=2)
        assert "no arrival 'f00'" in slip.stderr
        released = site.json("held", "release", held["test"], "--dry-run")
        assert [(each["address"], each["state"]) for each in released["deliveries"]] == [
            ("duty@national.example", "delivered")
        ]

    shown = site.run("held", "show", held["real"], "--dry-run").stdout
    assert "x@spam.example is not among the announced" in shown
    assert "\x1b" not in shown
    assert site.run("held", "discard", "--all", "--dry-run").stdout == "Discarded: 1.\n"
    assert not (tmp_path / "gts-in").exists()
    assert not (tmp_path / "state" / "journal.db").exists()
