"""Decides where an S3 request goes and how it is signed, for both clients.

Imagery is read through boto3, which knows providers' buckets. Output folders go through obstore,
which knows conditional writes and the other clouds.
"""

import os
import threading
from dataclasses import dataclass
from functools import cache
from typing import Any

from srstac.io import response
from srstac.io.access import Location

AMAZON = "aws"  # as an endpoint: Amazon's own, whatever the user's settings name

# No measurement is on record for these.
MAX_CONNECTIONS = 256
UPLOAD_SECONDS = 300  # for a whole part of an upload
UPLOAD_RETRIES = 6

Environment = frozenset[tuple[str, str]]

_lock = threading.Lock()  # a boto3 session is not thread-safe


@dataclass(frozen=True, repr=False)
class S3Settings:
    environment: Environment
    endpoint: str | None  # None leaves it to boto3, which reads the user's profile
    region: str | None
    keys: tuple[str, str] | None  # a provider's; None leaves them to boto3
    is_signed: bool

    @property
    def session(self) -> Any:
        return _session(self.environment)

    @property
    def client(self) -> Any:
        """The boto3 client, which renews its own keys and leaves retries to its caller."""
        with _lock:
            return _client(self, os.getpid())


def s3_settings(location: Location | None) -> S3Settings:
    """Resolves the settings for a file that is read, or with None for the user's output folders.

    Both reach the same store in the same region. They differ only in these ways, on purpose:

    - A provider's bucket has the provider's endpoint, region and keys. An output never does.
    - AWS_NO_SIGN_REQUEST, which people set to read public buckets, leaves an output signed.
    - A read soon times out and is retried by `http.retrying`. An upload gets `UPLOAD_SECONDS`, and
      obstore's own retries.
    """
    environment = cloud_environment()
    endpoint = _users_endpoint()
    region = os.environ.get("AWS_REGION")  # boto3 does not read this one
    if location is None:
        is_signed = _has_keys(environment, is_foreign=False)
        return S3Settings(environment, endpoint, region, None, is_signed)

    keys = None
    is_foreign = False  # whether the bucket is at another service, which has logins of its own
    is_public = os.environ.get("AWS_NO_SIGN_REQUEST", "").upper() in ("YES", "TRUE", "1")
    if owner := location.owner:
        keys = owner.credentials("ACCESS_KEY_ID", "SECRET_ACCESS_KEY")
        is_foreign = bool(owner.credentials_prefix) and owner.s3_endpoint not in (None, AMAZON)
        endpoint = owner.s3_endpoint or endpoint
    if provider := owner or location.provider:
        region = provider.s3_region or region
        is_public |= provider.s3_unsigned
    # The region becomes part of a host name, so a catalog's word for it must be a plain one.
    declared = str(location.region or "")
    if declared.isascii() and declared.replace("-", "").isalnum():
        region = declared
    is_signed = bool(keys) or (not is_public and _has_keys(environment, is_foreign))
    return S3Settings(environment, endpoint, region, keys, is_signed)


def cloud_environment() -> Environment:
    """Returns the clouds' variables as the key of whatever is cached, so that changes count."""
    clouds = ("AWS_", "GOOGLE_", "AZURE_")
    return frozenset((name, os.environ[name]) for name in os.environ if name.startswith(clouds))


def _users_endpoint() -> str | None:
    """Returns the endpoint that the variables of the AWS CLI name, or else those of GDAL."""
    if url := os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"):
        return url
    host = os.environ.get("AWS_S3_ENDPOINT")
    if not host or "://" in host:
        return host or None
    is_plain = os.environ.get("AWS_HTTPS", "").upper() in ("NO", "FALSE", "OFF", "0")
    return f"http://{host}" if is_plain else f"https://{host}"


@cache
def _has_keys(environment: Environment, is_foreign: bool) -> bool:
    """Tells whether the user has keys. A session token is Amazon's, so no other service gets it."""
    with _lock:
        found = _session(environment).get_credentials()  # slow when there are none, hence the cache
    return found is not None and not (is_foreign and found.token)


@cache
def _client(settings: S3Settings, process: int) -> Any:
    import botocore
    from botocore.config import Config

    is_at_amazon = settings.endpoint == AMAZON
    config = Config(
        signature_version=None if settings.is_signed else botocore.UNSIGNED,
        retries={"total_max_attempts": 1},
        connect_timeout=response.TIMEOUT_SECONDS[0],
        read_timeout=response.TIMEOUT_SECONDS[1],
        max_pool_connections=MAX_CONNECTIONS,
        ignore_configured_endpoint_urls=is_at_amazon,
    )
    key, secret = settings.keys or (None, None)
    return settings.session.client(
        "s3",
        settings.region,
        config=config,
        endpoint_url=None if is_at_amazon else settings.endpoint,
        aws_access_key_id=key,
        aws_secret_access_key=secret,
    )


@cache
def _session(environment: Environment) -> Any:
    import boto3

    return boto3.Session()
