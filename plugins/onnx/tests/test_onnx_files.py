"""Where a model comes from, what is refused of it, and what a run records of it."""

import hashlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import huggingface_hub
import numpy as np
import onnx
import onnxruntime
import pytest
from click.testing import CliRunner
from onnx import helper

import srstac
from srstac.cli import main
from srstac.plugin.profiles import CATALOGS
from srstac.plugin.registry import create_method
from testkit.graphs import mlm_item, network, run_whole
from testkit.servers import serving
from testkit.shifted import ground, pixels_of, stack_of

SAMPLE = str(CATALOGS / "sample/catalog.json")
COMMIT = "0123456789abcdef" * 2 + "01234567"


def load(model, **options):
    return create_method("onnx", {"model": model, **options})


def run(model, out, **settings):
    options = {"model": model}
    (done,) = srstac.run(
        SAMPLE, out, bands="swir16,swir22", method="onnx", options=options, **settings
    )
    return done


def edited(path, change):
    model = onnx.load(path, load_external_data=False)
    change(model)
    path.write_bytes(model.SerializeToString())
    return path


def test_a_job_file_runs_a_network_on_real_bands(tmp_path):
    model = network(tmp_path / "net/model.onnx", sides=(64, 64))
    mlm_item(tmp_path / "net/mlm.json", ["swir22", "swir16"], properties={"license": "CC0-1.0"})
    job = {
        "source": SAMPLE, "bands": ["swir16", "swir22"], "method": "onnx", "tile_size": 80,
        "options": {"model": str(model.parent), "units": "counts"}, "out": str(tmp_path / "out"),
    }  # fmt: skip
    (tmp_path / "job.json").write_text(json.dumps(job))
    done = CliRunner().invoke(main, ["run", "--job", str(tmp_path / "job.json"), "--json"])
    (item,) = json.loads(done.stdout)["features"]
    facts = item["properties"]["srstac:facts"]
    assert (facts["license"], facts["bands"]) == ("CC0-1.0", ["swir22", "swir16"])
    assert facts["files"]["model.onnx"] == hashlib.sha256(model.read_bytes()).hexdigest()

    bands = pixels_of(srstac.load(srstac.search(SAMPLE), ["swir22", "swir16"]).isel(time=0))
    expected = run_whole(network(tmp_path / "free.onnx"), bands * 1e4)[0] / 1e4
    found = srstac.open(next(tmp_path.glob("out/*/onnx-*.json"))).swir22.values
    is_compared = np.pad(expected[4:-4, 4:-4] > 0, 4)  # the engine keeps reflectance from below 0
    np.testing.assert_allclose(found[is_compared], expected[is_compared], atol=1e-4)


def test_the_id_follows_the_bytes_of_the_graph_its_weights_and_its_item(tmp_path):
    folder, out = tmp_path / "net", tmp_path / "out"
    model = network(folder / "model.onnx", external="weights.bin")
    first = run(folder, out)
    assert run(folder, out).seconds is None
    graph = model.read_bytes()
    shutil.rmtree(folder)
    assert network(model, external="weights.bin", seed=1).read_bytes() == graph
    second = run(folder, out)
    mlm_item(folder / "mlm.json", ["swir22", "swir16"])
    assert len({done.item.id for done in (first, second, run(folder, out))}) == 3
    with pytest.raises(srstac.UsageError, match="checksum is"):
        load(folder, checksum=first.item.properties["srstac:facts"]["checksum"])


@pytest.mark.slow
def test_compare_ranks_two_networks(tmp_path):
    options = {f"onnx:{n}.model": network(tmp_path / f"{n}.onnx", 1, seed=n) for n in (1, 2)}
    labels = ["onnx:1", "onnx:2", "bicubic"]
    ranking = srstac.compare(SAMPLE, labels, tmp_path / "out", bands="swir16", options=options)
    assert [(entry.error, entry.rank) for entry in ranking.entries] == [
        (None, n) for n in (1, 2, 3)
    ]
    assert "checksum" in Path(ranking.report).read_text("utf-8")


