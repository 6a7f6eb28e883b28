"""config/national-relay.toml in a dry run, through the real command line and daemon."""

import re
import shutil
import socket
from datetime import timedelta
from email import message_from_bytes
from email.policy import default
from io import BytesIO
from pathlib import Path

from PIL import Image

from relayd import clock
from relayd.channels.fax.document import to_tiff
from tests import ROOT
from tests.channels.fax.samples import document
from tests.live import Site, wait_for
from tests.relay.kit import envelope, frame, mail, message

CONFIG = ROOT / "config"
OPERATIONS = {"Civil", "Coast", "Fire", "Police", "Health", "Defence"}
CHANIA = "CANEA 35.52N 24.01E 1450Z 10 MAR WATCH"  # in a spelling that the table lacks


def example(folder):
    shutil.copytree(CONFIG, folder, dirs_exist_ok=True)
    return Site(folder, (CONFIG / "national-relay.toml").read_text())


def watch(*points, origin=False):
    issued = f"{clock.now():%H%MZ %d %b %Y}".upper()
    table = "".join(f"GREECE - {each}\n" for each in points)
    text = message(origin="1425" * origin).replace("1425Z 10 MAR 2030", issued)
    text = text.replace("MAGNITUDE", "COORDINATES - 35.10 NORTH 23.40 EAST\nMAGNITUDE")
    text = text.replace("GREECE - PYLOS 36.00N 25.00E 1450Z 10 MAR WATCH\n", table)
    return re.sub(
        r"\d{4}Z 10 MAR", f"{clock.now() + timedelta(minutes=20):%H%MZ %d %b}".upper(), text
    )


def names(deliveries):
    return {each["institution"].split()[0] for each in deliveries}


def test_the_national_relay_example(tmp_path):
    site = example(tmp_path)
    assert "forecast point" not in site.run("check").stderr
    text = watch(CHANIA)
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
        assert names(sent) == {"Duty", *OPERATIONS, "Chania", "Rethymno"}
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


def test_the_providers_fax_is_faxed_on_page_for_page_and_a_strangers_is_held(tmp_path):
    site, pages = example(tmp_path), document().pages(None)
    with site.daemon("--dry-run", "--out", "out") as daemon:
        (folder,) = (e["folder"] for e in daemon.log("relay_stand_in") if e["source"] == "fax")
        for count, sender in enumerate(("+12025550150", "+12025550199"), 1):
            (draft := Path(folder, f"{sender}.tmp")).write_bytes(to_tiff(pages))
            draft.rename(draft.with_suffix(".tif"))
            wait_for(lambda count=count: len(daemon.log("arrived")) == count)
        announced, stranger = daemon.log("arrived")
        assert (announced["state"], stranger["state"]) == ("relayed", "held")
        faxes = wait_for(lambda: len(found := list(tmp_path.glob("out/fax/*.tif"))) == 6 and found)
        faxed = site.json("status", announced["bulletin"], "--dry-run", status=None)["deliveries"]
        assert names(faxed) == OPERATIONS and {each["channel"] for each in faxed} == {"fax"}
        with Image.open(faxes[0]) as copy, Image.open(BytesIO(to_tiff(pages))) as original:
            assert copy.n_frames == original.n_frames
            assert copy.convert("L").histogram()[0] >= original.convert("L").histogram()[0]
        wait_for(lambda: {e["key"].split(":")[0] for e in daemon.log("alarm")} >= {"fax", "held"})
        assert announced["id"] in site.run("held", "--dry-run").stdout
        site.run("held", "show", announced["id"], "--pdf", "fax.pdf", "--dry-run")
        assert (tmp_path / "fax.pdf").read_bytes().startswith(b"%PDF")
        marks = "--level", "Rhodes=watch", "--wave", "Rhodes=14:50"
        marked = site.json("held", "release", announced["id"], *marks, "--dry-run")["deliveries"]
        assert names(each for each in marked if each["arrival"]) >= {"Rhodes"}
        assert names(marked) == {"Duty", "Rhodes", *OPERATIONS}
        (held,) = site.json("held", "--dry-run")["held"]
        released = site.json("held", "release", held["id"], "--dry-run")["deliveries"]
        assert names(released) == OPERATIONS and {e["state"] for e in released} == {"delivered"}


def test_pasted_text_goes_by_each_institutions_own_points(tmp_path):
    site = example(tmp_path)
    rhodes = "RHODOS_TOWN 36.45N 28.21E 1520Z 10 MAR ADVISORY"
    site.write("next.txt", watch(CHANIA, rhodes, "SITEIA 35.23N 26.10E 1455Z 10 MAR WATCH"))
    with site.daemon("--dry-run", "--out", "out") as daemon:
        sent = site.json("send", "next.txt", "--by-rules", "--dry-run")["deliveries"]
        assert names(sent) == {"Duty", *OPERATIONS, "Chania", "Rethymno", "Rhodes"}
        levels = {each["institution"].split()[0]: each["level"] for each in sent}
        assert [levels[n] for n in ("Police", "Chania", "Rhodes")] == ["watch", "watch", "advisory"]
        letters = {
            letter["To"].partition("@")[2].split(".")[0]: letter.get_body().get_content()
            for path in tmp_path.glob("out/email/*.eml")
            for letter in [message_from_bytes(path.read_bytes(), policy=default)]
        }
        assert {name for name, body in letters.items() if "τσουνάμι" in body} == {
            "chania",
            "rethymno",
        }
        (alarm,) = wait_for(lambda: daemon.log("alarm"))
        assert "No recipient has these forecast points: SITEIA (watch)" in alarm["detail"]

        site.run("ack", "last", "Chania harbour office", "--dry-run")
        after = site.json("status", "last", "--dry-run")["deliveries"]
        assert names(each for each in after if each["ts2"]) == {"Chania"}
        again = site.run("send", "next.txt", "--by-rules", "--dry-run", status=2)
        assert "--again" in again.stderr


def test_check_names_a_roster_point_that_the_table_lacks_and_it_gets_the_countrys_alerts(tmp_path):
    site = example(tmp_path)
    roster = tmp_path / "national-recipients.csv"
    roster.write_text(roster.read_text().replace("local,Rhodes", "local,Rhodez"))
    said = " ".join(site.run("check").stderr.split())
    assert "lacks 'Rhodez'; if it is RHODES" in said
    assert "no recipient has the forecast points RHODES" in said
    site.write("next.txt", watch(CHANIA))
    sent = site.json("send", "next.txt", "--by-rules", "--dry-run")["deliveries"]
    assert "Rhodes" in names(sent) and "Katakolo" not in names(sent)
