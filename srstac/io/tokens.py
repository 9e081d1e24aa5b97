"""Providers' short-lived tokens, which are renewed before they expire."""

import json
import os
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import parse_qs, urlsplit

from srstac.errors import ReadError, TransientError
from srstac.io import http
from srstac.io.access import Location, Provider
from srstac.io.hrefs import redact, redact_text

SIGNING_SECONDS = 60
_RENEWAL_SHARE = 0.75  # of a token's life

_signing, _logging_in = threading.Lock(), threading.Lock()  # one request serves all threads


@dataclass(frozen=True, repr=False)
class _Login:
    token: str
    refresh_token: str | None
    renew_at: float


_logins: dict[tuple[str, ...], _Login] = {}


def bearer_token(provider: Provider) -> str | None:
    """From the user's name and password if they are set, or else as the environment has it."""
    if not (provider.token_url and (user := provider.credentials("USERNAME", "PASSWORD"))):
        return os.environ.get(provider.token_variable or "", "").strip() or None
    key = (provider.token_url, *user)
    with _logging_in:
        login = _logins.get(key)
        if login is None or time.time() > login.renew_at:
            login = _logins[key] = _renewed(provider, user, login)
    return login.token


def _renewed(provider: Provider, user: tuple[str, str], earlier: _Login | None) -> _Login:
    if earlier and earlier.refresh_token:  # each login by password counts as a new session
        with suppress(ReadError):
            return _grant(provider, "refresh_token", refresh_token=earlier.refresh_token)
    return _grant(provider, "password", username=user[0], password=user[1])


def _grant(provider: Provider, kind: str, **fields: str) -> _Login:
    """OAuth 2. The server is asked without a provider, which has no token yet."""
    place, asked_at = Location(provider.token_url or "", is_anonymous=True), time.time()
    form = {"grant_type": kind, "client_id": provider.client_id, **fields}
    try:
        with http.open_request(place, "POST", {}, data=form) as answer:
            said = json.loads(answer.body(2**20))
        renew_at = asked_at + _RENEWAL_SHARE * float(said.get("expires_in", 600))
        return _Login(said["access_token"], said.get("refresh_token"), renew_at)
    except (http.StatusError, ValueError, KeyError) as error:
        if getattr(error, "status", 0) >= 429:
            raise
        prefix = provider.credentials_prefix
        raise ReadError(
            f"{place} refuses the login. Check {prefix}_USERNAME and {prefix}_PASSWORD."
        ) from None


def signed_for_planetary_computer(href: str) -> str:
    """Its SDK keeps and renews the tokens, but would wait for one for ever."""
    import planetary_computer

    # The SDK leaves a signed URL as it is, however old its token.
    bare = href.partition("?")[0] if "sig" in parse_qs(urlsplit(href).query) else href
    signed: Future[str] = Future()

    def sign() -> None:
        try:
            signed.set_result(planetary_computer.sign_url(bare))
        except (OSError, ValueError) as error:
            signed.set_exception(error)

    has_turn = _signing.acquire(timeout=SIGNING_SECONDS)
    try:
        if has_turn:
            threading.Thread(target=sign, daemon=True).start()
        url = signed.result(SIGNING_SECONDS * has_turn)
    except (OSError, ValueError) as error:  # a TimeoutError is one
        cause = redact_text(str(error)) or f"no answer in {SIGNING_SECONDS} s"
        raise TransientError(
            f"Planetary Computer gave no token for {redact(href)}: {cause}. "
            "Try again later, or set PC_SDK_SUBSCRIPTION_KEY."
        ) from None
    finally:
        if has_turn:
            _signing.release()
    return href if url == bare else url
