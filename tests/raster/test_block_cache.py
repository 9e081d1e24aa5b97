"""Windows of files in every layout, local and remote, against GDAL's own reading."""

import struct
import uuid
from itertools import accumulate

import numpy as np
import pytest
import rasterio
from hypothesis import given, settings
from hypothesis import strategies as st

import srstac
from srstac import ReadError
from srstac.io.access import Access, Location
from srstac.raster import block_cache as blocks
from srstac.raster.decoding import check_not_truncated
from srstac.raster.file import Raster
from srstac.raster.jpeg2000 import Codestream
from srstac.raster.layers import Plane
from srstac.raster.spill import Spill
from srstac.windows import Window
from testkit.builders import CLEAR, bbox_of, make_item, write_raster

VALUES = np.random.default_rng(0).integers(1, 256, (3, 700, 900), "uint8")
LOSSLESS = {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100, "ycc": False}
TILED = {"tiled": True, "blockxsize": 128, "blockysize": 64}
LAYOUTS = {
    "cog.tif": {"driver": "COG", "blocksize": 256},
    "strips.tif": {},
    "one-strip.tif": {"compress": "deflate", "blockysize": 700},
    "planes.tif": TILED | {"interleave": "band", "compress": "lzw"},
    "big.tif": TILED | {"bigtiff": "yes"},
    "a.png": {"driver": "PNG"},
    "tiles.jp2": LOSSLESS | {"blockxsize": 128, "blockysize": 128},
    "index.jp2": LOSSLESS | {"blockxsize": 256, "blockysize": 256, "tlm": "yes"},
    "parts.jp2": LOSSLESS | {"blockxsize": 256, "blockysize": 256, "tileparts": "resolutions"},
    "one-tile.jp2": LOSSLESS | {"blockxsize": 900, "blockysize": 700},
    "bare.j2k": LOSSLESS | {"blockxsize": 256, "blockysize": 256, "codec": "j2k"},
}


def opened(href, access=None):
    return Raster.open(Location(str(href), access or Access()), uuid.uuid4().hex, {})


@pytest.mark.parametrize("is_remote", [False, True])
@pytest.mark.parametrize("name", LAYOUTS)
def test_any_window_of_any_layout(server, tmp_path, name, is_remote):
    write_raster(tmp_path / name, VALUES, **LAYOUTS[name])
    folder = server.url if is_remote else tmp_path
    raster = opened(f"{folder}/{name}")
    rng = np.random.default_rng(0)
    focus = Window(300, 200, 150, 400)  # reads stray beyond it
    for index in (2, 3, 1, 2, 3):
        rows, cols = (
            slice(*np.sort(rng.choice(n + 1, 2, replace=False)).tolist()) for n in (700, 900)
        )
        stored, _ = Plane(raster, index).within(focus).read(rows, cols)
        np.testing.assert_array_equal(stored, VALUES[index - 1, rows, cols])
    assert server.sent.total() <= (tmp_path / name).stat().st_size


def test_a_remote_files_own_mask(server, tmp_path):
    with rasterio.open(write_raster(tmp_path / "a.tif", VALUES, **TILED), "r+") as file:
        file.write_mask(VALUES[0] > 99)
    _, hidden = opened(f"{server.url}/a.tif").read(2, slice(100, 600), slice(50, 800))
    np.testing.assert_array_equal(hidden, VALUES[0, 100:600, 50:800] <= 99)


def test_only_the_focus_of_a_block_is_kept(tmp_path):
    write_raster(tmp_path / "a.tif", VALUES[0], driver="COG", blocksize=1024)
    blocks.clear_cache()
    Plane(opened(tmp_path / "a.tif"), 1).within(Window(5, 5, 20, 30)).read(slice(5, 9), slice(5, 9))
    assert blocks._cache.size_bytes == 20 * 30


