"""A reverse proxy on loopback, which can also break connections as a poor network does."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx

_PER_HOP = {"connection", "content-length", "transfer-encoding"}


class Relay(ThreadingHTTPServer):
    """`faults` maps a method to what befalls its next requests: `busy`, `lose` or `cut`."""

    def __init__(self, upstream, strip):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream, self.strip = upstream, strip
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.faults, self.seen = {}, []


class _Handler(BaseHTTPRequestHandler):
    def relay(self):
        server = self.server
        server.seen.append((self.command, self.headers))
        fault = (server.faults.get(self.command) or [None]).pop(0)
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        if fault == "busy":
            self.send_error(502)
            return
        if fault == "cut":
            body = body[: len(body) // 2]
        answer = server.upstream.request(
            self.command,
            self.path.removeprefix(server.strip),
            content=body,
            headers=_kept(self.headers.items()),
        )
        server.upstream.cookies.clear()
        if fault == "lose" or (fault == "cut" and body):
            return
        self.send_response_only(answer.status_code)
        for name, value in _kept(answer.headers.multi_items()):
            self.send_header(name, value)
        self.send_header("Content-Length", str(size := len(answer.content)))
        self.end_headers()
        self.wfile.write(answer.content[: size // 2 if fault == "cut" else size])

    do_GET = do_POST = do_PATCH = do_DELETE = relay

    def log_message(self, *_):
        pass


def _kept(headers):
    return [(name, value) for name, value in headers if name.lower() not in _PER_HOP]


@contextmanager
def relaying(url, strip="", verify=True):
    upstream = httpx.Client(base_url=url, verify=verify, trust_env=False, timeout=60)
    with upstream, Relay(upstream, strip) as relay:
        threading.Thread(target=relay.serve_forever, args=[0.01]).start()
        try:
            yield relay
        finally:
            relay.shutdown()