@pytest.mark.slow
def test_workers_need_not_see_the_models_files(tmp_path):
    model = network(tmp_path / "net/model.onnx", external="weights.bin")
    method = load(model)
    shutil.rmtree(model.parent)
    settings = {"bands": "swir16,swir22", "method": method, "tile_size": 64}
    (here,) = srstac.run(SAMPLE, tmp_path / "here", **settings)
    (there,) = srstac.run(SAMPLE, tmp_path / "there", workers=1, **settings)
    assert np.array_equal(*(pixels_of(srstac.open(done.item)) for done in (here, there)))


def test_the_licence_comes_from_the_option_the_item_the_graph_or_the_card(tmp_path):
    def found(**options):
        return load(tmp_path, **options).network.facts()["license"]

    model = network(tmp_path / "model.onnx")
    assert found() == "unknown"
    (tmp_path / "README.md").write_text("---\ntags: [a]\nlicense: mit\n---\nlicense: none\n")
    assert found() == "mit"
    edited(model, lambda graph: helper.set_model_props(graph, {"license": "BSD-3-Clause"}))
    assert found() == "BSD-3-Clause"
    mlm_item(tmp_path / "mlm.json", ["red", "nir"], "weights.pt", {"license": "CC0-1.0"})
    assert (found(), found(license="other")) == ("CC0-1.0", "other")


def test_a_folder_has_to_hold_one_model(tmp_path):
    with pytest.raises(srstac.UsageError, match="no model at"):
        load(tmp_path / "none.onnx")
    with pytest.raises(srstac.UsageError, match="has no ONNX files"):
        load(tmp_path)
    one, other = network(tmp_path / "a.onnx"), network(tmp_path / "b.onnx", scale=3)
    with pytest.raises(srstac.UsageError, match=r"several ONNX files: a\.onnx, b\.onnx"):
        load(tmp_path)
    item = mlm_item(tmp_path / "b.json", ["red", "nir"], "https://127.0.0.1/models/b.onnx")
    assert [load(x).needs.inputs for x in (one, other)] == [(), ("red", "nir")]
    assert load(item).needs.scales == load(tmp_path).needs.scales == (3,)
    assert load(one, item=item).needs.inputs == ("red", "nir")
    one.write_text("version git-lfs\n")
    with pytest.raises(srstac.UsageError, match=r"a\.onnx is no ONNX model"):
        load(one)


def in_a_branch(node):
    branch = helper.make_graph([node], "branch", [], [])
    return helper.make_node("If", ["input"], ["unused"], then_branch=branch, else_branch=branch)


@pytest.mark.parametrize(
    "node",
    [
        helper.make_node("Magic", ["input"], ["unused"], domain="org.example"),
        in_a_branch(helper.make_node("Magic", ["input"], ["unused"], domain="org.example")),
        helper.make_node("EPContext", ["input"], ["unused"], domain="com.microsoft"),
    ],
    ids=["plain", "in a branch", "compiled"],
)
def test_a_custom_operator_is_refused(node, tmp_path):
    model = edited(network(tmp_path / "model.onnx"), lambda graph: graph.graph.node.append(node))
    with pytest.raises(srstac.UsageError, match=r"custom operator '(Magic|EPContext)'"):
        load(model)


@pytest.mark.parametrize("way", ["parent", "absolute", "link", "linked folder", "constant"])
def test_no_data_is_read_from_outside_the_folder(way, tmp_path):
    model = network(tmp_path / "net/model.onnx", external="weights.bin")
    outside = (tmp_path / "net/weights.bin").rename(tmp_path / "weights.bin")
    locations = {"absolute": str(outside), "link": "link.bin", "linked folder": "up/weights.bin"}
    if "link" in way:
        (tmp_path / "net/link.bin").symlink_to(outside)
        (tmp_path / "net/up").symlink_to(tmp_path)

    def move(graph):
        stored = [tensor for tensor in graph.graph.initializer if tensor.external_data]
        for tensor in stored:
            tensor.external_data[0].value = locations.get(way, "../weights.bin")
            if way == "constant":
                graph.graph.node.append(
                    helper.make_node("Constant", [], [tensor.name], value=tensor)
                )
                graph.graph.initializer.remove(tensor)

    with pytest.raises(srstac.UsageError, match="outside its folder"):
        load(edited(model, move))


