"""S3 settings, worked out once for both boto3 (documents) and GDAL (pixels)."""

import os
import threading
from functools import cache
from typing import Any
from urllib.parse import urlsplit

from srstac.io.access import Location

_lock = threading.Lock()  # a boto3 session is not thread-safe


def read_object(location: Location, max_bytes: int) -> bytes:
    import botocore
    from botocore.config import Config
    from botocore.exceptions import BotoCoreError, ClientError

    bucket, _, key = location.href.removeprefix("s3://").partition("/")
    payer = {"RequestPayer": "requester"} if location.access.requester_pays else {}
    try:
        config = Config(
            signature_version=None if _credentials(location) else botocore.UNSIGNED,
            retries={"mode": "standard", "max_attempts": 5},
        )
        with _lock:
            client = _session(cloud_environment()).client(
                "s3", _region(location), endpoint_url=_endpoint(location), config=config
            )
        data: bytes = client.get_object(Bucket=bucket, Key=key, **payer)["Body"].read(max_bytes)
    except (BotoCoreError, ClientError) as error:
        raise location.failure(error) from None
    return data


def gdal_options(location: Location) -> dict[str, str]:
    from botocore.exceptions import BotoCoreError, ClientError

    try:
        keys = _credentials(location)
    except (BotoCoreError, ClientError) as error:
        raise location.failure(error) from None
    options = {"AWS_NO_SIGN_REQUEST": "NO" if keys else "YES"}
    if keys:
        options["AWS_ACCESS_KEY_ID"] = keys.access_key
        options["AWS_SECRET_ACCESS_KEY"] = keys.secret_key
        options["AWS_SESSION_TOKEN"] = keys.token or ""
    if location.access.requester_pays:
        options["AWS_REQUEST_PAYER"] = "requester"
    if region := _region(location):
        options["AWS_REGION"] = region
    if endpoint := _endpoint(location):
        options["AWS_S3_ENDPOINT"] = urlsplit(endpoint).netloc
        options["AWS_HTTPS"] = "YES" if endpoint.startswith("https") else "NO"
        options["AWS_VIRTUAL_HOSTING"] = "FALSE"
    return options


def _credentials(location: Location) -> Any:
    """Fresh keys; None for an open bucket, and where the user has none."""
    is_open = location.provider is not None and location.provider.s3_unsigned
    if is_open or os.environ.get("AWS_NO_SIGN_REQUEST", "").upper() in ("YES", "TRUE", "1"):
        return None
    with _lock:
        credentials = _found_credentials(cloud_environment())
    return credentials and credentials.get_frozen_credentials()


def _endpoint(location: Location) -> str | None:
    provider = location.provider
    own = provider.s3_endpoint if provider and provider.owns(location.href) else None
    return own or users_endpoint()


def _region(location: Location) -> str | None:
    # The region becomes part of a host name, so a catalog's word for it must be a plain one.
    declared = str(location.region or "")
    is_plain = declared.isascii() and declared.replace("-", "").isalnum()
    return declared if is_plain else location.provider.s3_region if location.provider else None


def cloud_environment() -> frozenset[tuple[str, str]]:
    """The key of whatever is cached, so that changed variables count."""
    clouds = ("AWS_", "GOOGLE_", "AZURE_")
    return frozenset(pair for pair in os.environ.items() if pair[0].startswith(clouds))


def users_endpoint() -> str | None:
    return os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")


@cache
def _session(environment: frozenset[tuple[str, str]]) -> Any:
    import boto3

    return boto3.Session()


@cache
def _found_credentials(environment: frozenset[tuple[str, str]]) -> Any:
    return _session(environment).get_credentials()  # slow when there are none, hence the cache
