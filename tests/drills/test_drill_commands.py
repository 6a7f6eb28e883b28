"""`relayd test` and `relayd exercise`, run as a user would."""

from tests.harness import bulletin
from tests.live import Site, wait_for

CONFIG = """
recipients = "recipients.csv"
[email]
from = "tsunami@centre.example"
servers = [{ host = "mail.centre.example" }]
"""


def test_the_sample_plays_sped_up_with_no_daemon_and_only_in_a_dry_run(tmp_path):
    site = Site(tmp_path, CONFIG)
    site.write("exercise.toml", site.run("exercise", "sample").stdout)
    start = ("exercise", "start", "exercise.toml", "--speed", "20000")
    assert "add --dry-run" in site.run(*start, status=2).stderr

    played = site.json(*start, "--dry-run", "--out", "out")["exercise"]
    assert played["state"] == "finished"
    assert [step["counts"] for step in played["steps"]] == [{"email": {"delivered": 7}}] * 4
    mails = [path.read_text() for path in (tmp_path / "out").rglob("*.eml")]
    assert len(mails) == 28
    assert all("Subject: TSUNAMI EXERCISE" in mail and "{" not in mail for mail in mails)
    assert not (tmp_path / "state").exists()


def test_a_test_its_letters_and_an_exercise_that_meets_a_restart_and_a_real_alert(tmp_path):
    site = Site(tmp_path, CONFIG)
    site.write("real.txt", bulletin())
    site.write(
        "exercise.toml",
        'messages = [{at = "0m", file = "bulletin.txt"}, {at = "1h", text = "THE END"}]',
    )

    def run(*arguments):
        return site.json(*arguments, "--dry-run")

    with site.daemon("--dry-run"):
        announced = run("test", "--announce", "2099-01-05 10:00", "--attach", "real.txt")
        test = run("test", "--group", "france")
        reminder = run("test", "--remind")
        assert [len(each["deliveries"]) for each in (announced, test, reminder)] == [7, 2, 2]
        steps = run("exercise", "start", "exercise.toml")["exercise"]["steps"]
        assert [step["state"] for step in steps] == ["sent", "waiting"]
    (tmp_path / "exercise.toml").unlink()
    assert run("exercise", "pause")["exercise"]["state"] == "paused"
    with site.daemon("--dry-run") as daemon:
        assert run("exercise", "resume")["exercise"]["state"] == "running"
        alert = run("send", "real.txt")["id"]
        wait_for(lambda: daemon.log("exercise_suspended"))
        assert any(alert in problem for problem in run("status")["problems"])
        assert run("exercise", "status")["exercise"]["state"] == "suspended"
        assert ": interrupted" in site.run("exercise", "status", "--dry-run").stdout
        assert "real alert" in site.run("test", "--dry-run", status=2).stderr
        assert "stopped" in site.run("exercise", "stop", "--dry-run").stdout


def test_a_bare_date_a_guessed_code_page_and_a_missing_file_are_pointed_out(tmp_path):
    site = Site(tmp_path, CONFIG)
    (tmp_path / "old.toml").write_text(
        'messages = [{at = "0m", text = "EXERCICE À SÈTE"}]', encoding="cp1252"
    )
    start = ("exercise", "start", "old.toml", "--dry-run")
    for command in ((*start, "--at", "2099-01-05"), ("test", "--announce", "05/01/2099")):
        assert "is not a time; write it as" in site.run(*command, status=2).stderr
    assert "old.toml is read as cp1252" in site.run(*start).stderr
    site.write("lost.toml", 'messages = [{at = "0m", file = "gone.txt"}]')
    assert site.run("exercise", "start", "lost.toml", status=2).stderr.count("gone.txt") == 1
