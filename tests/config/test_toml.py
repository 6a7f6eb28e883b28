"""TOML as people save and paste it."""

from relayd.config.locate import encoding_warnings, parse_toml


def test_a_pasted_space_is_a_space_except_inside_a_value():
    text = '\xa0a\xa0=\u202f"x\xa0\\"\xa0#"\xa0# it\'s\nb =\xa0"""\n"\xa0"""\xa0\nc\xa0= \'\xa0\'\n'
    assert parse_toml(text) == {"a": 'x\xa0"\xa0#', "b": '"\xa0', "c": "\xa0"}


def test_a_guessed_code_page_is_named_where_a_value_depends_on_it(tmp_path):
    path = tmp_path / "relayd.toml"
    for text, encoding, warned in [
        ('name = "Météo"', "cp1252", True),
        ('name = "Météo"', "utf-16", False),
        ('name = "A"  # Météo', "cp1252", False),
    ]:
        path.write_text(text, encoding)
        assert ["cp1252" in each for each in encoding_warnings(path)] == [True] * warned
