"""The acknowledgement link, from the mail and the SMS to the button."""

import re
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

from hypothesis import given
from hypothesis import strategies as st

from relayd.config.web import LinkSettings
from relayd.formats.links import delivery_of, token_for
from relayd.web.credentials import hash_token
from tests.live import Site, wait_for
from tests.receipts.letters import mail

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


def ask(url, method="GET", **headers):
    try:
        with build_opener(ProxyHandler({})).open(
            Request(url, None, headers, method=method)
        ) as page:
            return page.status, page.read().decode()
    except HTTPError as error:
        with error:
            return error.code, error.read().decode()


def test_only_the_button_sets_ts2_and_status_shows_an_answer_to_be_read(tmp_path):
    site = Site(tmp_path, CONFIG, ROSTER)

    def read():
        deliveries = site.json("status", "last", "--dry-run")["deliveries"]
        return [each["channel"] for each in deliveries if each["ts2"]]

    def link_in(pattern):
        (file,) = tmp_path.rglob(pattern)
        return re.search(r"http://127.0.0.1:\d+/a/\w+", file.read_text())[0]

    with site.daemon("--dry-run") as daemon:
        wait_for(lambda: daemon.log("web_listening"))
        title = site.json("send", "bulletin.txt", "--dry-run")["title"]
        sms, email = link_in("sms/*.txt"), link_in("*.eml")
        (text,) = (file.read_text() for file in tmp_path.rglob("sms/*.txt"))
        assert "Your level: WATCH. First wave" in text
        status, page = ask(sms)
        assert (status, page.count("<button"), ask(email, "HEAD")[0]) == (200, 1, 200)
        assert title in page
        assert not re.search("Greece|Ports|duty@|5550111", page)
        assert ask(sms[:-1], "POST")[0] == 404
        assert read() == []

        (folder,) = tmp_path.rglob("receipts")
        away = mail("Je suis en congé.", "duty@gr.example", f"Re: {title}")
        (folder / "away.eml").write_bytes(away)
        wait_for(lambda: daemon.log("receipt"))
        shown = site.run("status", "last", "--dry-run").stdout
        assert re.search(r"to be read.*duty@gr.example.*Je suis en congé", shown, re.S)

        console = sms.partition("/a/")[0]
        for path in ("board", "history"):
            page = ask(f"{console}/{path}", Authorization="Bearer script")[1]
            assert re.search(r"An answer, to be read.*Je suis en congé", page, re.S), path

        public = {"Host": "ack.centre.example", "Origin": "https://ack.centre.example"}
        assert ["Confirmed" in ask(sms, "POST", **public)[1] for _ in "12"] == [True, True]
        assert "<button" in ask(email)[1]
        assert read() == ["sms"]
        assert [each["type"] for each in daemon.log("receipt")] == ["answer", "link"]
