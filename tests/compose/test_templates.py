from importlib.resources import files

import pytest

from relayd.compose.drafting import draft, trial
from relayd.compose.writing import render
from relayd.config.drafting import DraftingSettings
from relayd.errors import InputError
from tests.bulletin.samples import NOW, read
from tests.compose.test_compose import FIRST, OURS

COMMON = {"provider": "Example Centre", "time": NOW}


def own(folder, **templates):
    for name, text in templates.items():
        (folder / f"{name}.j2").write_text(text, encoding="utf-16")
    return DraftingSettings(templates=folder)


def test_our_templates_pass_their_trial():
    assert trial(DraftingSettings(templates=files("relayd.compose") / "templates")) == []


def test_the_test_message():
    addressees = ["ABC (Italy)", "XYZ (Malta)"]
    text = render(OURS, "test", number=4, addressees=addressees, reply_to="a@b.example", **COMMON)
    got = read(text)
    assert (got.mode, got.number, got.issued_at, got.provider) == ("test", 4, NOW, "EXAMPLE CENTRE")
    assert "APPLIES TO ABC (ITALY) ... XYZ (MALTA)\n" in text
    assert "a@b.example" in text


@pytest.mark.parametrize("name", ["announcement", "reminder"])
def test_notices_about_a_test_are_tests(name):
    text = render(OURS, name, **COMMON)
    assert read(text).mode == "test"
    assert "2358Z 31 DEC 2031" in " ".join(text.split())


def test_a_centres_wording_replaces_ours_and_what_is_lost_is_noted(tmp_path):
    result = draft(own(tmp_path, message="Μήνυμα {{ number }}\r\n"), FIRST, NOW)
    assert result.text == "Μήνυμα 1\n"
    assert "cannot find this text's phase, level, areas" in result.notes[0]


@pytest.mark.parametrize(
    ("template", "said"),
    [
        ("TEST\n{{ numbr }}", "test.j2 line 2: 'numbr' is undefined"),
        ("TEST\n\n{% if %}", "test.j2 line 3"),
        ("TEST {{ time.__class__ }}", "unsafe"),
        ("TEST {{ 'x' * 999999999 }}", "not allowed"),
        ("{% for a in 'x' * 999 %}{{ 'y' * 999 }}{% endfor %}", "over 256 kB"),
        ("{% include '../test.j2' %}", "no template ../test.j2"),
        ("{% include 'test.j2' %}", "recursion"),
        ("TSUNAMI WATCH", "reads as real, not test"),
        ("", "gives no text"),
    ],
)
def test_a_faulty_template_is_named(tmp_path, template, said):
    with pytest.raises(InputError, match=said):
        render(own(tmp_path, test=template), "test", **COMMON)


def test_the_trial_finds_a_fault_that_only_the_last_message_would_meet(tmp_path):
    settings = own(tmp_path, message="TSUNAMI {{ oops if phase == 'end' }}")
    (tmp_path / "reminder.txt").write_text("TEST")
    misnamed, fault = trial(settings)
    assert "name it reminder.j2" in misnamed
    assert "'oops' is undefined" in fault
