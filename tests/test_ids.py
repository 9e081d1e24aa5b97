"""What an item's id and a collection's name follow from, and when an item counts as finished."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

import srstac
from srstac.catalog.sensors import lattices_for
from srstac.cli import main
from srstac.engine.ids import job_digest
from srstac.engine.settings import Settings
from srstac.errors import UsageError
from srstac.output.reading import find_items
from srstac.plugin.profiles import CATALOGS
from testkit.builders import make_item, reflectance, write_catalog
from tests.methods import Enlarge, Sampling, install_method

SAMPLE = CATALOGS / "sample" / "catalog.json"
OWN_LATTICE = """
[sensors.sentinel-2]
match = [{ platform = "sentinel-2a" }]
bands.red = { mtf = 0.233, mtf_source = "published" }

[sensors.sentinel-2.lattice]
kernel = "cubic-spline"
across_track_cycles_per_px = { y = [0.14, %s], x = [0.89, 1.01] }
along_track_cycles_per_px = { y = [0.88, 0.97], x = [-0.34, -0.13] }
"""


@pytest.mark.parametrize("raw_samples", [True, False])
def test_only_a_method_that_asks_for_nothing_new_keeps_its_released_id(raw_samples):
    stack = srstac.load(srstac.search(SAMPLE), "swir16")
    plain, learned = (
        Settings(method=method, raw_samples=raw_samples).job(stack)
        for method in ("bicubic", "magigan")
    )
    assert (job_digest(plain), plain.raw_samples) == ("87f0440648b2", False)
    assert job_digest(learned) != "7ecf09eeb3a2"


def test_its_series_keeps_its_released_names(tmp_path):
    options = {"bands": "swir16", "method": "bicubic", "every": "month"}
    items = list(srstac.search(SAMPLE))
    (done,) = srstac.run(items, tmp_path, **options)
    (unmoved,) = srstac.run(items, tmp_path / "own", **options, align=False)
    assert unmoved.item.id == "bicubic-x2-20150623-20160610-87f0440648b2" != done.item.id
    collection = json.loads((tmp_path / "bicubic-x2-month-7344397d/collection.json").read_text())
    assert collection["links"][-1]["srstac:subject"] == "83f5c88d3b57"
    for switch in ("raw_samples", "helper_bands"):
        assert srstac.run(items, tmp_path, **options, **{switch: False})[0].seconds is None


def test_each_switch_gives_a_method_that_asks_its_own_collection(tmp_path, monkeypatch):
    install_method(monkeypatch, Sampling)
    catalog = write_catalog(tmp_path, [{"red": reflectance()}])
    (tmp_path / "job.yaml").write_text("raw_samples: false\nhelper_bands: false")

    def collection(*flags):
        command = f"run {catalog} --method sampling --every month --json --out {tmp_path}/out"
        result = CliRunner().invoke(main, [*command.split(), *flags])
        return json.loads(result.stdout)["features"][0]["collection"]

    names = [collection(), collection("--no-helper-bands"), collection("--no-raw-samples")]
    assert len(set(names)) == 3
    assert collection("--job", str(tmp_path / "job.yaml")) == names[2]


def test_a_lattice_profile_counts_only_where_it_is_used(tmp_path, profile):
    stack = srstac.load(make_item(tmp_path, "a", {"red": reflectance()}))

    def digests():
        return [
            job_digest(Settings(method=Sampling(), raw_samples=x).job(stack)) for x in (True, False)
        ]

    used, unused = digests()
    profile(OWN_LATTICE % 0.4)
    assert used != unused
    assert digests()[0] != used
    assert digests()[1] == unused


def test_a_frame_is_searched_for_its_own_lattice_or_for_all(tmp_path):
    def kernels(platform):
        item = make_item(tmp_path, "a", {"red": reflectance()}, properties={"platform": platform})
        sensor = srstac.load(item).sr.metadata.frames["a"].sensor
        return sensor, [lattice.kernel for lattice in lattices_for(sensor)]

    assert kernels("landsat-9") == ("landsat-oli", ["cubic-convolution"])
    assert kernels("proba-v") == ("proba-v", [])
    assert kernels("balloon") == (None, ["cubic-spline", "cubic-convolution"])
    assert lattices_for("sentinel-2")[0].along == ((0.88, 0.97), (-0.34, -0.13))


def test_a_range_that_runs_backwards_is_refused(profile):
    profile(OWN_LATTICE % 0.1)
    with pytest.raises(UsageError, match=r"lattice.across_track_cycles_per_px.*lowest, highest"):
        lattices_for(None)


class Revised(Enlarge):
    revision = 1


@pytest.mark.parametrize("every", [None, "month"])
@pytest.mark.parametrize("has_outage", [False, True])
def test_an_item_of_an_earlier_revision_is_made_again_and_gives_way(
    server, tmp_path, every, has_outage
):
    for day in range(2):
        item = make_item(tmp_path, f"d{day}", {"red": reflectance()}, day=day)
        server.items.append(server.publish(item))

    def run(method):
        return srstac.run(f"{server.url}/api", tmp_path / "out", method=method, every=every)[0]

    old = run(Enlarge())
    server.fault = lambda request: has_outage and request.path.startswith("/d1/") and 503
    new = run(Revised())
    assert new.seconds is not None
    assert new.item.collection_id == old.item.collection_id
    assert [item.id for item in find_items(tmp_path / "out")] == [new.item.id]

    server.fault = lambda request: request.path.startswith("/d1/") and 503
    again = run(Revised())
    assert (again.item.id, again.seconds) == (new.item.id, None)


def test_settings_and_edits_keep_their_released_digests(tmp_path):
    items = list(srstac.search(SAMPLE))
    options = {"bands": "swir16", "method": "bicubic", "sharpness": 1.2, "compress": "deflate"}
    (done,) = srstac.run(items, tmp_path, **options)
    assert done.item.id.endswith("-36355a682b6a")
    catalog = json.loads((tmp_path / "catalog.json").read_text())
    assert catalog["links"][-1]["srstac:subject"] == "1bb71401c975"

    result = srstac.super_resolve(srstac.load(items, "swir16"), "bicubic")[["swir16"]]
    result["swir16"] = result.swir16.copy(data=np.zeros(result.swir16.shape, "float32"))
    assert srstac.write(result, tmp_path, compress="deflate").id.endswith("-f64ea5d1f804")
