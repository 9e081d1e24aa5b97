"""HTTP requests with time-outs, retries, a size limit and headers that stay with their host."""

import logging
import threading
import time
from collections.abc import Mapping
from typing import Any
from urllib.parse import urljoin

import requests

from srstac.errors import ReadError
from srstac.io.access import Location
from srstac.io.hrefs import redact_record

TIMEOUT_SECONDS = (10, 60)  # to connect, and between bytes
BACKOFF_SECONDS = (0.5, 1.0, 2.0, 4.0, 8.0)
_MAX_WAIT_SECONDS = 60
_MAX_REDIRECTS = 10
_TRANSIENT = frozenset({429, 500, 502, 503, 504})

_threads = threading.local()
logging.getLogger("urllib3.connectionpool").addFilter(redact_record)


class StatusError(ReadError):
    status = 0
    body = b""  # the start of the answer, where a server says what it refuses


def request(
    location: Location,
    max_bytes: int,
    method: str = "GET",
    headers: Mapping[str, str] | None = None,
    final: frozenset[int] = frozenset(),
    **payload: Any,
) -> bytes:
    """At most about `max_bytes` of the answer. A status in `final` is not tried again."""
    for backoff in (*BACKOFF_SECONDS, None):
        try:
            with _send(location, method, headers or {}, payload) as response:
                if response.status_code < 300:
                    return _body(response, max_bytes)
                failure = _refusal(location, response)
                if response.status_code not in _TRANSIENT - final:
                    raise failure
                asked = response.headers.get("Retry-After", "")
        except (requests.RequestException, ValueError) as error:
            failure, asked = _breakdown(location, error), ""
            if isinstance(error, ValueError | requests.TooManyRedirects):
                break
        if backoff is not None:
            time.sleep(min(int(asked), _MAX_WAIT_SECONDS) if asked.isdecimal() else backoff)
    raise failure from None


class _Session(requests.Session):
    def get_redirect_target(self, resp: requests.Response) -> None:
        """Redirects are left to `_send`, as requests would carry custom headers to any host."""


def _send(
    location: Location, method: str, headers: Mapping[str, str], payload: dict[str, Any]
) -> requests.Response:
    if not hasattr(_threads, "session"):
        _threads.session = _Session()
    url = location.url()
    for _ in range(_MAX_REDIRECTS):
        response: requests.Response = _threads.session.request(
            method,
            url,
            headers={**headers, **location.headers(url)},
            timeout=TIMEOUT_SECONDS,
            stream=True,
            **payload,
        )
        if not response.is_redirect:
            return response
        response.close()
        url = urljoin(response.url, response.headers["Location"])
        payload = payload | {"params": None}
    raise requests.TooManyRedirects("its redirects loop")


def _body(response: requests.Response, max_bytes: int) -> bytes:
    body = bytearray()
    for chunk in response.iter_content(2**16):
        body += chunk
        if len(body) >= max_bytes:
            break
    return bytes(body)


def _refusal(location: Location, response: requests.Response) -> ReadError:
    status = f"HTTP {response.status_code} {response.reason}"
    if response.status_code in _TRANSIENT:
        error = StatusError(f"Cannot read {location}: the server answers {status}. Try later.")
    else:
        error = StatusError(str(location.failure(status)))
    error.status, error.body = response.status_code, _body(response, 2**12)
    return error


def _breakdown(location: Location, error: Exception) -> ReadError:
    if isinstance(error, requests.Timeout):
        cause = "the server did not answer in time"
    elif isinstance(error, requests.exceptions.SSLError):
        cause = "its certificate is not trusted (REQUESTS_CA_BUNDLE names other authorities)"
    elif isinstance(error, requests.ConnectionError):
        cause = "no connection to the server"
    else:
        return location.failure(error)
    return ReadError(f"Cannot read {location}: {cause}. Check the address and the network.")
