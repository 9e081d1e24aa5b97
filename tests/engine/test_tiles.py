from functools import lru_cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from srstac.engine.groups import regions
from srstac.engine.store import StoredImage, TileResult, TileStore
from srstac.errors import ReadError
from srstac.stack.lazy import lazy_planes
from srstac.windows import Tiling, Window

shapes = st.tuples(st.integers(1, 700), st.integers(1, 700))


@given(shapes, st.integers(16, 300))
def test_tiles_of_one_shape_cover_each_pixel_once(shape, size):
    covered, tiles = np.zeros(shape, int), Tiling.of(shape, size).by_neighbourhood()
    for tile in tiles:
        assert covered[tile.slices()].size
        covered[tile.slices()] += 1
    assert (covered == 1).all()
    assert len({tile.shape for tile in tiles}) == 1
    assert max(tiles[0].shape) <= size


@pytest.mark.parametrize("tile_px", [168, 256])
@pytest.mark.parametrize(("block_px", "reach_px"), [(1024, 640), (512, 640), (336, 336)])
def test_a_whole_sentinel_2_tile_makes_most_blocks_once(tile_px, block_px, reach_px):
    scene = Window(0, 0, 10_980, 10_980)
    blocks = Tiling(scene.shape, (block_px, block_px))
    room = blocks.working_pixels(reach_px, scene.shape) // block_px**2
    make = lru_cache(room)(lambda block: None)
    for tile in Tiling.of(scene.shape, tile_px).by_neighbourhood():
        for block in blocks.touching(tile.grown(16).overlap(scene)):
            make(block)
    assert room < len(list(blocks)) / 10
    assert make.cache_info().misses < 1.5 * len(list(blocks))


@given(st.tuples(st.integers(1, 12_000), st.integers(1, 12_000)))
def test_sample_windows_are_few_small_and_inside(shape):
    windows = [region[0] for region in regions(shape)]
    assert 1 <= len(windows) <= 25
    assert all(w.overlap(Window(0, 0, *shape)) == w and max(w.shape) <= 192 for w in windows)


def picks(size):
    return st.integers(0, size - 1) | st.slices(size).filter(lambda s: range(size)[s])


@given(picks(37), picks(50))
def test_stored_tiles_read_as_one_array(rows, cols):
    whole, store = np.arange(48 * 64, dtype="float32").reshape(48, 64), TileStore.temporary(None)
    tiling = Tiling((19, 25), (8, 16))
    for tile in tiling:
        store.save(tile, TileResult(images={"band": whole[tile.scaled(2).slices()]}))
    stored = lazy_planes(("y", "x"), [StoredImage(store, "band", tiling, 2)], (37, 50), "f4")
    np.testing.assert_array_equal(stored[rows, cols], whole[:37, :50][rows, cols])


@given(st.integers(0, 10**6), st.booleans())
def test_a_damaged_tile_is_never_taken_for_a_finished_one(place, is_cut):
    store, tile = TileStore.temporary(None), Window(0, 0, 8, 8)
    store.save(tile, TileResult({"seen": np.array(3.0)}, images={"band": np.ones((16, 16), "f4")}))
    assert store.find(tile).sums == {"seen": 3}
    (path,) = store.folder.path.iterdir()
    content = path.read_bytes()
    place %= len(content)
    path.write_bytes(content[:place] + bytes(0 if is_cut else len(content) - place))
    assert store.find(tile) is None or path.read_bytes() == content


def test_a_tile_with_a_long_header_is_read_and_one_that_has_gone_is_named():
    store, tile = TileStore.temporary(None), Window(0, 0, 2, 2)
    images = {f"frame-{n}": np.full((2, 2), n, "f4") for n in range(400)}
    store.save(tile, TileResult(images=images))
    assert store.rows(tile, "frame-399", slice(1, 2)).tolist() == [[399, 399]]
    assert np.isnan(StoredImage(store, "other", Tiling((2, 2), (2, 2)), 1)(tile)).all()
    with pytest.raises(ReadError, match="has gone"):
        store.rows(tile.moved(2, 0), "frame-0", slice(0, 1))
