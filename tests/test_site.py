"""The manual as a site: what its build refuses, and how it works from a disk."""

import re

import pytest
from playwright.sync_api import expect

from scripts import site

pytestmark = pytest.mark.slow

CONFIG = '[project]\nsite_name = "Two"\ndocs_dir = "pages"\nnav = ["README.md", "docs/more.md"]\n'


@pytest.mark.parametrize(
    ("page", "text", "named"),
    [
        ("docs/more.md", "[Up](../README.md#gone)", "anchor does not exist"),
        ("docs/more.md", "[Up](../gone.md)", "gone.md"),
        ("docs/more.md", "![Picture](gone.jpg)", "gone.jpg"),
        ("docs/stray.md", "# Not in the navigation", "docs/stray.md"),
    ],
)
def test_the_build_refuses_a_loose_end(tmp_path, capfd, page, text, named):
    (tmp_path / "docs").mkdir()
    (tmp_path / "zensical.toml").write_text(CONFIG)
    (tmp_path / "README.md").write_text("# Home\n\n[More](docs/more.md)")
    (tmp_path / "docs/more.md").write_text("# More")
    (tmp_path / page).write_text(text)
    with pytest.raises(SystemExit) as refusal:
        site.build(tmp_path / "site", tmp_path)
    assert named in str(refusal.value) + "".join(capfd.readouterr())
    assert not (tmp_path / "site").exists()


def test_search_leads_to_the_api_without_a_server_or_a_network(tmp_path, browser):
    site.build(tmp_path / "site")
    page, requests, errors = browser.new_page(offline=True), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", errors.append)
    page.goto((tmp_path / "site/index.html").as_uri())
    page.get_by_role("button", name="Search").click()
    page.get_by_placeholder("Search").fill("estimate_psf")
    page.locator("a[href$='#srstac.estimate_psf']").first.click()
    expect(page).to_have_url(re.compile(r"docs/api\.html.*#srstac\.estimate_psf"))
    expect(page.locator("article")).to_contain_text("Parameters:")
    assert [url for url in requests if not url.startswith(("file:", "blob:"))] == []
    assert errors == []
