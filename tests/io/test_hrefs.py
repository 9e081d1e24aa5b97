"""How hrefs are joined, and that a URL's query, fragment and password are never shown."""

import logging

import pytest
from hypothesis import given
from hypothesis import strategies as st

from srstac.io.hrefs import absolute, host_of, redact, redact_record, redact_text

SECRETS = st.text("&=;'\"*,/?#@:%()<>+", max_size=6).map(lambda marks: f"X{marks}X")


@pytest.mark.parametrize(
    ("href", "shown"),
    [
        ("https://h.org/a.tif?TOKEN", "https://h.org/a.tif"),
        (
            "https://h.org/a b.tif?rscd=attachment; filename*=UTF-8''a&sig=T",
            "https://h.org/a b.tif",
        ),
        ("HTTPS://me:p%40ss@h.org:8443/a@2x.tif#TOKEN", "HTTPS://h.org:8443/a@2x.tif"),
        ("https://me:pa/s?s@h.org/a.tif", "https://h.org/a.tif"),
        ("abfs://box/a.tif?sv=1", "abfs://box/a.tif"),
        ("http://[::1]:80/a?b", "http://[::1]:80/a"),
        ("/data/why?/#1.tif", "/data/why?/#1.tif"),
    ],
)
def test_an_href_keeps_only_its_place(href, shown):
    assert redact(href) == shown


@given(SECRETS, st.sampled_from(["https://h.org/a?{}", "s3://h/a#{}", "http://me:{}@h.org/a"]))
def test_no_secret_survives_in_text(secret, form):
    text = redact_text(f"Cannot read ({form.format(secret)}): what now?")
    assert "X" not in text
    assert text.startswith("Cannot read (")
    assert text.endswith("): what now?")


def test_a_logged_request_line_loses_its_query():
    record = logging.makeLogRecord({"msg": '%s "GET %s" 200', "args": ("http://h", "/a?TOKEN")})
    assert redact_record(record)
    assert record.getMessage() == 'http://h "GET /a 200'


def test_a_link_in_a_bucket_is_relative_to_its_document():
    assert absolute("../b/red.tif", "s3://bucket/a/item.json") == "s3://bucket/b/red.tif"


def test_a_malformed_url_has_no_host():
    assert host_of("http://[::1/a") == ""
