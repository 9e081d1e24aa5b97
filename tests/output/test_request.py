"""What an item records of its run, and the command that is made of that."""

import inspect
import json
import subprocess
from datetime import date

import numpy as np
import pytest
import shapely
from click.testing import CliRunner

import srstac
from srstac.cli import main
from srstac.engine.settings import FileFormat, Settings
from srstac.output.reading import read_record
from srstac.output.request import (
    DEFAULTS,
    Request,
    command_of,
    rebuilt_request,
    recorded_request,
    request_of,
)
from srstac.source import Selection, Source
from testkit.builders import save_catalog
from tests.pages import seasons


def words_of(command):
    """What a real shell would pass to srstac."""
    script = f"srstac() {{ printf '%s\\0' \"$@\"; }}\n{command}"
    done = subprocess.run(["sh", "-c", script], capture_output=True, text=True, check=True)
    return done.stdout.split("\0")[:-1]


def ids_made_by(request, out):
    done = CliRunner().invoke(main, [*words_of(command_of(request, str(out))), "--json"])
    assert done.exit_code == 0, done.stderr
    return [item["id"] for item in json.loads(done.stdout)["features"]]


def test_every_argument_that_shapes_a_result_is_recorded():
    parameters = inspect.signature(srstac.run).parameters
    elsewhere = {"source", "selection", "access", "point", "size"}
    without_effect = {"out", "device", "workers", "client", "overwrite", "dry_run"}
    assert {*parameters, *Selection.__annotations__} - DEFAULTS.keys() == elsewhere | without_effect
    for name in parameters.keys() & DEFAULTS.keys():
        assert parameters[name].default in (DEFAULTS[name], ())


def test_the_command_makes_the_same_items_from_another_folder(tmp_path, monkeypatch):
    folder = tmp_path / "it's $HOME"
    folder.mkdir()
    items = seasons(folder)
    save_catalog(folder, items)
    selection = {
        "aoi": shapely.box(*items[0].bbox), "datetime": (date(2024, 7, 1), None), "mask": False,
        "bands": ["red", "sr=nir / red"], "radiometry": {"red": (0.5, -0.01)},
    }  # fmt: skip
    settings = {"method": "fourier", "scale": 3, "options": {"strength": 2}, "align": False}
    monkeypatch.chdir(tmp_path)
    done = srstac.run(folder.name, "out", every="month", keep_dtype=True, **selection, **settings)
    stored = FileFormat(keep_dtype=True)
    request = request_of(
        Source(folder.name, selection), Settings(**settings, file_format=stored), "month"
    )
    monkeypatch.chdir(folder)
    assert len(done) == 2
    assert ids_made_by(request, tmp_path / "again") == [each.item.id for each in done]


def test_a_command_is_concluded_for_an_item_that_records_none(tmp_path):
    source = save_catalog(tmp_path, seasons(tmp_path, 1))
    (done,) = srstac.run(source, tmp_path / "out", method="fourier", bands="red,sr=nir/red")
    request = rebuilt_request(done.item, read_record(done.item), ["red", "sr"])
    ids_made_by(request, tmp_path / "again")
    again = srstac.open(tmp_path / "again")
    np.testing.assert_allclose(again["sr"], srstac.open(done.item)["sr"].reindex_like(again), 0.01)


def test_items_of_an_api_lead_back_to_it(tmp_path):
    items = seasons(tmp_path, 2)
    for item in items:
        item.set_self_href(f"http://127.0.0.1/v1/collections/s2/items/{item.id}?token=hush")
    assert words_of(command_of(request_of(Source(items, {}), Settings()), "again"))[1:6] == [
        "http://127.0.0.1/v1", "--collection", "s2", "--ids", "month-0,month-1",
    ]  # fmt: skip


def test_no_secret_is_recorded_and_what_is_lacking_is_named():
    access = srstac.Access({"Authorization": "Bearer hush"})
    imagery = Source("http://me:hush@127.0.0.1/catalog.json?key=hush", {"access": access})
    settings = Settings()
    options = {"api_key": "hush", "weights": "http://127.0.0.1/w?sig=hush"}
    object.__setattr__(settings, "options", options)  # as a plugin might have them
    request = request_of(imagery, settings)
    assert "hush" not in request.model_dump_json()
    assert request.source == ["http://127.0.0.1/catalog.json"]
    assert request.arguments["options"] == {"weights": "http://127.0.0.1/w"}
    assert all(x in str(request.lacks) for x in ("Authorization", "api_key", "password"))


@pytest.mark.parametrize("text", ["$(echo in)", "`echo in`", "'; echo in; '", "a b *", "\\"])
def test_text_from_an_item_stays_one_word(text):
    request = Request(source=[text], arguments={"reference": text, "overwrite": True})
    assert words_of(command_of(request, "o")) == ["run", text, "--reference", text, "--out", "o"]


def test_an_item_can_neither_add_a_flag_nor_steer_the_terminal():
    request = Request(source=["--overwrite"], arguments={"ids": ["\x1b[201~\x03\necho in"]})
    command = command_of(request, "o")
    assert command.isprintable()
    assert "--overwrite" not in words_of(command)


@pytest.mark.parametrize(("out", "every"), [("o", None), ("o.tif", None), ("o.zarr", "month")])
def test_a_run_records_what_makes_its_items_again(tmp_path, out, every):
    source = save_catalog(tmp_path, seasons(tmp_path, 2))
    done = srstac.run(source, tmp_path / out, method="bicubic", bands="red", every=every)
    again = ids_made_by(recorded_request(done[0].item), tmp_path / f"again-{out}")
    assert again == [each.item.id for each in done]
