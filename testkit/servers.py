"""A loopback server for files and STAC searches that counts bytes and fails on request."""

import json
import re
import threading
from collections import Counter
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import parse_qsl, unquote, urlsplit


class Server(ThreadingHTTPServer):
    """Serves `folder` with ranges, and at /api a STAC API over `items` that ignores all filters.

    `fault(request)` may answer in its place, with a status or (status, headers, body).
    """

    request_queue_size = 256

    def __init__(self, folder, keep_alive=False):
        super().__init__(("127.0.0.1", 0), _LastingHandler if keep_alive else _Handler)
        self.folder = Path(folder)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.items, self.conforms_to, self.search_method = [], [], "POST"
        self.requests, self.sent = [], Counter()
        self.fault = lambda request: None

    def handle_error(self, request, client_address):
        """Clients hang up when they have read enough."""

    def publish(self, item):
        """The item as a dict, with its files' hrefs on this server."""
        document = item.to_dict(include_self_link=False, transform_hrefs=False)
        for asset in document["assets"].values():
            asset["href"] = asset["href"].replace(str(self.folder), self.url)
        return document

    def searches(self):
        return [request.query for request in self.requests if request.path == "/api/search"]

    def answer(self, request):
        if request.path == "/api":
            search = {"rel": "search", "href": "/api/search", "method": self.search_method}
            links = [search, {"rel": "data", "href": "/api/collections"}]
            return _json({"type": "Catalog", "conformsTo": self.conforms_to, "links": links})
        if request.path == "/api/collections":
            names = {item["collection"] for item in self.items if "collection" in item}
            return _json({"collections": [{"id": name} for name in names]})
        if request.path == "/api/search":
            return _json(self._page(request.query))
        return self._file(request)

    def _page(self, query):
        start, limit = int(query.get("start", 0)), int(query["limit"])
        following = f"{self.url}/api/search?start={start + limit}&limit={limit}"
        links = [{"rel": "next", "href": following}] * (start + limit < len(self.items))
        return {"features": self.items[start : start + limit], "links": links}

    def _file(self, request):
        path = self.folder / request.path.lstrip("/")
        if not path.is_file():
            return 404
        size = path.stat().st_size
        span = re.fullmatch(r"bytes=(\d+)-(\d+)", request.headers.get("Range", ""))
        start, stop = (int(span[1]), min(int(span[2]) + 1, size)) if span else (0, size)
        if start >= size:
            return 416
        if request.method == "HEAD":
            return 200, {"Content-Length": size, "Accept-Ranges": "bytes"}, b""
        with path.open("rb") as file:
            file.seek(start)
            body = file.read(stop - start)
        ranged = {"Content-Range": f"bytes {start}-{stop - 1}/{size}"}
        return (206, ranged, body) if span else (200, {}, body)


class _Handler(BaseHTTPRequestHandler):
    def respond(self):
        url = urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        query = dict(parse_qsl(url.query)) | (json.loads(body) if body[:1] == b"{" else {})
        request = SimpleNamespace(
            method=self.command,
            path=unquote(url.path),
            query=query,
            headers=self.headers,
            body=body,
        )
        self.server.requests.append(request)
        answer = self.server.fault(request) or self.server.answer(request)
        status, headers, body = (answer, {}, b"") if isinstance(answer, int) else answer
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | headers).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.server.sent[request.path] += len(body)
            with suppress(ConnectionError):
                self.wfile.write(body)

    do_GET = do_HEAD = do_POST = do_PUT = respond

    def log_message(self, *details):
        pass


class _LastingHandler(_Handler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True


def _json(document):
    return 200, {}, json.dumps(document).encode()


@contextmanager
def serving(folder, keep_alive=False):
    with Server(folder, keep_alive) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def failing(times, status, where=""):
    """A fault: the first `times` requests whose path holds `where` get `status`."""
    left = iter(range(times))
    return lambda request: where in request.path and next(left, None) is not None and status
