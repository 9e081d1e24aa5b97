import json
import shutil

import pytest

from testkit.servers import serving

OFFLINE = [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync",
]  # fmt: skip


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright  # which the smoke tests do without

    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=OFFLINE)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves tmp_path on loopback. Retries hardly wait."""
    monkeypatch.setattr("srstac.io.http.BACKOFF_SECONDS", (0,) * 5)
    with serving(tmp_path) as running:
        yield running


@pytest.fixture
def profile(tmp_path, monkeypatch):
    """Adds a user's profile, given as TOML."""

    def add(text):
        (tmp_path / "own.toml").write_text(text)
        monkeypatch.setenv("SRSTAC_PROFILES", str(tmp_path / "own.toml"))

    return add


@pytest.fixture
def stored(server):
    """Gives the server Transactions. Its documents, by their path below /api/collections."""
    documents, answer = {}, server.answer

    def transact(request):
        if not request.path.startswith("/api/collections"):
            return answer(request)
        path = request.path.removeprefix("/api/collections")
        if request.method == "POST" and (path := f"{path}/{request.query['id']}") in documents:
            return 409
        if request.method != "POST" and path not in documents:
            return 404
        if request.method != "GET":
            documents[path] = request.query
        return 200, {}, json.dumps(documents[path]).encode()

    server.answer = transact
    return documents
