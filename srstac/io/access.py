"""What it takes to read a file: its provider, and the signatures and headers for it."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Any, Literal
from urllib.parse import parse_qs, urlsplit

import pystac

from srstac.errors import ReadError, UsageError
from srstac.io.hrefs import absolute, host_of, redact
from srstac.plugin.profiles import Profile, profiles

_ORIGINS = ("self", "root", "parent", "collection")

_REFUSAL = re.compile(r"(: |HTTP |\()40[13]\b|Access ?Denied|Access Key|[Ss]ignature")


class Provider(Profile):
    url: str
    hosts: tuple[str, ...] = ()  # other hosts and buckets that are its own; * stands for any text
    page_size: int = 100
    signer: Literal["planetary-computer"] | None = None
    token_variable: str | None = None  # holds a bearer token for its hosts
    s3_endpoint: str | None = None
    s3_region: str | None = None
    s3_unsigned: bool = False
    connections: int = 8
    login: str = ""  # what to do when a read is refused

    def owns(self, href: str) -> bool:
        host = host_of(href)
        return any(fnmatchcase(host, pattern) for pattern in (host_of(self.url), *self.hosts))


def providers() -> dict[str, Provider]:
    return profiles("providers", Provider)


def provider_at(href: str) -> Provider | None:
    return next((provider for provider in providers().values() if provider.owns(href)), None)


def provider_of(item: pystac.Item) -> Provider | None:
    """The provider that served an item, even one that was saved to a file since."""
    links = [link.get_href(transform_href=False) for link in item.links if link.rel in _ORIGINS]
    hrefs = [*links, *(asset.href for asset in item.assets.values())]
    by_host = {host_of(href): href for href in hrefs if href and host_of(href)}
    return next(filter(None, map(provider_at, by_host.values())), None)


@dataclass(frozen=True)
class Access:
    """Credentials, and consent to costs, for `search` and `load`.

    Attributes:
        headers: HTTP headers such as Authorization. They go to `hosts` alone, and in `search` to
            the source's host too; never to a host that only a catalog names.
        hosts: Host names, with the port where the URL has one.
        requester_pays: Whether S3 buckets that bill the reader may be read.
    """

    headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    hosts: Sequence[str] = ()
    requester_pays: bool = False

    def __post_init__(self) -> None:
        if any(not (name + value).isprintable() for name, value in self.headers.items()):
            raise UsageError("A header holds a line break or control character. Remove it.")
        hosts = [self.hosts] if isinstance(self.hosts, str) else self.hosts
        object.__setattr__(self, "hosts", tuple(host_of(h) or h.lower() for h in hosts))


def trusting(access: Access, url: str) -> Access:
    """The same access, with headers also going to the host of `url`."""
    return replace(access, hosts=(*access.hosts, url)) if host_of(url) else access


@dataclass(frozen=True)
class Location:
    """A file and the way to it. Tokens are fetched on each use, so that none grows stale."""

    href: str = field(repr=False)
    access: Access = field(default_factory=Access)
    provider: Provider | None = None
    region: str | None = None

    def __str__(self) -> str:
        return redact(self.href)

    def url(self) -> str:
        if self.provider is None or self.provider.signer is None:
            return self.href
        return _sign_for_planetary_computer(self.href)

    def headers(self, url: str) -> dict[str, str]:
        """The headers that may go to `url`: this file's, or one that it redirects to."""
        headers = {}
        owner = provider_at(url)
        is_private = url.startswith("https://") or host_of(url).startswith("127.0.0.1")
        if owner and owner.token_variable and os.environ.get(owner.token_variable) and is_private:
            headers["Authorization"] = f"Bearer {os.environ[owner.token_variable].strip()}"
        if host_of(url) in self.access.hosts:
            headers |= self.access.headers
        return headers

    def failure(self, cause: object) -> ReadError:
        """An error that says why the file could not be read and what may help, without tokens."""
        reason = str(cause)
        for secret in self.headers(self.href).values():
            reason = reason.replace(secret.split()[-1], "***") if secret.strip() else reason
        reason = redact(reason).strip().rstrip(".")
        advice = "Check that it exists and is whole."
        if _REFUSAL.search(reason):
            advice = (self.provider and self.provider.login) or (
                "Check your AWS credentials, and whether the bucket needs --requester-pays."
                if self.href.startswith("s3://")
                else "If it needs a login, pass --header, and --header-host for this host."
            )
        return ReadError(f"Cannot read {self}: {reason}. {advice}")


def locate(item: pystac.Item, key: str, access: Access) -> Location:
    """Where to read an asset: its own href, or the alternate that the user's credentials fit."""
    provider = provider_of(item)
    asset = item.assets[key].to_dict()
    alternates = asset.get("alternate")
    others = alternates.values() if isinstance(alternates, dict) else ()
    ways = [
        item.properties | way for way in (asset, *others) if isinstance(way, dict) and "href" in way
    ]

    def location(way: dict[str, Any]) -> Location:
        href = str(way["href"])  # `search` has already kept remote catalogs from naming a path
        href = href if href.startswith("/") else absolute(href, item.get_self_href())
        return Location(href, access, provider, _storage(way, "region"))

    def is_fitting(way: dict[str, Any]) -> bool:
        place = location(way)
        return access.requester_pays if _is_billed(way) else bool(place.headers(place.href))

    chosen = next(filter(is_fitting, ways), ways[0]) if host_of(asset["href"]) else ways[0]
    if _is_billed(chosen) and not access.requester_pays:
        raise UsageError(
            f"{redact(chosen['href'])} lies in a requester-pays bucket: AWS bills you for reading "
            "it. Pass --requester-pays, with your AWS credentials set, to accept that."
        )
    return location(chosen)


def _is_billed(way: dict[str, Any]) -> bool:
    return str(way["href"]).startswith("s3://") and bool(_storage(way, "requester_pays"))


def _storage(way: dict[str, Any], name: str) -> Any:
    """A field of the storage extension: flat in version 1, in a named scheme in version 2."""
    with suppress(LookupError, TypeError):
        return way["storage:schemes"][way["storage:refs"][0]][name]
    return way.get(f"storage:{name}")


def _sign_for_planetary_computer(href: str) -> str:
    import planetary_computer

    # The SDK leaves a signed URL as it is, however old its token.
    bare = href.partition("?")[0] if "sig" in parse_qs(urlsplit(href).query) else href
    try:
        signed: str = planetary_computer.sign_url(bare)
    except (OSError, ValueError) as error:
        raise ReadError(
            f"Planetary Computer gave no token for {redact(href)}: {redact(str(error))}. "
            "Try again later, or set PC_SDK_SUBSCRIPTION_KEY."
        ) from None
    return href if signed == bare else signed
