"""Webhooks, with the Standard Webhooks library as the receiver."""

import json
import ssl
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import trustme

from tests.channels.publishing import Publisher
from tests.channels.samples import SECRET
from tests.harness import bulletin
from tests.web.centre import running

NEXT_SECRET = SECRET.replace("000", "111")


@contextmanager
def receiver(*answers, tls=None):
    """Each answer is a status and headers, or None to hang up. After them come 204s."""
    script = list(answers)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            server.got.append((self.path, dict(self.headers), body, time.monotonic()))
            if answer := script.pop(0) if script else (204, {}):
                self.send_response(answer[0])
                for each in answer[1].items():
                    self.send_header(*each)
                self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.got, server.url = [], f"http{'s' * bool(tls)}://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def endpoint(url, more="", secret=SECRET):
    return f'[[webhook.endpoints]]\nurl = "{url}"\nsecret = "{secret}"\n{more}\n'


@pytest.mark.peer
def test_each_attempt_verifies_with_one_id_and_waits_as_long_as_it_was_asked(tmp_path):
    library = pytest.importorskip("standardwebhooks")
    with receiver((429, {"Retry-After": "2"}), None) as server:
        hook = endpoint(f"{server.url}/hook?key=hush", secret=f"{SECRET} {NEXT_SECRET}")
        site = Publisher(tmp_path, f"[webhook]\nretry_delay = 0.1\n{hook}")
        sent = site.send(bulletin(points=[("GREECE", "1450", "WATCH")]))
    (delivery,) = (each for each in sent["deliveries"] if each["channel"] == "webhook")
    outcomes = [each["outcome"] for each in delivery["attempts"]]
    assert outcomes == ["try_later", "unknown", "accepted"] and "hush" not in json.dumps(sent)
    assert server.got[1][3] - server.got[0][3] >= 2
    assert len({headers["webhook-id"] for _, headers, *_ in server.got}) == 1
    for _, headers, body, _ in server.got:
        for secret in (SECRET, NEXT_SECRET):
            said = library.Webhook(secret).verify(body, headers)
        with pytest.raises(library.WebhookVerificationError):
            library.Webhook(SECRET).verify(body.replace(b"GREECE", b"FRANCE"), headers)
    data = said["data"]
    assert (said["type"], data["level"], data["state"]) == ("bulletin.real", "watch", "in_effect")
    assert data["places"] == site.json("event")["places"]
    assert data["cap"] == (site.public / f"{sent['id']}.xml").read_text()
    assert data["facts"]["earthquake"]["magnitude"] == 7.1 and "HARBOUR" in data["text"]


def test_a_redirect_is_not_followed(tmp_path):
    with receiver((307, {"Location": "/elsewhere"})) as server:
        site = Publisher(tmp_path, endpoint(f"{server.url}/hook"))
        (delivery,) = site.send(bulletin(), "--channel", "webhook", status=1)["deliveries"]
    assert delivery["state"] == "failed" and [path for path, *_ in server.got] == ["/hook"]


def test_tls_is_verified(tmp_path):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with receiver(tls=tls) as server:
        untrusting = Publisher(tmp_path, endpoint(server.url))
        assert "certificate verify failed" in untrusting.run("check", "--probe", status=1).stdout
        Publisher(tmp_path, endpoint(server.url, 'ca_file = "ca.pem"')).send(bulletin())
    assert len(server.got) == 1


def test_check_names_a_misspelt_country_among_the_places(tmp_path):
    places = 'places = ["Spian", "Portugal", "Cadiz"]'
    said = Publisher(tmp_path, endpoint("https://siren.example/", places)).run("check").stderr
    assert "'Spian' is no country" in said and "spain?" in said.lower()
    assert "Portugal" not in said and "Cadiz" not in said


async def test_an_endpoint_gets_what_it_asked_for_and_then_the_rest_of_that_series(tmp_path):
    limits = {
        "all": "",
        "drills": 'modes = ["exercise"]',
        "watches": 'levels = ["watch"]',
        "italy": 'places = ["Italy"]\nlevels = ["watch", "advisory"]',
    }
    config = "".join(
        endpoint(f"https://sirens.example/{name}", f'name = "{name}"\n{more}')
        for name, more in limits.items()
    )
    async with running(tmp_path, config=config) as centre:
        api = centre.client("seiscomp")

        async def reached(text):
            id = (await api.post("/api/v1/bulletins", {"text": text})).said["id"]
            await centre.settled()
            deliveries = (await api.get(f"/api/v1/bulletins/{id}")).said["deliveries"]
            return " ".join(sorted(each["address"] for each in deliveries))

        assert await reached(bulletin(kind="EXERCISE")) == "drills"
        assert await reached(bulletin(1, watch=[], advisory=["GREECE"])) == "all"
        assert await reached(bulletin(2)) == "all watches"
        assert await reached(bulletin(3, advisory=["ITALY"])) == "all italy watches"
        assert await reached(bulletin(4, watch=[], ended=["GREECE"])) == "all italy watches"
        assert await reached("A WAVE WAS SEEN IN THE BAY\n") == "all italy watches"
