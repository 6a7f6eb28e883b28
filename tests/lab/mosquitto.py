"""A real mosquitto on loopback."""

import socket
import subprocess
import time
from contextlib import contextmanager

import trustme

from tests.lab import needs

USER, PASSWORD = "centre", "s3cret-of-the-lab"


class Mosquitto:
    """`url` takes anyone. `tls_url` takes USER, who may use only origin/#, cache/# and wis2box/#.

    `ws_url` is `url` over a WebSocket. Sessions survive `stop` and `start`.
    """

    def __init__(self, folder):
        self.folder, self.process = folder, None
        self.port, tls, ws = (needs.free_port() for _ in range(3))
        self.url, self.tls_url = f"mqtt://127.0.0.1:{self.port}", f"mqtts://127.0.0.1:{tls}"
        self.ws_url = f"ws://127.0.0.1:{ws}"
        self.ca_file, self.log = folder / "ca.pem", folder / "mosquitto.log"
        self._ports = self.port, tls, ws
        authority = trustme.CA()
        authority.cert_pem.write_to_path(self.ca_file)
        pair = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
        pair.write_to_path(folder / "server.pem")
        make = [needs.program("mosquitto_passwd"), "-c", "-b", folder / "users", USER, PASSWORD]
        subprocess.run(make, check=True, capture_output=True)
        topics = "".join(f"topic readwrite {top}/#\n" for top in ("origin", "cache", "wis2box"))
        (folder / "acl").write_text(f"user {USER}\n{topics}")
        (folder / "mosquitto.conf").write_text(f"""
per_listener_settings true
user root
persistence true
persistence_location {folder}/
set_tcp_nodelay true
log_type all
log_dest stderr
listener {self.port} 127.0.0.1
allow_anonymous true
listener {tls} 127.0.0.1
certfile {folder}/server.pem
keyfile {folder}/server.pem
password_file {folder}/users
acl_file {folder}/acl
listener {ws} 127.0.0.1
protocol websockets
socket_domain ipv4
allow_anonymous true
""")

    def start(self):
        with self.log.open("a") as log:
            command = [needs.program("mosquitto"), "-c", self.folder / "mosquitto.conf"]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        self._wait(lambda: all(map(_listening, self._ports)), "its ports")

    def stop(self):
        self.process.terminate()
        self.process.wait(30)

    def publish(self, topic, payload):
        """With mosquitto's own client, and QoS 1."""
        command = [needs.program("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(self.port)]
        payload = payload.encode() if isinstance(payload, str) else payload
        subprocess.run([*command, "-q", "1", "-t", topic, "-s"], input=payload, check=True)

    def wait_for_subscribers(self, count=1):
        """Until so many subscriptions have been granted since the first start."""
        self._wait(lambda: self.log.read_text().count("Sending SUBACK") >= count, "a subscriber")

    def _wait(self, condition, what):
        deadline = time.monotonic() + 60
        while not condition():
            alive = self.process.poll() is None and time.monotonic() < deadline
            assert alive, f"mosquitto: gave up waiting for {what}\n{self.log.read_text()[-2000:]}"
            time.sleep(0.02)


def _listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def mosquitto(folder):
    (folder := folder / "mosquitto").mkdir(parents=True)
    broker = Mosquitto(folder)
    try:
        broker.start()
        yield broker
    finally:
        if broker.process:
            broker.stop()
