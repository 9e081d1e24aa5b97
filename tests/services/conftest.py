"""Real servers on loopback: stac-fastapi-pgstac on PostgreSQL, and moto's S3."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import boto3
import pytest
import requests

from testkit.cluster import free_port, running

API_BIN = Path(sys.prefix, "stac-api/bin")


@pytest.fixture(scope="session")
def postgres():
    """The environment that leads to an empty database."""
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=""
    )
    assert found, "needs PostgreSQL with PostGIS: run .ci/services"
    tools, port = Path(found).resolve().parent, free_port()
    user = "postgres" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def call(tool, *arguments):
            subprocess.run(
                [tools / tool, "-D", "data", *arguments], check=True, user=user, cwd=folder
            )

        call("initdb", "--auth=trust", "--username=stac", "--encoding=UTF8", "--no-sync")
        call("pg_ctl", "start", "--log=log", "-o", f"-F -h 127.0.0.1 -p {port} -k {folder}")
        try:
            login = {"PGUSER": "stac", "PGPASSWORD": "unused", "PGDATABASE": "postgres"}
            yield os.environ | login | {"PGHOST": "127.0.0.1", "PGPORT": str(port)}
        finally:
            call("pg_ctl", "stop", "--mode=immediate")


@pytest.fixture(scope="session")
def stac_api(postgres):
    subprocess.run([API_BIN / "pypgstac", "migrate"], check=True, env=postgres)
    port = free_port()
    command = [API_BIN / "uvicorn", "stac_fastapi.pgstac.app:create_app", "--factory"]
    command += ["--host", "127.0.0.1", "--port", port]
    with running(command, port, env=postgres | {"ENABLE_TRANSACTIONS_EXTENSIONS": "true"}) as url:
        yield url


@pytest.fixture
def collection(stac_api, request):
    """Puts items, given as dicts, into a new collection, and returns its id."""

    def create(items):
        name = request.node.originalname
        extent = {"spatial": {"bbox": [[-180, -90, 180, 90]]}}
        extent["temporal"] = {"interval": [["2000-01-01T00:00:00Z", None]]}
        fields = {"type": "Collection", "id": name, "stac_version": "1.0.0", "links": []}
        fields |= {"description": name, "license": "other", "extent": extent}
        features = [item | {"collection": name} for item in items]
        for path, body in (
            ("collections", fields),
            (f"collections/{name}/items", {"type": "FeatureCollection", "features": features}),
        ):
            answer = requests.post(f"{stac_api}/{path}", json=body, timeout=60)
            assert answer.ok, answer.text
        return name

    return create


@pytest.fixture(scope="session")
def moto():
    port = free_port()
    with running([sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port], port) as url:
        yield url


@pytest.fixture
def s3(moto, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", moto)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")
    return boto3.Session().client("s3", "us-east-1")
