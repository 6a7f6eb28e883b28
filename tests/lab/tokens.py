"""An OAuth 2 provider on loopback. It issues tokens, and tells Dovecot whose they are."""

import json
import secrets
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

CLIENT_SECRET = "lab-client-secret"


class TokenServer:
    """A client's id is the address of the user whose mail it may use."""

    def __init__(self):
        self.port = 0
        self.lifetime = 3600
        self.reply = None  # (status, body) to give in place of a token
        self.rotate = False  # whether a refresh token works only once
        self.requests = []  # the forms posted to /token
        self.issued = []
        self._valid = {}
        self._refresh_tokens = set()

    def table(self, user="relayd", refresh=False):
        """An `oauth` table."""
        table = {
            "token_url": f"http://127.0.0.1:{self.port}/token",
            "client_id": f"{user}@example.test",
            "client_secret": CLIENT_SECRET,
        }
        return table | ({"refresh_token": self._new_refresh_token()} if refresh else {})

    def revoke(self):
        """End all access tokens issued so far."""
        self._valid.clear()

    def token(self, form):
        self.requests.append(form)
        if self.reply:
            return self.reply
        if (secret := form.get("client_secret")) != CLIENT_SECRET:
            return 401, {"error": "invalid_client", "error_description": f"{secret} is wrong"}
        reply = {"access_token": secrets.token_urlsafe(1200), "expires_in": self.lifetime}
        if form["grant_type"] == "refresh_token":
            if form["refresh_token"] not in self._refresh_tokens:
                return 400, {"error": "invalid_grant"}
            if self.rotate:
                self._refresh_tokens.remove(form["refresh_token"])
                reply["refresh_token"] = self._new_refresh_token()
        self._valid[reply["access_token"]] = form["client_id"], time.monotonic() + self.lifetime
        self.issued.append(reply["access_token"])
        return 200, reply | {"token_type": "Bearer"}

    def introspect(self, form):
        user, expires = self._valid.get(form.get("token"), ("", 0))
        return 200, {"active": "true" if time.monotonic() < expires else "false", "email": user}

    def _new_refresh_token(self):
        self._refresh_tokens.add(token := secrets.token_urlsafe())
        return token


@contextmanager
def token_server(tls=None):
    """`tls` is a server's SSLContext."""
    tokens = TokenServer()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
            status, body = (tokens.token if self.path == "/token" else tokens.introspect)(form)
            body = body if isinstance(body, bytes) else json.dumps(body).encode()
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        tokens.port = server.server_address[1]
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield tokens
        finally:
            server.shutdown()
