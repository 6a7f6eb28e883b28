"""The acknowledgement link, from the mail and the SMS to the button."""

from hypothesis import given
from hypothesis import strategies as st

from relayd.config.web import LinkSettings
from relayd.formats.links import delivery_of, token_for
from relayd.web.credentials import hash_token

SECRET = "0123456789abcdef" * 2
DELIVERY = "20300310-143000-00c0de.14"
CONFIG = f"""
state_dir = "state"
recipients = "recipients.csv"
[email]
from = "tsunami@centre.example"
servers = [{{ host = "mail.centre.example" }}]
[[receipts.mailboxes]]
host = "mail.centre.example"
[[sms.providers]]
url = "form://sms.centre.example/?-to={{number}}"
[web]
tokens = [{{ name = "script", token_hash = "{hash_token("script")}" }}]
links = {{ url = "https://ack.centre.example/", secret = "{SECRET}" }}
"""
ROSTER = "country,institution,email,sms\nGreece,Ports,duty@gr.example,+12025550111\n"


@given(st.datetimes().filter(lambda at: at.year > 1970), st.binary(min_size=3, max_size=3))
def test_a_token_names_its_delivery_to_whoever_has_the_secret(at, random):
    delivery = f"{at:%Y%m%d-%H%M%S}-{random.hex()}.{at.microsecond}"
    assert delivery_of(SECRET, token_for(SECRET, delivery)) == delivery
    assert delivery_of(SECRET[::-1], token_for(SECRET, delivery)) is None


@given(st.integers(0, 24), st.integers(0, 2), st.text(max_size=12))
def test_a_changed_token_names_nothing(at, cut, piece):
    token = token_for(SECRET, DELIVERY)
    changed = token[:at] + piece + token[at + cut :]
    assert delivery_of(SECRET, changed) == (DELIVERY if changed == token else None)


def test_a_link_never_changes_and_is_short():
    link = LinkSettings(url="https://ack.centre.example/", secret=SECRET).url_for(DELIVERY)
    assert link == "https://ack.centre.example/a/9SnOInH9ONab43JuvsKb2dNd"
