"""Requests to the web and to S3: time-outs, retries, limits, and headers that keep to a host."""

import logging
import os
import queue
import re
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from typing import Any, TypeVar
from urllib.parse import urljoin

import requests

from srstac.errors import ReadError, TransientError
from srstac.io import range_cache, response, s3
from srstac.io.access import Location, Provider, connections_to
from srstac.io.hrefs import host_of, redact_record
from srstac.io.response import CHUNK_BYTES, Response

T = TypeVar("T")
# Gives the URL and the credentials for a file, or for the place that it has just redirected to.
Signer = Callable[[Location, str | None], tuple[str, dict[str, str]]]

BACKOFF_SECONDS = (0.5, 1.0, 2.0, 4.0, 8.0)
_MAX_WAIT_SECONDS = 60
_MAX_REDIRECTS = 10
_BUSY = frozenset({408, 429, 500, 502, 503, 504})
_WEB_PAGE = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype html|html|head|body|script|meta)", re.I)

_threads = threading.local()
logging.getLogger("urllib3.connectionpool").addFilter(redact_record)


class StatusError(ReadError):
    status = 0
    body = b""  # the start of the answer, where a server says what it refuses
    retry_after = ""


class _BusyError(StatusError, TransientError):
    pass


class _RefusedError(StatusError, TransientError):
    """It may be a token that has just expired, but more often the user has to log in."""


def request(
    location: Location,
    sign: Signer,
    max_bytes: int,
    method: str = "GET",
    headers: Mapping[str, str] | None = None,
    final: frozenset[int] = frozenset(),
    **payload: Any,
) -> bytes:
    """At most about `max_bytes` of the answer. A status in `final` is not tried again."""

    def attempt() -> bytes:
        with open_request(location, sign, method, headers or {}, **payload) as answer:
            return answer.body(max_bytes)

    return retrying(attempt, final=final)


def retrying(attempt: Callable[[], T], refusals: int = 0, final: frozenset[int] = frozenset()) -> T:
    """Tries again after a passing fault, and after up to so many `refusals`."""
    for backoff in BACKOFF_SECONDS:
        try:
            return attempt()
        except TransientError as error:
            refusals -= isinstance(error, _RefusedError)
            if refusals < 0 or getattr(error, "status", None) in final:
                raise
            asked = getattr(error, "retry_after", "")
        time.sleep(min(int(asked), _MAX_WAIT_SECONDS) if asked.isdecimal() else backoff)
    return attempt()


@contextmanager
def open_request(
    location: Location, sign: Signer, method: str, headers: Mapping[str, str], **payload: Any
) -> Iterator[Response]:
    """One request, within the provider's limits. Gives a successful answer, or raises."""
    send: Any = partial(_send, sign=sign, method=method, payload=payload)
    if location.href.startswith("s3://"):
        send = s3.get_object
    with _connection_slot(location), send(location, headers) as answer:
        if answer.status >= 300:
            raise _refusal(location, answer)
        first = next(answer.chunks, b"")
        if _WEB_PAGE.match(first) and method == "GET":
            page = f"HTTP {answer.status} with a web page in its place, such as a login page"
            raise _RefusedError(location.explain(page, is_refusal=True))
        yield replace(answer, chunks=chain([first], answer.chunks))


@contextmanager
def _connection_slot(location: Location) -> Iterator[None]:
    """One of the connections. Under a stated limit, all processes of a machine share them."""
    provider = location.provider
    name = provider.name if provider else host_of(location.href)
    free = _connections(name, connections_to(provider), os.getpid())
    with ExitStack() as stack:
        stack.callback(free.put, number := free.get())
        if provider and _is_limited(provider):
            stack.enter_context(range_cache.locked(range_cache.folder_for(name), str(number)))
            if provider.requests_per_minute:
                until = time.monotonic() + 60 * provider.connections / provider.requests_per_minute
                stack.callback(lambda: time.sleep(max(until - time.monotonic(), 0)))
        yield


def _is_limited(provider: Provider) -> bool:
    return bool({"connections", "requests_per_minute"} & provider.model_fields_set)


@cache
def _connections(name: str, count: int, process: int) -> "queue.SimpleQueue[int]":
    free: queue.SimpleQueue[int] = queue.SimpleQueue()
    for number in range(count):
        free.put(number)
    return free


class _Session(requests.Session):
    def __init__(self) -> None:
        super().__init__()
        self.process = os.getpid()
        for scheme in ("http://", "https://"):
            self.mount(scheme, _sockets(self.process))

    def get_redirect_target(self, resp: requests.Response) -> None:
        """Redirects are left to `_send`, as requests would carry custom headers to any host."""


@cache
def _sockets(process: int) -> requests.adapters.HTTPAdapter:
    return requests.adapters.HTTPAdapter(pool_connections=3, pool_maxsize=256)


@contextmanager
def _send(
    location: Location,
    headers: Mapping[str, str],
    sign: Signer,
    method: str,
    payload: dict[str, Any],
) -> Iterator[Response]:
    if not hasattr(_threads, "session") or _threads.session.process != os.getpid():
        _threads.session = _Session()
    url, credentials = sign(location, None)
    first = url
    try:
        for _ in range(_MAX_REDIRECTS):
            sent = {**headers, **credentials}
            has_login = any(name.lower() == "authorization" for name in sent)
            with _threads.session.request(
                method, url, headers=sent, timeout=response.TIMEOUT_SECONDS, stream=True,
                auth=(lambda request: request) if has_login else None,  # or .netrc would win
                **payload,
            ) as received:  # fmt: skip
                if not received.is_redirect:
                    yield Response(
                        received.status_code, received.reason, received.headers,
                        received.iter_content(CHUNK_BYTES), None if url == first else url,
                    )  # fmt: skip
                    return
            url, credentials = sign(location, urljoin(received.url, received.headers["Location"]))
            payload = payload | {"params": None}
            if host_of(url) != host_of(first):
                headers = {k: v for k, v in headers.items() if k in ("Range", "Accept-Encoding")}
                payload["data"] = None  # a form holds a login
        raise requests.TooManyRedirects("its redirects loop")
    except (requests.RequestException, ValueError) as error:
        raise _breakdown(location, error) from None


def _refusal(location: Location, answer: Response) -> ReadError:
    status = f"HTTP {answer.status} {answer.reason}".strip()
    error: StatusError
    if answer.status in _BUSY or answer.status > 504:
        error = _BusyError(f"Cannot read {location}: the server answers {status}. Try later.")
    elif answer.status in (401, 403) or "ExpiredToken" in answer.reason:
        error = _RefusedError(location.explain(status, is_refusal=True))
    else:
        error = StatusError(location.explain(status))
    error.status, error.body = answer.status, answer.body(2**12)
    error.retry_after = answer.headers.get("retry-after", "")
    return error


def _breakdown(location: Location, error: Exception) -> ReadError:
    if isinstance(error, requests.TooManyRedirects):
        return ReadError(location.explain(error, is_refusal=True))
    if isinstance(error, ValueError):  # its text quotes the URL, or a header
        return ReadError(f"Cannot read {location}: the address or a header is invalid. Correct it.")
    if isinstance(error, requests.Timeout) or "timed out" in str(error):
        cause = "the server did not answer in time"
    elif isinstance(error, requests.exceptions.SSLError):
        cause = "its certificate is not trusted (REQUESTS_CA_BUNDLE names other authorities)"
    elif isinstance(error, requests.ConnectionError):
        cause = "no connection to the server"
    else:
        cause = "the transfer broke off"
    return TransientError(f"Cannot read {location}: {cause}. Check the address and the network.")
