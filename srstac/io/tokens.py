"""Signs requests with providers' short-lived tokens, which are renewed before they expire."""

import json
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import parse_qs, urlsplit

from srstac.errors import ReadError, TransientError
from srstac.io import http
from srstac.io.access import Location, Provider, is_private, provider_at
from srstac.io.hrefs import redact, redact_text

# No measurement is on record for these.
SIGNING_SECONDS = 60  # the longest wait for a signature
_RENEWAL_SHARE = 0.75  # of a token's life
_ASSUMED_LIFE_SECONDS = 600  # of a token whose server states none
_MAX_GRANT_BYTES = 2**20

# Under these, one request serves all threads.
_signing = threading.Lock()
_logging_in = threading.Lock()


@dataclass(frozen=True, repr=False)
class _Login:
    token: str
    refresh_token: str | None
    renew_at: float


_logins: dict[tuple[str, ...], _Login] = {}


def signed(location: Location, redirect: str | None = None) -> tuple[str, dict[str, str]]:
    """Returns the URL to ask for a file, or for a redirect of it, and the headers to send there."""
    url = redirect or location.redirected_to
    if not url:
        url = location.href
        if location.provider and location.provider.signer:
            url = signed_for_planetary_computer(url)
    headers = {}
    owner = provider_at(url) if is_private(url) else None
    if owner and (token := bearer_token(owner)):
        headers["Authorization"] = f"Bearer {token}"
    return url, headers | location.users_headers(url)


def _unsigned(location: Location, redirect: str | None) -> tuple[str, dict[str, str]]:
    return redirect or location.href, {}


def bearer_token(provider: Provider) -> str | None:
    """Returns a token for the user's name and password if they are set, or the environment's."""
    if not (user := provider.user):
        return provider.token
    key = (provider.token_url or "", *user)
    with _logging_in:
        login = _logins.get(key)
        if login is None or time.time() > login.renew_at:
            login = _logins[key] = _renewed(provider, user, login)
    return login.token


def _renewed(provider: Provider, user: tuple[str, str], earlier: _Login | None) -> _Login:
    """Logs in by the earlier login's refresh token, or failing that by the password."""
    if earlier and earlier.refresh_token:  # each login by password counts as a new session
        with suppress(ReadError):
            return _grant(provider, "refresh_token", refresh_token=earlier.refresh_token)
    username, password = user
    return _grant(provider, "password", username=username, password=password)


def _grant(provider: Provider, kind: str, **fields: str) -> _Login:
    """Asks for an OAuth 2 token. The server is asked without a provider, which has no token yet."""
    place = Location(provider.token_url or "")
    asked_at = time.time()
    form = {"grant_type": kind, "client_id": provider.client_id, **fields}
    try:
        with http.open_request(place, _unsigned, "POST", {}, data=form) as answer:
            said = json.loads(answer.body(_MAX_GRANT_BYTES))
        life_seconds = float(said.get("expires_in", _ASSUMED_LIFE_SECONDS))
        renew_at = asked_at + _RENEWAL_SHARE * life_seconds
        return _Login(said["access_token"], said.get("refresh_token"), renew_at)
    except (http.StatusError, ValueError, KeyError) as error:
        if getattr(error, "status", 0) >= 429:
            raise
        prefix = provider.credentials_prefix
        raise ReadError(
            f"{place} refuses the login. Check {prefix}_USERNAME and {prefix}_PASSWORD."
        ) from None


def signed_for_planetary_computer(href: str) -> str:
    """Signs a URL through the SDK, which keeps and renews tokens but has no time-out."""
    import planetary_computer

    # The SDK leaves a signed URL as it is, however old its token.
    is_signed = "sig" in parse_qs(urlsplit(href).query)
    bare = href.partition("?")[0] if is_signed else href
    answer: Future[str] = Future()

    def sign() -> None:
        try:
            answer.set_result(planetary_computer.sign_url(bare))
        except (OSError, ValueError) as error:
            answer.set_exception(error)

    has_turn = _signing.acquire(timeout=SIGNING_SECONDS)
    try:
        if not has_turn:
            raise TimeoutError
        threading.Thread(target=sign, daemon=True).start()
        url = answer.result(SIGNING_SECONDS)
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