def test_missing_or_short_data_is_refused(tmp_path):
    model = network(tmp_path / "model.onnx", external="weights.bin")
    (tmp_path / "weights.bin").write_bytes(b"short")
    with pytest.raises(srstac.UsageError, match="cut short"):
        load(model)
    (tmp_path / "weights.bin").unlink()
    with pytest.raises(srstac.UsageError, match=r"needs the file 'weights\.bin'"):
        load(model)


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """A loopback server that answers for the folder `repository` as Hugging Face does."""
    folder = tmp_path / "repository"

    def answer(request):
        if f"/tree/{COMMIT}" in request.path:
            names = (x.relative_to(folder).as_posix() for x in folder.rglob("*.*"))
            listed = [{"type": "file", "path": name, "size": 1, "oid": "0"} for name in names]
            return 200, {}, json.dumps(listed).encode()
        if not (name := request.path.partition(f"/resolve/{COMMIT}/")[2]):
            return 404
        data = (folder / name).read_bytes()
        return 200, {"X-Repo-Commit": COMMIT, "ETag": hashlib.sha1(data).hexdigest()}, data

    with serving(folder) as server:
        server.fault = answer
        api = huggingface_hub.HfApi(server.url, token=False)
        monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
        monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_DISABLE_TELEMETRY", True)
        monkeypatch.setattr(huggingface_hub, "list_repo_files", api.list_repo_files)
        monkeypatch.setattr(huggingface_hub, "hf_hub_download", api.hf_hub_download)
        yield server


def test_a_pinned_repository_gives_only_the_models_files(hub):
    network(hub.folder / "x2/model.onnx", external="weights.bin")
    network(hub.folder / "x4/model.onnx", scale=4)
    mlm_item(hub.folder / "x2/mlm.json", ["nir", "red"])
    (hub.folder / "README.md").write_text("---\nlicense: apache-2.0\n---\n")
    method = load(f"hf://owner/name@{COMMIT}/x2")
    assert method.options.checksum == load(hub.folder / "x2").options.checksum
    assert (method.network.facts()["license"], method.needs.inputs) == (
        "apache-2.0",
        ("nir", "red"),
    )
    assert not any("x4" in request.path for request in hub.requests)
    assert load(f"hf://owner/name@{COMMIT}/x4/model.onnx").needs.scales == (4,)
    with pytest.raises(srstac.SrstacError, match="did not give owner/name"):
        load(f"hf://owner/name@{'f' * 40}")


@pytest.mark.parametrize("revision", ["", "@main", "@v1.0/model.onnx", "@0123456"])
def test_an_unpinned_repository_is_refused_before_any_request(revision, hub):
    with pytest.raises(srstac.UsageError, match="no pinned revision"):
        load(f"hf://owner/name{revision}")
    assert hub.requests == []


def test_a_gpu_is_taken_only_if_onnx_runtime_has_one(tmp_path, monkeypatch):
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: ["CPUExecutionProvider"])
    method, stack = load(network(tmp_path / "model.onnx", 1)), stack_of(ground((32, 32))[None])
    assert srstac.super_resolve(stack, method).sr.record.facts["device"] == "cpu"
    with pytest.raises(srstac.UsageError, match=r"no GPU.*srstac\[onnx-gpu\]"):
        srstac.super_resolve(stack, method, device="gpu")


def test_without_the_extra_all_else_works_and_one_message_says_what_to_install(tmp_path):
    code = f"""
import sys
sys.modules.update(onnx=None, onnxruntime=None, huggingface_hub=None)
import srstac, srstac.cli
print([method["name"] for method in srstac.methods() if not method["needs"]])
srstac.cli.main(["run", {SAMPLE!r}, "--method", "onnx", "-o", "model=a.onnx", "--out", "out"])
"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout.split()) == (2, ["['onnx']"])
    (message,) = done.stderr.splitlines()
    assert message.endswith("pip install 'srstac[onnx]'")
