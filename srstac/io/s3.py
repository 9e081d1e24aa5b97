"""Reading from S3, with a provider's own region, endpoint and keys for its buckets."""

import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from functools import cache
from typing import Any

from srstac.errors import ReadError, TransientError
from srstac.io import http
from srstac.io.access import Location

_lock = threading.Lock()  # a boto3 session is not thread-safe

Environment = frozenset[tuple[str, str]]


@contextmanager
def get_object(location: Location, headers: Mapping[str, str]) -> Iterator[http.Response]:
    from botocore import exceptions
    from urllib3.exceptions import HTTPError

    bucket, _, key = location.href.removeprefix("s3://").partition("/")
    options = {"Range": headers["Range"]} if "Range" in headers else {}
    options |= {"RequestPayer": "requester"} if location.access.requester_pays else {}
    try:
        try:
            response = _client_for(location).get_object(Bucket=bucket, Key=key, **options)
        except exceptions.ClientError as error:
            response = error.response
        said, body = response["ResponseMetadata"], response.get("Body")
        status, reason = said["HTTPStatusCode"], response.get("Error", {}).get("Code", "")
        if body is None:
            yield http.Response(status, reason.strip("0123456789"), said["HTTPHeaders"], iter(()))
        else:
            with closing(body):
                chunks = body.iter_chunks(http.CHUNK_BYTES)
                yield http.Response(status, reason, said["HTTPHeaders"], chunks)
    except (
        exceptions.ConnectionError, exceptions.HTTPClientError, exceptions.IncompleteReadError,
        HTTPError,
    ) as error:  # fmt: skip
        raise TransientError(location.explain(error)) from None
    except (exceptions.BotoCoreError, ValueError) as error:
        raise ReadError(location.explain(error, is_refusal=True)) from None


def _client_for(location: Location) -> Any:
    owner, provider = location.owner, location.owner or location.provider
    keys = owner and owner.credentials("ACCESS_KEY_ID", "SECRET_ACCESS_KEY")
    endpoint = (owner and owner.s3_endpoint) or users_endpoint() or _gdals_endpoint()
    # The region becomes part of a host name, so a catalog's word for it must be a plain one.
    declared = str(location.region or "")
    is_plain = declared.isascii() and declared.replace("-", "").isalnum()
    region = declared if is_plain else provider and provider.s3_region
    is_foreign = bool(owner and owner.credentials_prefix and owner.s3_endpoint not in (None, "aws"))
    with _lock:
        environment = cloud_environment()
        is_signed = bool(keys) or (
            not (provider and provider.s3_unsigned) and _has_keys(environment, is_foreign)
        )
        return _client(environment, endpoint, region, keys, is_signed, os.getpid())


@cache
def _has_keys(environment: Environment, is_foreign: bool) -> bool:
    """A session token can only be Amazon's, so no other service gets it."""
    if os.environ.get("AWS_NO_SIGN_REQUEST", "").upper() in ("YES", "TRUE", "1"):
        return False
    found = _session(environment).get_credentials()  # slow when there are none, hence the cache
    return found is not None and not (is_foreign and found.token)


@cache
def _client(
    environment: Environment,
    endpoint: str | None,
    region: str | None,
    keys: tuple[str, str] | None,
    is_signed: bool,
    process: int,
) -> Any:
    """It renews its own keys. Retries are left to `http.retrying`."""
    import botocore
    from botocore.config import Config

    config = Config(
        signature_version=None if is_signed else botocore.UNSIGNED,
        retries={"total_max_attempts": 1},
        connect_timeout=http.TIMEOUT_SECONDS[0],
        read_timeout=http.TIMEOUT_SECONDS[1],
        max_pool_connections=256,
        ignore_configured_endpoint_urls=endpoint == "aws",
    )
    key, secret = keys or (None, None)
    return _session(environment).client(
        "s3", region or os.environ.get("AWS_REGION"), config=config,
        endpoint_url=None if endpoint == "aws" else endpoint,
        aws_access_key_id=key, aws_secret_access_key=secret,
    )  # fmt: skip


def cloud_environment() -> Environment:
    """The key of whatever is cached, so that changed variables count."""
    clouds = ("AWS_", "GOOGLE_", "AZURE_")
    return frozenset((name, os.environ[name]) for name in os.environ if name.startswith(clouds))


def users_endpoint() -> str | None:
    return os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")


def _gdals_endpoint() -> str | None:
    host = os.environ.get("AWS_S3_ENDPOINT")
    is_plain = os.environ.get("AWS_HTTPS", "").upper() in ("NO", "FALSE", "OFF", "0")
    return host if not host or "://" in host else f"{'http' if is_plain else 'https'}://{host}"


@cache
def _session(environment: Environment) -> Any:
    import boto3

    return boto3.Session()
