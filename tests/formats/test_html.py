import pytest

from relayd.formats.html import plain_text


@pytest.mark.parametrize("tag", ["dd", "center", "section", "h5", "option", "a-card", "x:item"])
def test_any_tag_that_is_not_inline_parts_words(tag):
    assert (
        plain_text(f"IN<{tag}>GREECE</{tag}><{tag}>ITALY</{tag}>NOW") == "IN\nGREECE\nITALY\nNOW\n"
    )


@pytest.mark.parametrize("tag", ["b", "SPAN", "font", "a", "o:p", "st1:place"])
def test_an_inline_tag_leaves_a_word_whole(tag):
    assert plain_text(f"<{tag} class=x>TSU</{tag}>NAMI") == "TSUNAMI\n"


def test_a_table_keeps_its_rows():
    row = "<tr><td><center>{}</center></td><td>12:30<img src=flag>WATCH</td></tr>"
    page = f"<table><thead>{row.format('SETE')}</thead><tbody>{row.format('NICE')}</tbody></table>"
    assert plain_text(page) == "SETE  12:30 WATCH\nNICE  12:30 WATCH\n"