@pytest.mark.parametrize("name", ["strips.tif", "tiles.jp2", "parts.jp2", "a.png"])
def test_a_read_that_partly_fails_is_an_error_and_leaves_no_pixels(server, tmp_path, name):
    size = write_raster(tmp_path / name, VALUES, **LAYOUTS[name]).stat().st_size
    raster = opened(f"{server.url}/{name}")
    server.fault = lambda r: int(r.headers["Range"].partition("-")[2]) > 0.8 * size and 403
    with pytest.raises(ReadError, match="HTTP 403"):
        raster.read(1, slice(0, 700), slice(0, 900))
    server.fault = lambda _: None
    np.testing.assert_array_equal(raster.read(1, slice(0, 700), slice(0, 900))[0], VALUES[0])


@pytest.mark.parametrize(("tlm", "max_requests", "max_share"), [("no", 12, 0.4), ("yes", 4, 0.07)])
def test_a_window_of_a_jpeg_2000_tile_takes_few_requests_each_with_its_header(
    server, tmp_path, tlm, max_requests, max_share
):
    values = np.random.default_rng(0).integers(0, 256, (2816, 2816), "uint8")  # 11 × 11 tiles
    values[np.tri(2816, k=-900, dtype=bool)] = 0  # the edge of a swath
    options = LOSSLESS | {"blockxsize": 256, "blockysize": 256, "tlm": tlm}
    size = write_raster(tmp_path / "a.jp2", values, **options).stat().st_size
    server.fault = lambda request: request.headers["X-Key"] != "k" and 401
    raster = opened(f"{server.url}/a.jp2", Access({"X-Key": "k"}, [server.url]))
    window = slice(2000, 2100), slice(2250, 2350)
    np.testing.assert_array_equal(raster.read(1, *window)[0], values[window])
    assert len(server.requests) <= max_requests
    assert server.sent.total() < size * max_share


@given(
    st.lists(st.sampled_from([1, 1, 30, 100, 110, 400]), min_size=11, max_size=11),
    st.integers(0, 9), st.integers(0, 9), st.integers(0, 11),
)  # fmt: skip
def test_tiles_of_any_sizes_are_found_within_the_budget(row_sizes, row, col, empty_columns):
    sizes = [1 if x < empty_columns else size for size in row_sizes for x in range(11)]
    starts = (struct.pack(">HHHIBB", 0xFF90, 10, n, 12 + 50 * x, 0, 1) for n, x in enumerate(sizes))
    tiles = [start + bytes(50 * size) for start, size in zip(starts, sizes, strict=True)]
    header = struct.pack(">4H6I", 0xFF4F, 0xFF51, 28, 0, 1100, 1100, 0, 0, 100, 100)
    data, requests = b"".join([header, *tiles, b"\xff\xd9"]), []
    fetched = np.arange(len(data)) < 100

    def read(start, stop):
        requests.append(np.count_nonzero(np.diff(~fetched[start:stop] * 1, prepend=0) > 0))
        fetched[start:stop] = True
        return data[start:stop]

    stream = Codestream.of(read, len(data))
    for each in (row, row + 1):
        first = 11 * each + col
        assert stream.tiles(read, each, [col, col + 1]) == tiles[first] + tiles[first + 1]
    starts = list(accumulate(map(len, tiles), initial=len(header)))
    assert all(starts[tile] == start for tile, start in stream.starts.items())
    assert 1 + sum(requests) <= 12


@settings(max_examples=60)
@given(st.lists(st.tuples(st.integers(0, 5), st.integers(1, 9), st.booleans()), max_size=30))
def test_spilt_pixels_come_back_as_they_were_or_not_at_all(steps):
    rng = np.random.default_rng(0)
    kept = {}
    spill = Spill()
    spill.limit_bytes = 150
    for key, height, grows in steps:
        if grows:
            spill.limit_bytes += 20
        kept[key] = rng.integers(1000, size=(height, 5), dtype="uint16")
        spill.put(key, Window(7, 3, height, 5), kept[key])
        for other, values in kept.items():
            found = spill.get(other, Window(6 + len(values), 4, 1, 3))
            assert found is not None or other != key
            assert found is None or found.tolist() == values[-1:, 1:4].tolist()
        assert spill.get(key, Window(6, 3, 2, 5)) is None


