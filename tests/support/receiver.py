"""A webhook's receiver on this machine, which can be down, slow or failing."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from standardwebhooks import Webhook

from tests.support.ports import free_port

SECRET = "whsec_" + "bmVhcmNhc3QgdGVzdHMgc2lnbiB3aXRoIHRoaXM="
PATH = "/hooks/hush-hush"
HANG = None


class Receiver:
    """It is down until `start`. It gives each of the `answers` once, and then 204. `HANG` waits for `release`.

    `attempts` has the headers and the body of every request, and `taken` those that it answered with 204.
    """

    def __init__(self, *answers, **headers):
        self.answers = list(answers)
        self.headers = headers
        self.attempts = []
        self.taken = []
        self.release = threading.Event()
        self._port = free_port()
        self._server = None
        self.url = f"http://127.0.0.1:{self._port}{PATH}"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.release.set()
        if self._server is not None:
            self._server.shutdown()
            self._server.server_close()

    def start(self):
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                attempt = dict(self.headers), self.rfile.read(int(self.headers["Content-Length"]))
                status = receiver.answers.pop(0) if receiver.answers else 204
                receiver.attempts.append(attempt)
                if status is HANG:
                    receiver.release.wait()
                    return
                if status == 204:
                    receiver.taken.append(attempt)
                self.send_response(status)
                for name, value in receiver.headers.items():
                    self.send_header(name.replace("_", "-"), value)
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", self._port), Handler)
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def ids(self):
        return [headers["webhook-id"] for headers, _ in self.attempts]

    def verified(self):
        """What it took, as the convention's own library reads it. That refuses a time over five minutes from now."""
        return [Webhook(SECRET).verify(body, headers) for headers, body in self.taken]

    def bodies(self):
        return [json.loads(body) for _, body in self.taken]
