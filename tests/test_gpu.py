import ast
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import onnxruntime
import pytest
import rasterio

from srstac import UsageError, super_resolve
from srstac.imaging.device import Device
from srstac.imaging.xla import find_device
from srstac.plugin.registry import default_needs, discover
from srstac.process import running_methods
from testkit.graphs import network
from testkit.shifted import frames_of, ground, pixels_of, record_of, stack_of
from tests.pushbroom import product, town

ROOT = Path(__file__).parents[1]
GPU_METHODS = ["abtv", "fourier", "magigan", "rbf"]
COMPILERS = {"jit", "filter_jit", "pmap", "filter_pmap"}


def places_that_compile():
    for path in [*ROOT.glob("srstac/**/*.py"), *ROOT.glob("plugins/*/srstac_*/**/*.py")]:
        text = path.read_text()
        if path != ROOT / "srstac/imaging/xla.py" and ("jax" in text or "xla" in text):
            names = COMPILERS | {"compiled"} if "xla" in text else COMPILERS
            for node in ast.walk(ast.parse(text)):
                if getattr(node, "attr", getattr(node, "id", None)) in names:
                    yield f"{path.relative_to(ROOT)}:{node.lineno}"


@pytest.mark.slow
def test_every_jax_program_lowers_for_cuda(tmp_path):
    command = [sys.executable, "-m", "tests.lowering", tmp_path]
    done = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True)
    lowered = json.loads(done.stdout.splitlines()[-1])
    assert set(lowered) == set(places_that_compile()), "use the new program in tests/lowering.py"


@pytest.mark.slow
def test_jax_claims_no_gpu_memory_ahead():
    code = """
from jax._src import xla_bridge
from jaxlib.xla_client import generate_pjrt_gpu_plugin_options as options
from srstac.imaging.xla import find_device

seen = []  # what a GPU's backend would be started with
xla_bridge.register_backend_factory("probe", lambda: seen.append(options()))
find_device("auto")
assert (seen[0]["preallocate"], "preallocate" in options()) == (False, False)
"""
    plain = {name: value for name, value in os.environ.items() if "XLA" not in name}
    assert subprocess.run([sys.executable, "-c", code], env=plain).returncode == 0


@pytest.mark.parametrize("find", [find_device, Device.find], ids=["JAX", "CuPy"])
def test_a_missing_gpu_names_the_extra(find, monkeypatch):
    def no_backend(platform):
        raise RuntimeError("Unknown backend")

    monkeypatch.setattr(jax, "devices", no_backend)
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(UsageError, match=r"cuda12 or cuda13.*--device cpu"):
        find("gpu")


def test_auto_takes_a_gpu_and_keeps_full_precision(monkeypatch):
    monkeypatch.setattr(jax, "devices", lambda platform: [platform])
    monkeypatch.setattr("srstac.process._method_changes", [])
    with running_methods():
        assert (find_device("cpu"), jax.config.jax_default_matmul_precision) == ("cpu", None)
        assert (find_device("auto"), jax.config.jax_default_matmul_precision) == ("gpu", "highest")
    assert jax.config.jax_default_matmul_precision is None
    with running_methods():  # a method may keep its device
        assert jax.config.jax_default_matmul_precision == "highest"


def test_every_gpu_method_is_compared():
    needs = {name: default_needs(method) for name, method in discover().methods.items()}
    assert sorted(name for name, each in needs.items() if each and each.gpu) == GPU_METHODS
    assert [name for name, each in needs.items() if not each] == ["onnx"]  # which has its own test


@pytest.mark.gpu
def test_the_gpu_agrees_with_the_cpu_on_an_onnx_network(tmp_path):
    if "CUDAExecutionProvider" not in onnxruntime.get_available_providers():
        pytest.skip("needs a GPU, and the extra onnx-gpu")
    stack = stack_of(frames_of(ground((96, 96), bands=2), 2))
    options = {"model": network(tmp_path / "model.onnx")}
    on_cpu, on_gpu = (
        super_resolve(stack, "onnx", options=options, device=device) for device in ("cpu", "gpu")
    )
    assert record_of(on_gpu)["facts"]["device"] == "gpu"
    np.testing.assert_allclose(pixels_of(on_gpu), pixels_of(on_cpu), atol=1e-4)


@pytest.fixture
def gpu():
    if (find_device("auto").platform, Device.find("auto").kind) != ("gpu", "gpu"):
        pytest.skip("needs a GPU, and the extra cuda12 or cuda13")


@pytest.mark.gpu
@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("method", GPU_METHODS)
def test_the_gpu_agrees_with_the_cpu(gpu, method, preset):
    stack = stack_of(frames_of(ground((96, 96), bands=2), 2))
    on_cpu, on_gpu = (
        super_resolve(stack, method, reference=0, options={"preset": preset}, device=device)
        for device in ("cpu", "gpu")
    )
    assert record_of(on_gpu)["facts"]["device"] == "gpu"
    np.testing.assert_allclose(pixels_of(on_gpu), pixels_of(on_cpu), atol=1e-4)


@pytest.mark.gpu
@pytest.mark.parametrize("method", GPU_METHODS)
def test_the_gpu_agrees_with_the_cpu_on_raw_samples(gpu, method):
    bands = []
    for name in ("rededge3", "nir08"):
        with rasterio.open(ROOT / f"catalogs/sample/virginia/{name}.tif") as file:
            bands.append(file.read(1)[:96, :96] / 1e4)
    stack = stack_of(np.array([bands]))
    on_cpu, on_gpu = (super_resolve(stack, method, device=device) for device in ("cpu", "gpu"))
    assert record_of(on_gpu)["facts"]["device"] == "gpu"
    assert record_of(on_gpu)["frames"][0]["lattice"]["share"] > 0.8
    np.testing.assert_allclose(pixels_of(on_gpu), pixels_of(on_cpu), atol=1e-4)


@pytest.mark.gpu
@pytest.mark.parametrize("method", GPU_METHODS)
def test_the_gpu_agrees_with_the_cpu_on_what_other_dates_lend(gpu, method):
    truth = town((96, 96), bands=2)
    stack = stack_of(np.array([product(truth, seed=seed).pixels for seed in range(3)]))
    on_cpu, on_gpu = (super_resolve(stack, method, reference=0, device=x) for x in ("cpu", "gpu"))
    assert all(frame["lattice"]["share"] > 0.8 for frame in record_of(on_gpu)["frames"])
    np.testing.assert_allclose(pixels_of(on_gpu), pixels_of(on_cpu), atol=1e-4)


@pytest.mark.gpu
def test_jax_leaves_most_of_the_memory_to_cupy(gpu):
    import cupy

    jax.device_put(np.ones(8), find_device("gpu")).block_until_ready()
    free_bytes, total_bytes = cupy.cuda.Device().mem_info
    assert free_bytes > total_bytes / 2
