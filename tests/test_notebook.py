"""Stacks and results as xarray objects: lazy, edited, joined, and handed to other libraries."""

import json
import sys

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401 (it registers `.rio`)
import xarray as xr
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st

import srstac
from srstac.plugin import Needs
from srstac.stack.results import checksum
from srstac.windows import Window, tiles_of
from testkit.builders import CORNER, make_item, write_catalog
from testkit.shifted import frames_of, ground
from tests.methods import Mean

FRAMES = frames_of(ground((92, 124), bands=2), 2)[:4]
TILES = 3 * 4


class Counted(Mean):
    needs = Needs(halo_px=8, tile_px=16)

    def __init__(self):
        super().__init__()
        self.origins = []

    def reconstruct(self, tile, state):
        self.origins.append(tile.origin)
        return super().reconstruct(tile, state)


@pytest.fixture(scope="module")
def items(tmp_path_factory):
    frames = [{"red": red, "swir16": (other[::2, ::2], 20)} for red, other in FRAMES]
    return srstac.search(write_catalog(tmp_path_factory.mktemp("in"), frames))


@pytest.fixture(scope="module")
def stack(items):
    return srstac.load(items, ["red", "swir16"])


@pytest.fixture(scope="module")
def result(stack):
    return srstac.super_resolve(stack, Counted())


def test_a_chunked_stack_is_the_same_stack(items, stack, result):
    chunked = srstac.load(items, ["red", "swir16"], chunks={"x": 20})
    assert chunked["red"].chunks == ((1,) * 4, (46,), (20, 20, 20, 2))
    assert chunked["swir16"].chunks[2] == (20, 11)
    assert chunked.identical(stack)
    assert srstac.super_resolve(chunked, Counted()).identical(result)
    with pytest.raises(srstac.UsageError, match="no dimension 'row'"):
        srstac.load(items, chunks={"row": 5})


def test_a_lazy_result_computes_the_tiles_that_are_looked_at_once(stack):
    method = Counted()
    lazy = srstac.super_resolve(stack[["red"]], method, lazy=True)
    assert (method.origins, json.loads(lazy.attrs["srstac"])["quality"]) == ([], None)
    lazy.isel(y=slice(32), x=slice(30, 40)).compute()
    assert sorted(method.origins) == [(-8, -8), (-8, 8)]
    lazy["red"][:32, :64].compute()
    assert len(method.origins) == 2
    assert lazy.copy(deep=True).sr.record.quality.held_out
    assert len(method.origins) == TILES + 1


def test_a_lazy_result_is_the_eager_one_and_writes_the_same_item(stack, result, tmp_path):
    lazy = srstac.super_resolve(stack, Counted(), lazy=True)
    assert lazy.sr.record == result.sr.record
    xr.testing.assert_allclose(lazy, result.drop_vars("twice"), atol=1e-6)
    assert lazy.sr.write(tmp_path / "lazy").id == result.sr.write(tmp_path / "eager").id


def test_the_users_own_client_does_the_work_and_stays_open(items, stack, tmp_path):
    local = {
        "processes": False,
        "n_workers": 2,
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
    }
    expected = srstac.super_resolve(stack, "bicubic", tile_size=16)
    with Client(host="127.0.0.1", **local) as client:
        lazy = srstac.super_resolve(stack, "bicubic", tile_size=16, lazy=True)
        assert client.compute(lazy["red"]).result().equals(expected["red"])
        assert lazy.sr.record == expected.sr.record
        (done,) = srstac.run(items, tmp_path, bands="red", method="bicubic", client=client)
        assert client.status == "running"
    np.testing.assert_allclose(srstac.open(done.item)["red"], expected["red"], atol=1e-4)


@pytest.mark.parametrize(
    "edit",
    [
        lambda x: x.assign(red=x["red"].copy(data=x["red"].values[::-1])),
        lambda x: x.assign(red=x["red"].where(x["x"] != x["x"][5])),
        lambda x: x.assign(index=x["red"] / x["swir16"]),
        lambda x: x.isel(x=slice(100)),
    ],
)
def test_an_edited_result_says_so(result, edit, tmp_path):
    item = srstac.write(result, tmp_path)
    for unedited in (result, srstac.open(item), srstac.open(item, chunks={})):
        assert unedited.sr.record.warnings == item.properties["srstac:warnings"]
        assert not any("edited" in text for text in unedited.sr.record.warnings)
        edited = edit(unedited)
        assert {finding.value for finding in edited.sr.findings} == {"outdated"}
        assert edited.sr.record.edited_bands
        assert "were edited" in edited.sr.write(tmp_path).properties["srstac:warnings"][-1]


