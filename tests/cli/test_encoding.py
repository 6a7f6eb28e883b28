"""`--encoding` settles what relayd would otherwise guess."""

from tests.harness import bulletin
from tests.live import Site
from tests.peers import roster

GREEK = bulletin() + "\nΘΑΣΟΣ\n"


def test_a_named_encoding_is_used_and_not_warned_of_and_a_wrong_name_is_refused(tmp_path, far):
    site = Site(tmp_path, far.config(), roster(1))
    (tmp_path / "greek.txt").write_bytes(GREEK.encode("cp737"))
    guessed = site.json("preview", "greek.txt")
    assert any("--encoding" in each for each in guessed["warnings"])
    named = site.json("preview", "greek.txt", "--encoding", "cp737")
    assert "THASOS" in named["text"] and not any("--encoding" in each for each in named["warnings"])
    with site.daemon():
        refused = site.run("send", "greek.txt", "--encoding", "greak", status=2)
        assert "'greak' is not a text encoding" in refused.stderr
        site.run("send", "greek.txt", "--encoding", "cp737", "--channel", "gts")
        (tmp_path / "answers.csv").write_bytes("country,email\nΘάσος,no".encode("cp737"))
        report = site.run("report", "last", "--answers", "answers.csv", "--encoding", "cp737")
    (frame,) = far.gts.messages
    assert b"THASOS" in frame and r"\u0398\u03ac\u03c3\u03bf\u03c2" in report.stdout.lower()


def test_a_dry_run_reads_the_roster_in_the_configured_encoding(tmp_path, far):
    site = Site(tmp_path, 'recipients_encoding = "cp737"\n' + far.config(), roster(1))
    rows = "country,institution,email\nGreece,ΘΑΣΟΣ,duty@thasos.example\n"
    (tmp_path / "recipients.csv").write_bytes(rows.encode("cp737"))
    site.write("watch.txt", bulletin())
    sent = site.json("send", "watch.txt", "--dry-run", "--channel", "email")
    assert [each["institution"] for each in sent["deliveries"]] == ["ΘΑΣΟΣ"]


def test_each_command_names_the_code_page_that_was_guessed_for_the_config(tmp_path, far):
    site = Site(tmp_path, far.config(), roster(1))
    name = '[centre]\nname = "Centre d\'alerte aux tsunamis, région Méditerranée"\n'
    (tmp_path / "relayd.toml").write_bytes((far.config() + name).encode("cp1252"))
    site.write("watch.txt", bulletin())
    for command in (["check"], ["preview", "watch.txt"], ["send", "watch.txt", "--channel", "gts"]):
        assert site.run(*command).stderr.count("warning: relayd.toml is read as ") == 1


def test_a_terminal_that_knows_only_ascii_gets_escapes(tmp_path, far):
    site = Site(tmp_path, far.config(), roster(1))
    site.write("greek.txt", GREEK)
    site.env |= {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    assert r"\u0398" in site.run("preview", "greek.txt").stdout
