"""The job files and arguments that the docs and deploy/ show."""

import re
from pathlib import Path

import yaml
from distributed.cli import dask_scheduler, dask_worker

from srstac.cli.produce import run as command
from srstac.plugin.registry import create_method

ROOT = Path(__file__).parents[2]


def manifests(name, kind):
    documents = yaml.safe_load_all((ROOT / "deploy" / name).read_text())
    return [document for document in documents if document["kind"] == kind]


def arguments(manifest):
    return manifest["spec"]["template"]["spec"]["containers"][0]["args"]


def test_the_job_in_the_docs_is_valid(tmp_path):
    text = re.search(r"```yaml\n(.*?)```", (ROOT / "docs/jobs.md").read_text(), re.DOTALL)[1]
    (tmp_path / "job.yaml").write_text(text)
    given = command.make_context("run", ["--job", str(tmp_path / "job.yaml")]).params
    assert create_method(given["method"], given["options"]).options.strength == 0.25


def test_the_kubernetes_job_finds_its_options(tmp_path):
    (files,), (job,) = (manifests("kubernetes-job.yaml", kind) for kind in ("ConfigMap", "Job"))
    for name, text in files["data"].items():
        (tmp_path / name).write_text(text)
    name, *rest = (word.replace("/job/", f"{tmp_path}/") for word in arguments(job))
    assert (name, command.make_context(name, rest).params["method"]) == ("run", "fourier")


def test_the_workers_look_for_the_scheduler_where_it_listens():
    (service,) = manifests("dask-cluster.yaml", "Service")
    scheduler, worker = map(arguments, manifests("dask-cluster.yaml", "Deployment"))
    port = dask_scheduler.main.make_context(scheduler[0], scheduler[1:]).params["port"]
    address = dask_worker.main.make_context(worker[0], worker[1:]).params["scheduler"]
    assert address == f"tcp://{service['metadata']['name']}:{port}"
    assert service["spec"]["ports"] == [{"port": int(port)}]
