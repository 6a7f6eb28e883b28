"""A centre that publishes: configs, a signing key, and CAP files as a reader sees them."""

from xml.etree.ElementTree import fromstring

import trustme

from tests.channels.samples import TOPIC
from tests.lab import needs
from tests.live import Site

NS = {"": "urn:oasis:names:tc:emergency:cap:1.2"}
SIGNED = 'key_file = "key.pem"\ncertificate = "cert.pem"\n'


def texts(element, path):
    return [each.text for each in element.iterfind(path, NS)]


def grades(alert):
    """For each info: its event, urgency, severity and certainty, and its areas."""
    tags = "event", "urgency", "severity", "certainty"
    return [
        (*(texts(info, tag)[0] for tag in tags), texts(info, "area/areaDesc"))
        for info in alert.iterfind("info", NS)
    ]


def make_key(folder, kind=trustme.KeyType.RSA):
    authority = trustme.CA(key_type=kind)
    pair = authority.issue_cert("centre.example", key_type=kind)
    authority.cert_pem.write_to_path(folder / "authority.pem")
    pair.private_key_pem.write_to_path(folder / "key.pem")
    pair.cert_chain_pems[0].write_to_path(folder / "cert.pem")


def wis2(url, broker="", more=""):
    return f'[wis2]\ntopic = "{TOPIC}"\n{more}\n[[wis2.brokers]]\nurl = "{url}"\n{broker}\n'


class Publisher(Site):
    """A live site whose CAP folder is served on loopback. `more` continues `[cap]`."""

    def __init__(self, folder, more=""):
        port = needs.free_port()
        self.url, self.public = f"http://127.0.0.1:{port}/cap/", folder / "public"
        config = f"""
[cap]
sender = "tsunami@centre.example"
folder = "public"
base_url = "{self.url}"
port = {port}
{more}"""
        super().__init__(folder, config)

    def send(self, text, *options, **more):
        self.write("next.txt", text)
        return self.json("send", "next.txt", *options, **more)

    def alert(self, id):
        return fromstring((self.public / f"{id}.xml").read_bytes())
