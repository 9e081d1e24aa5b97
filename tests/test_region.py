"""A region as one job: cells that meet without a seam, and files that hold them all."""

import json
import threading
from collections import Counter

import numpy as np
import pystac
import pytest
import rasterio
import rustac
from distributed import Client
from scipy import ndimage, optimize

import srstac
from srstac.engine.execute import execute
from srstac.errors import WriteError
from srstac.parallel import Cluster
from srstac.raster.mosaic import BandReader
from srstac.stack.partition import STEPS_PER_SIDE
from testkit.builders import CRS, make_item
from testkit.shifted import MTF, cubic, ground, rms, rotated_items, shoot

SIDE_PX, WEST, NORTH = 100, 500_000, 5_002_000
TRUTH = ground((2 * SIDE_PX, 6 * SIDE_PX))
GAINS = (1, 0.98, 1.01, 1.1, 1.12, 1.08, 1.09)
SHIFTS_PX = ((0, 0), (-0.2, -0.3), (0.1, -0.1), (0.4, 0.3), (0.3, 0.5), (0.5, 0.2), (0.25, 0.4))


def area(first, count):
    west, east = (WEST + 10 * SIDE_PX * n for n in (first, first + count))
    ring = [(west, NORTH), (east, NORTH), (east, NORTH - 1000), (west, NORTH - 1000), (west, NORTH)]
    return f"SRID={CRS[5:]};POLYGON(({','.join(f'{x} {y}' for x, y in ring)}))"


@pytest.fixture(scope="module")
def items(tmp_path_factory):
    """Three tiles in a row. The last four dates, which are brighter, end just inside the second."""
    folder, found = tmp_path_factory.mktemp("tiles"), []
    for day, (gain, shift_px) in enumerate(zip(GAINS, SHIFTS_PX, strict=True)):
        frame = gain * shoot(TRUTH, 2, shift_px)[0]
        if day > 2:
            frame[:, SIDE_PX + 10 :] = np.nan
        for tile, pixels in enumerate(np.hsplit(frame, 3)):
            if np.isfinite(pixels).any():
                corner = WEST + 10 * SIDE_PX * tile, NORTH
                name = f"{day}-{tile}"
                found.append(make_item(folder, name, {"red": pixels}, day=day, corner=corner))
    return found


def run(items, out, first=0, count=3, **more):
    settings = {"bands": "red", "method": "fourier", "mtf": MTF} | more
    return srstac.run(items, out, aoi=area(first, count), **settings)


def read(path, band=1):
    with rasterio.open(path) as file:
        return file.read(band, masked=True).astype(float).filled(np.nan) * file.scales[band - 1]


@pytest.fixture(scope="module")
def region(items, tmp_path_factory):
    out = tmp_path_factory.mktemp("out")
    return out, [read(done.item.assets["red"].href) for done in run(items, out)]


def fit(image, columns):
    """Returns the gain, the shift in input pixels and the errors of columns against the truth."""

    def missed(values):
        moved = values[0] * ndimage.shift(TRUTH[0], 2 * values[1:], mode="nearest")
        return (image - moved)[10:-10, columns].ravel()

    best = optimize.least_squares(missed, [1, 0, 0], diff_step=1e-3)
    return best.x[0], best.x[1:], best.fun.reshape(180, -1)


def test_cells_meet_in_light_and_place_though_one_has_only_a_sliver_of_some_dates(region):
    image, border = np.hstack(region[1]), 2 * SIDE_PX
    left, right = (fit(image, slice(x, x + 12)) for x in (border - 12, border))
    assert abs(left[0] / right[0] - 1) < 0.003
    assert np.abs(left[1] - right[1]).max() < 0.05
    beyond = fit(image, slice(border + 26, border + 38))  # where the sliver has ended
    assert abs(beyond[0] / right[0] - 1) < 0.015


def test_the_border_column_is_as_good_as_any(region):
    errors = fit(np.hstack(region[1]), slice(4 * SIDE_PX - 12, 4 * SIDE_PX + 12))[2]
    assert rms(errors[:, 11:13]) < 1.15 * rms(errors)


@pytest.mark.slow
def test_a_cell_reads_the_ground_around_each_tie_point_once(items, tmp_path, monkeypatch):
    read, centres = BandReader.window, Counter()

    def counted(reader, frames, window):
        centre = window.left + window.width // 2, window.top + window.height // 2
        centres[id(reader), reader.grid.transform @ centre] += 1
        return read(reader, frames, window)

    monkeypatch.setattr(BandReader, "window", counted)
    run(items, tmp_path, count=2)
    on_border = [count for (_, (x, _)), count in centres.items() if x == WEST + 10 * SIDE_PX]
    assert on_border == [1] * 2 * (STEPS_PER_SIDE + 1)


@pytest.mark.slow
def test_a_cell_is_the_same_from_a_run_over_another_area(items, region, tmp_path):
    later = run(items, tmp_path, first=1, count=2)
    assert np.array_equal(read(later[-1].item.assets["red"].href), region[1][-1])


def test_a_collection_comes_as_one_mosaic_and_one_table(region):
    out, cells = region
    (path,) = out.glob("*/collection.json")
    assets = pystac.Collection.from_file(path).assets
    with rasterio.open(assets["mosaic"].get_absolute_href()) as file:
        assert file.bounds == (WEST, NORTH - 1000, WEST + 3000, NORTH)
        assert (file.crs, file.descriptions) == (CRS, ("red",))
        assert np.allclose(file.read(1), np.hstack(cells))
    rows = rustac.read_sync(assets["items"].get_absolute_href())["features"]
    assert [row["properties"]["srstac:method"] for row in rows] == ["fourier"] * 3
    for row in rows:
        item = json.loads((path.parent / row["links"][0]["href"]).read_text())
        assert (row["id"], row["bbox"]) == (item["id"], pytest.approx(item["bbox"]))
        assert (path.parent / row["assets"]["red"]["href"]).is_file()


def test_the_mosaic_shows_items_of_another_zone_in_place(tmp_path):
    truth = ground((128, 128))
    for item in rotated_items(tmp_path, truth, 2, 1):
        srstac.run([item], tmp_path / "out", bands="b0", method="bicubic", every="acquisition")
    (path,) = tmp_path.glob("out/*/mosaic.vrt")
    with rasterio.open(path) as file:
        top, left = file.index(665_002, 6_649_998)
        shown = file.read(1)[top : top + 128, left : left + 128]
    assert np.corrcoef(shown.ravel(), cubic(shoot(truth, 2), 2).ravel())[0, 1] > 0.95
    assert not np.allclose(shown, cubic(shoot(truth, 2), 2), atol=0.005)  # the later date is on top


@pytest.fixture
def client():
    where = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": None,
        "set_as_default": False,
    }
    with Client(n_workers=1, threads_per_worker=3, processes=False, **where) as client:
        yield client


@pytest.mark.slow
def test_a_cluster_makes_cells_at_the_same_time(items, region, tmp_path, client, monkeypatch):
    together = threading.Barrier(3, timeout=60)

    def waiting(*arguments):
        together.wait()
        return execute(*arguments)

    monkeypatch.setattr("srstac.engine.execute.execute", waiting)
    cells = [read(done.item.assets["red"].href) for done in run(items, tmp_path, client=client)]
    assert np.array_equal(cells, region[1])


@pytest.mark.slow
def test_one_failure_stops_the_other_jobs(client):
    def lead(workers, job):
        if not job:
            raise WriteError("full")
        while True:
            workers.run(int)

    with pytest.raises(WriteError):
        list(Cluster(client).share(lead, range(20)))
