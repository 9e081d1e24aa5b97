import pytest

from tests.servers import serving


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves tmp_path on loopback. Retries hardly wait."""
    monkeypatch.setattr("srstac.io.http.BACKOFF_SECONDS", (0, 0, 0))
    monkeypatch.setattr("srstac.stack.raster.BACKOFF_SECONDS", (0, 0))
    monkeypatch.setenv("GDAL_HTTP_RETRY_DELAY", "0.001")
    with serving(tmp_path) as running:
        yield running


@pytest.fixture
def profile(tmp_path, monkeypatch):
    """Adds a user's profile, given as TOML."""

    def add(text):
        (tmp_path / "own.toml").write_text(text)
        monkeypatch.setenv("SRSTAC_PROFILES", str(tmp_path / "own.toml"))

    return add
