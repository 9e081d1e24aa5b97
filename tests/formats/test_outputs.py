"""An output, a job and a tile of format 1, which every later release must open.

Never regenerate them. `srstac compare` made the output, from frames simulated from catalogs/sample.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from srstac.cli import main
from srstac.engine.store import TileStore
from srstac.io import folder_at
from srstac.output.catalog import read_comparisons
from srstac.output.reading import find_items, read_record, read_result
from srstac.windows import Window

HERE = Path(__file__).parent
MEANS = {
    "red": 0.095825, "nir": 0.186024, "support": 3.68533, "uncertainty": 0.0086014,
    "before": 0.140913, "frames": 0.098538,
}  # fmt: skip


def invoke(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)))
    assert result.exit_code == 0, result.stderr
    return result.stdout


def holds(found, stored):
    """Later releases may add fields, but lose none."""
    if isinstance(stored, dict):
        return all(key in found and holds(found[key], value) for key, value in stored.items())
    if isinstance(stored, list):
        return all(holds(*pair) for pair in zip(found, stored, strict=True))
    return found == stored


def test_the_output_opens_whole():
    (item,) = find_items(HERE / "output-1")
    result = read_result(item)
    assert {name: float(result[name].mean()) for name in MEANS} == pytest.approx(MEANS, rel=1e-4)
    assert float(result["red"][10, 20]) == pytest.approx(0.0782)
    fields = {k[7:]: v for k, v in item.properties.items() if k.startswith("srstac:")}
    assert holds(read_record(item).model_dump(mode="json"), fields)
    stored = json.loads((HERE / "output-1/comparisons.json").read_text())["comparisons"]
    found = read_comparisons(folder_at(HERE / "output-1"))
    assert holds([comparison.model_dump(mode="json") for comparison in found], stored)


def test_the_job_adds_to_that_output_and_the_report_shows_both(tmp_path, monkeypatch):
    out = shutil.copytree(HERE / "output-1", tmp_path / "out")
    monkeypatch.chdir(HERE.parents[1])
    invoke("run", "--job", HERE / "job-1.yaml", "--out", out)
    old, new = find_items(out)
    record = read_record(new)
    assert (record.method, record.scale, record.options["strength"]) == ("fourier", 3, 2)
    page = Path(invoke("report", out).strip()).read_text()
    assert old.id in page
    assert new.id in page


def test_the_tile_is_resumed():
    store, tile = TileStore(folder_at(HERE / "tiles-1")), Window(0, 0, 2, 3)
    outcome = store.find(tile)
    assert (outcome.sums, outcome.layers) == ({"seen": [6]}, {"mask": {"long_name": "Mask"}})
    np.testing.assert_array_equal(store.rows(tile, "fine/red", slice(1, 2)), [range(6, 12)])
