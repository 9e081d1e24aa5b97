"""The public functions: their examples, and that the commands do nothing but call them."""

import doctest
import inspect

import click
import numpy as np
import pytest
from click.testing import CliRunner

import srstac
from srstac.accessor import Accessor
from srstac.cli import main
from srstac.plugin.profiles import CATALOGS
from srstac.source import Selection
from testkit.builders import reflectance, write_catalog, write_raster
from testkit.shifted import sky

FUNCTIONS = {n: x for n in dir(srstac) if inspect.isfunction(x := getattr(srstac, n))}
CALLED = {"import": "import_files", "psf": "estimate_psf"}
ONLY_COMMANDS = {"demo", "new-plugin"}
ONLY_PRINTING = {"fail_if_incomplete", "as_json", "job"}
VALUES = {
    "options": "a=1",
    "headers": "A: b",
    "radiometry": "2,1",
    "truth_radiometry": "2,1",
    "dem": __file__,
}


@pytest.mark.usefixtures("stored")
@pytest.mark.parametrize("subject", [*FUNCTIONS.values(), Accessor], ids=lambda x: x.__name__)
@pytest.mark.slow
def test_the_example_in_a_docstring_runs(subject, tmp_path, monkeypatch, server):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {"srstac": srstac, "SAMPLE": CATALOGS / "sample", "API": f"{server.url}/api"}
    names["STARS"] = write_catalog(tmp_path / "stars", [{"red": 0.3 * sky(0.3, 0.002)[0]}])
    test = doctest.DocTestParser().get_doctest(subject.__doc__, names, subject.__name__, None, 0)
    assert test.examples
    assert doctest.DocTestRunner().run(test).failed == 0


class CalledError(BaseException):
    pass


def words_for(param):
    if isinstance(param, click.Argument):
        return ["given"]
    if param.is_flag:
        return (param.secondary_opts or param.opts)[:1]
    choices = getattr(param.type, "choices", ["7"])
    return [param.opts[-1], VALUES.get(param.name, choices[-1])]


@pytest.mark.parametrize("name", sorted(main.commands.keys() - ONLY_COMMANDS))
def test_every_option_of_a_command_reaches_its_function(name, monkeypatch):
    function = FUNCTIONS[CALLED.get(name, name)]

    def record(*arguments, **keywords):
        given = inspect.signature(function).bind(*arguments, **keywords).arguments
        assert given.get("selection", {}).keys() <= Selection.__annotations__.keys()
        raise CalledError(given)

    def call_with(params):
        with pytest.raises(CalledError) as called:
            CliRunner().invoke(
                main, [name, *(w for p in params for w in words_for(p))], catch_exceptions=False
            )
        return called.value.args[0]

    monkeypatch.setattr(srstac, function.__name__, record, raising=False)
    params = [param for param in main.commands[name].params if param.name not in ONLY_PRINTING]
    needed = [param for param in params if param.required or param.name in ("out", "truth")]
    usual = call_with(needed)
    ignored = [p.name for p in params if p not in needed and call_with([*needed, p]) == usual]
    assert ignored == []


@pytest.mark.parametrize(
    ("source", "arguments", "message"),
    [
        ("catalog", {"band": "red"}, "Did you mean 'bands'"),
        ("catalog", {"every": "year"}, "Choose from: month"),
        ("items", {"datetime": "2024"}, "Give datetime to `search`"),
        ("stack", {}, "Give a stack to `super_resolve`"),
        ("stack", {"max_frames": 2}, "Give max_frames to `load`"),
    ],
)
def test_an_argument_that_would_be_ignored_is_refused(source, arguments, message, tmp_path):
    items = srstac.search(CATALOGS / "sample")
    sources = {"catalog": CATALOGS / "sample", "items": items, "stack": srstac.load(items, "red")}
    with pytest.raises(srstac.UsageError, match=message):
        srstac.run(sources[source], tmp_path / "out", **arguments)
    assert not (tmp_path / "out").exists()


def test_a_run_needs_an_output():
    with pytest.raises(srstac.UsageError, match="Give `out`"):
        srstac.run(CATALOGS / "sample")


def test_a_simulation_refuses_what_it_cannot_read_or_write(tmp_path, server):
    image = write_raster(tmp_path / "red.tif", reflectance((64, 64)).astype("float32"))
    with pytest.raises(srstac.UsageError, match="search catalogs"):
        srstac.simulate(image, tmp_path / "out", datetime="2024")
    with pytest.raises(srstac.UsageError, match="local folder"):
        srstac.simulate(image, f"{server.url}/out")
    with pytest.raises(srstac.WriteError, match="Choose another folder"):
        srstac.simulate(image, tmp_path / "red.tif/out")


def test_a_simulation_warns_of_terrain_that_is_hard_to_register(tmp_path, caplog):
    image = write_raster(tmp_path / "red.tif", reflectance((64, 64)).astype("float32"))
    slope_m = np.tile(np.linspace(0, 300, 64, dtype="float32"), (64, 1))
    dem = write_raster(tmp_path / "dem.tif", slope_m)
    srstac.simulate(image, tmp_path / "out", frames=3, dem=dem)
    assert "hard to register" in caplog.text


def test_python_finds_what_the_command_made(tmp_path):
    flags = ["--bands", "swir16", "--method", "rbf", "-o", "refills=2", "--every", "month"]
    CliRunner().invoke(main, ["run", str(CATALOGS / "sample"), *flags, "--out", str(tmp_path)])
    items = srstac.search(CATALOGS / "sample")
    (done,) = srstac.run(
        items, tmp_path, bands=["swir16"], method="rbf", options={"refills": 2}, every="month"
    )
    assert done.seconds is None
