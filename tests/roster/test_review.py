"""The manual's limits, and what an update changes."""

import json

from click.testing import CliRunner

from relayd.cli.roster import roster as command
from relayd.roster.model import Contact, Roster
from relayd.roster.review import diff, misspelt_countries, over_limits

OLD = """country,institution,email,fax,groups
Turkey,A,a@x.example,+1 202 555 0111,ports
Malta,B,b@x.example,,
Italy,C,c@x.example,,ports
"""
NEW = """country,institution,email,fax,groups
Italy,C,c@x.example,555,navy
Türkiye,A,A@X.example,0012025550111,Ports
"""


def test_limits_count_distinct_addresses_per_agency_and_country():
    emails = [Contact("email", f"{name}@x.example", "Turkey", "A") for name in "abcC"]
    faxes = [Contact("fax", f"+1202555011{n}", "TR", name) for n, name in enumerate("ABC")]
    assert over_limits(Roster((*emails, *faxes))) == [
        "Turkey has 3 institutions; the manual allows 2 per country",
        "A (Turkey) has 3 email addresses; the manual allows 2 per agency",
        "Turkey has 3 fax numbers; the manual allows 2 per country",
    ]
    assert not diff(Roster((*emails, *faxes)), Roster((*faxes, *emails)))


def test_diff_shows_real_changes_only(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RELAYD_CONFIG", raising=False)
    (tmp_path / "old.csv").write_text(OLD, "utf-8")
    (tmp_path / "new.csv").write_text(NEW, "utf-8")
    result = CliRunner().invoke(command, ["diff", "old.csv", "new.csv"], catch_exceptions=False)
    dropped, changed, added, total = result.stdout.splitlines()
    assert dropped == "dropped B (Malta) email b@x.example"
    assert changed == "changed C (Italy) email c@x.example: groups was ports, now navy"
    assert added.startswith('added   C (Italy) fax 555: "555" is not a telephone number')
    assert total == "1 dropped, 1 changed, 1 added"
    assert "B (Malta) would no longer get any message" in result.stderr

    (tmp_path / "relayd.toml").write_text(
        'recipients = "old.csv"\n[centre]\nname = "X"\n'
        '[email]\nfrom = "a@x.example"\n[[email.servers]]\nhost = "mail.x.example"\n'
    )
    result = CliRunner().invoke(command, ["diff", "new.csv", "--json"], catch_exceptions=False)
    assert json.loads(result.stdout)["unreachable"] == ["B (Malta)"]


def test_only_a_near_miss_of_a_country_is_called_misspelt():
    names = ["Lybia", "Tunesia", "Tunesia", "Grèce", "TR", "Azores", "European Union", "???", ""]
    roster = Roster(tuple(Contact("email", "a@x.example", name, "A") for name in names))
    first, second = misspelt_countries(roster)
    assert '"Lybia"' in first and "means LIBYA" in first
    assert '"Tunesia"' in second and "means TUNISIA" in second