def test_blocks_that_do_not_fit_into_memory_are_decoded_only_once(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "LEAST_BYTES", 1)
    monkeypatch.setattr(blocks, "MOST_BYTES", 1)
    frames = np.random.default_rng(0).uniform(0.1, 0.3, (3, 40, 40))
    items = [make_item(tmp_path, f"{day}", {"red": x}, day=day) for day, x in enumerate(frames)]
    red = srstac.load(items, "red")["red"]
    first = red[:, :30].values
    monkeypatch.delattr(blocks.Blocks, "_decode")
    assert np.array_equal(red[:, 10:].values[:, :20], first[:, 10:])


def test_choosing_frames_keeps_only_the_areas_part_of_a_masks_block(tmp_path):
    item = make_item(tmp_path, "a", {"red": VALUES[0], "scl": VALUES[1]})
    write_raster(item.assets["scl"].href, 0 * VALUES[1] + CLEAR, driver="COG", blocksize=1024)
    srstac.load([item], "red", bbox=bbox_of(300, 300, 40, 40))
    masks = [part for key, (part, _) in blocks._cache.parts.items() if "scl" in key[1]]
    assert [max(part.shape) < 64 for part in masks] == [True]


def test_blocks_that_only_just_fit_into_memory_have_the_disk_to_spare():
    blocks.clear_cache()
    blocks.grow_cache(blocks.MOST_BYTES - 1)
    assert blocks._cache.spill.limit_bytes > blocks.MOST_BYTES
    blocks.clear_cache()


@pytest.mark.parametrize(("name", "share"), [("index.jp2", 1 / 12), ("a.png", 1)])
def test_the_download_of_a_focus_is_estimated(server, tmp_path, name, share):
    size = write_raster(tmp_path / name, VALUES, **LAYOUTS[name]).stat().st_size
    plane = Plane(opened(f"{server.url}/{name}"), 1).within(Window(0, 0, 10, 10))
    assert plane.raster.blocks.download_bytes(1) == round(share * size)


def test_a_geotiff_that_was_cut_short_is_noticed(tmp_path):
    path = write_raster(tmp_path / "a.tif", VALUES, **LAYOUTS["cog.tif"])
    check_not_truncated(path)
    path.write_bytes(path.read_bytes()[:-2])
    with pytest.raises(OSError, match="cut short"):
        check_not_truncated(path)


def codestream_of(numbers):
    """Returns a bare codestream of four tiles in a row, which come in this order."""
    header = struct.pack(">4H6I", 0xFF4F, 0xFF51, 28, 0, 400, 100, 0, 0, 100, 100)
    tiles = (struct.pack(">HHHIBB", 0xFF90, 10, n, 62, 0, 1) + bytes(50) for n in numbers)
    return b"".join([header, *tiles, b"\xff\xd9"])


def reader_of(data):
    return lambda start, stop: data[start:stop]


def test_a_jpeg_2000_box_may_state_its_length_in_64_bits():
    bare = codestream_of(range(4))
    data = struct.pack(">I4sQ", 1, b"jp2c", 16 + len(bare)) + bare
    stream = Codestream.of(reader_of(data), len(data))
    assert stream.tiles(reader_of(data), 0, [3]) == bare[-64:-2]


def test_a_codestream_that_is_cut_or_out_of_order_is_left_to_the_decoder():
    data = codestream_of([0, 2, 1, 3])
    assert Codestream.of(reader_of(data[:20]), 20) is None
    assert Codestream.of(reader_of(data), len(data)).tiles(reader_of(data), 0, [1, 2]) is None