@given(
    st.integers(1, 20), st.integers(0, 10), st.integers(0, 16), st.sampled_from([0, 0.5, np.nan])
)
def test_checksums_add_up_over_any_tiles_and_notice_one_pixel(size, row, col, value):
    values = np.random.default_rng(0).random((11, 17), "f4") + 1
    values[:4] = np.nan
    whole = checksum(values, Window(0, 0, 11, 17), "reflectance")
    parts = [checksum(values[t.slices()], t, "reflectance") for t in tiles_of((11, 17), size)]
    assert np.sum(parts, dtype="u8") == whole
    is_same = np.isnan(value) and row < 4
    values[row, col] = value
    assert (checksum(values, Window(0, 0, 11, 17), "reflectance") == whole) == is_same


def test_frames_keep_their_sources_when_stacks_are_joined_and_cut(items):
    joined = xr.concat([srstac.load(items[k : k + 2], "red") for k in (0, 2)], "time")
    for part, kept in [(joined.isel(time=[3, 0]), [3, 0]), (joined.sel(time=joined.time[2]), [2])]:
        frames = srstac.super_resolve(part, "fourier").sr.record.frames
        assert [frame.hrefs for frame in frames] == [[items[k].self_href] for k in kept]


def test_stacks_of_other_bands_still_merge(items):
    merged = xr.merge([srstac.load(items, name) for name in ("red", "B04")], compat="equals")
    assert list(merged) == ["red", "B04"]


def test_results_tell_rioxarray_and_odc_where_they_lie(stack, result, tmp_path):
    lazy = srstac.super_resolve(stack, "bicubic", lazy=True)
    opened = srstac.open(result.sr.write(tmp_path))
    for data in (result, lazy, opened):
        assert data.odc.geobox.transform[:6] == (5, 0, CORNER[0], 0, -5, CORNER[1])
        for part in (data["red"] * 2, data[["red", "swir16"]]):
            part.rio.to_raster(tmp_path / "copy.tif")
            with rasterio.open(tmp_path / "copy.tif") as file:
                assert (file.transform, file.crs) == (data.odc.geobox.transform, data.odc.crs)


def test_the_plot_shows_the_input_beside_the_result(result, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    inverted = result.assign(red=0.4 - result["red"])
    before, after = (
        panel.images[0].get_array()[..., 0].ravel() for panel in inverted.sr.plot().axes
    )
    assert np.corrcoef(before, after)[0, 1] < -0.8


def test_a_result_without_its_input_is_evaluated_but_not_plotted(result):
    bare = result[["red"]]
    assert result.sr.evaluate().appearance
    assert bare.sr.evaluate().appearance is None
    with pytest.raises(srstac.UsageError, match="Only a whole result"):
        bare.sr.plot()


def test_a_plot_without_matplotlib_names_the_extra(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(srstac.UsageError, match=r"srstac\[plot\]"):
        result.sr.plot()


def test_a_series_opens_as_one_cube_on_the_union_of_its_grids(tmp_path):
    moved = np.add(CORNER, (100, -50))
    items = [
        make_item(tmp_path, "june", {"red": FRAMES[0, 0]}),
        make_item(tmp_path, "july", {"red": FRAMES[1, 0]}, day=40, corner=moved),
    ]
    june, july = srstac.run(items, tmp_path / "out", method="bicubic", every="month", align=False)
    cube = srstac.open_series(tmp_path / "out")
    assert (cube["red"].shape, cube["support"].dtype) == ((2, 102, 144), np.uint8)
    assert cube["red"].chunks
    assert list(cube["id"].values) == [june.item.id, july.item.id]
    np.testing.assert_array_equal(cube["red"][1], srstac.open(july.item)["red"])
    assert np.isnan(cube["red"][1, :10]).all()
    for item in items:  # each on its own grid
        (apart,) = srstac.run(item, tmp_path / "apart", method="bicubic", every="month")
    joined = srstac.open_series(tmp_path / "apart")["red"]
    np.testing.assert_array_equal(joined[1, 10:, 20:], srstac.open(apart.item)["red"])
    with pytest.raises(srstac.UsageError, match="holds 2 results"):
        srstac.open(tmp_path / "out")
    srstac.run(items, tmp_path / "out", method="bicubic", scale=3, every="month")
    with pytest.raises(srstac.UsageError, match="not one series"):
        srstac.open_series(tmp_path / "out")


@pytest.mark.parametrize(
    ("method", "options", "unused"),
    [
        ("rbf", {"algorithm": "ibp", "strength": 2, "iterations": 2}, ["strength"]),
        ("rbf", {"preset": "paper", "algorithm": "idw"}, []),
        ("fourier", {"unsolved": "nearest"}, ["unsolved"]),
        ("abtv", {"prior": "tv", "radius": 2, "step": 0.5, "iterations": 1}, ["radius", "step"]),
        (
            "magigan",
            {"refine": False, "fuse": False, "realism": 1, "seeds": False},
            ["realism", "seeds"],
        ),
    ],
)
def test_an_option_without_effect_is_warned_of(stack, method, options, unused):
    warnings = srstac.super_resolve(stack[["red"]], method, options=options).sr.record.warnings
    assert [text.split()[2] for text in warnings if "has no effect" in text] == unused
