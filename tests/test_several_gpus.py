"""A machine's GPUs get a worker each. A script stands in for the driver's list of them."""

import json
import os
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import rasterio

from srstac import parallel
from srstac.gpus import VISIBLE_GPUS, visible_gpus
from srstac.imaging.device import Device
from srstac.parallel import LEAST_TASKS_PER_GPU, start_workers
from testkit.builders import make_item, save_catalog
from testkit.shifted import ground

LISTED = """\
GPU 0: NVIDIA A100-SXM4-40GB (UUID: GPU-a1-00)
GPU 1: NVIDIA A100-SXM4-40GB (UUID: GPU-b2-00)
GPU 2: NVIDIA A100-SXM4-40GB (UUID: GPU-c3-00)
  MIG 3g.20gb     Device  0: (UUID: MIG-d4-00)
  MIG 3g.20gb     Device  1: (UUID: MIG-e5-00)
"""
# It computes in NumPy, and notes which GPUs its process could see when it was imported.
CUPY = """
import json, os
from numpy import ones

with open(os.environ["NOTES"], "a") as notes:
    print(json.dumps([os.getpid(), os.environ["CUDA_VISIBLE_DEVICES"]]), file=notes)


def empty(shape):
    return ones(shape)
"""


@pytest.fixture
def driver(tmp_path, monkeypatch):
    """Installs the stand-in, whose GPUs are in a compute mode."""

    def install(mode="Default"):
        program = tmp_path / "nvidia-smi"
        program.write_text(
            f"#!/bin/sh\n[ $1 = --list-gpus ] && echo '{LISTED}' || echo 'Default\n{mode}'\n"
        )
        program.chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
        monkeypatch.delenv(VISIBLE_GPUS, raising=False)

    return install


@pytest.mark.parametrize(
    ("variable", "expected"),
    [
        (None, ["GPU-a1-00", "GPU-b2-00", "MIG-d4-00", "MIG-e5-00"]),
        ("1, 0", ["1", "0"]),
        ("GPU-b2,MIG-e5-00", ["GPU-b2", "MIG-e5-00"]),
        ("1,-1,0", ["1"]),
        ("0,7,1", ["0"]),
        ("GPU-ff,0", []),
        ("", []),
    ],
)
def test_only_the_gpus_that_cuda_would_see_count(driver, monkeypatch, variable, expected):
    driver()
    if variable is not None:
        monkeypatch.setenv(VISIBLE_GPUS, variable)
    assert visible_gpus() == expected


def test_without_a_driver_there_is_no_gpu(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv(VISIBLE_GPUS, "0,1")
    assert visible_gpus() == []


@pytest.mark.parametrize(
    ("is_ours", "mode", "variable", "tasks", "started"),
    [
        (True, "Default", "0,1", 2 * LEAST_TASKS_PER_GPU, [2]),
        (True, "Default", "0,1", 2 * LEAST_TASKS_PER_GPU - 1, []),
        (True, "Default", "1", 1000, []),
        (True, "Exclusive_Process", "0,1", 1000, []),
        (False, "Default", "0,1", 1000, []),
    ],
)
def test_workers_start_unasked_only_where_they_help_and_do_no_harm(
    driver, monkeypatch, is_ours, mode, variable, tasks, started
):
    driver(mode)
    counts = []
    monkeypatch.setenv(VISIBLE_GPUS, variable)
    monkeypatch.setattr(parallel, "is_our_process", lambda: is_ours)
    monkeypatch.setattr(
        parallel, "_local_workers", lambda count, threads: counts.append(count) or nullcontext()
    )
    with start_workers() as workers:
        chosen = [workers.for_gpu_tasks(tasks) for _ in range(2)]
    assert counts == started
    assert (chosen[0] is workers) == (not started)


@pytest.mark.slow
def test_workers_take_the_gpus_in_turn_and_keep_them_when_started_again(driver, monkeypatch):
    driver()
    monkeypatch.setenv(VISIBLE_GPUS, "GPU-b2,GPU-a1")
    with start_workers(3) as workers:
        for _ in range(2):
            seen = workers.client.run(os.getenv, VISIBLE_GPUS)
            assert sorted(seen.values()) == ["GPU-a1", "GPU-b2", "GPU-b2"]
            workers.client.restart_workers(list(seen)[:1])
    assert os.environ[VISIBLE_GPUS] == "GPU-b2,GPU-a1"


def run_command(folder, *options):
    """Runs `fourier` on 64 tiles, and returns the pixels, the device and the messages."""
    catalog = save_catalog(folder, [make_item(folder, "a", {"red": ground((256, 256))[0]})])
    command = [Path(sys.executable).with_name("srstac"), "run", catalog, "--method", "fourier"]
    command += ["--tile-size", "32", "--out", folder / "out", "--json", *options]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    (item,) = json.loads(done.stdout)["features"]
    with rasterio.open(item["assets"]["red"]["href"]) as file:
        return file.read(1), item["properties"]["srstac:facts"]["device"], done.stderr


@pytest.mark.slow
def test_the_command_spreads_its_tiles_over_the_gpus(driver, tmp_path, monkeypatch):
    driver()
    (tmp_path / "stand-ins").mkdir()
    (tmp_path / "stand-ins/cupy.py").write_text(CUPY)
    notes = tmp_path / "notes"
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "stand-ins"), prepend=os.pathsep)
    monkeypatch.setenv("NOTES", str(notes))
    monkeypatch.setenv(VISIBLE_GPUS, "1,0")
    spread, device, _ = run_command(tmp_path / "gpu")
    by_process = dict(map(json.loads, notes.read_text().splitlines()))
    assert (device, sorted(by_process.values())) == ("gpu", ["0", "1", "1,0"])
    alone, device, messages = run_command(tmp_path / "cpu", "--device", "cpu")
    assert device == "cpu"
    assert "GPUs" not in messages
    assert np.array_equal(spread, alone)


def own_gpu():
    import cupy
    import jax

    return cupy.cuda.Device().pci_bus_id, cupy.cuda.runtime.getDeviceCount(), jax.device_count()


@pytest.mark.gpu
def test_each_worker_computes_on_a_real_gpu_of_its_own(tmp_path):
    if len(visible_gpus()) < 2 or Device.find("auto").kind != "gpu":
        pytest.skip("needs two whole GPUs, and the extra cuda12 or cuda13")
    with start_workers(2) as workers:
        first, second = workers.client.run(own_gpu).values()
    assert first[0] != second[0]
    assert first[1:] == second[1:] == (1, 1)
    spread, device, _ = run_command(tmp_path / "gpu", "--workers", "2")
    alone, *_ = run_command(tmp_path / "cpu", "--device", "cpu")
    assert device == "gpu"
    np.testing.assert_allclose(spread, alone, atol=1)
