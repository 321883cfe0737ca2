"""A token endpoint on 127.0.0.1. Its tokens are unsigned, which Kafka's default validator accepts."""

import base64
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs


def _part(value):
    return base64.urlsafe_b64encode(json.dumps(value).encode()).decode().rstrip("=")


class IdentityProvider:
    """`scopes` has the scope of each token given so far. Set `status` to make it fail."""

    def __init__(self, client, secret, lifetime_s):
        self.client = client
        self.secret = secret
        self.lifetime_s = lifetime_s
        self.status = 200
        self.scopes = []
        provider = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
                status, answer = provider._answer(self.headers["Authorization"], form)
                self.send_response(status)
                self.send_header("Location", provider.url)
                self.end_headers()
                self.wfile.write(json.dumps(answer).encode())

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}/token"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def _answer(self, authorization, form):
        login = base64.b64encode(f"{self.client}:{self.secret}".encode()).decode()
        if self.status != 200:
            return self.status, {}
        if authorization != f"Basic {login}" or form["grant_type"] != ["client_credentials"]:
            return 401, {"error": "invalid_client"}
        self.scopes += form.get("scope", [None])
        claims = {"sub": self.client, "iat": time.time(), "exp": time.time() + self.lifetime_s}
        return 200, {"access_token": f"{_part({'alg': 'none'})}.{_part(claims)}.", "expires_in": self.lifetime_s}
