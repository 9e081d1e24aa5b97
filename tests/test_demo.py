import re
import shlex
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from srstac.cli import main
from srstac.demo import run_demo
from srstac.errors import SrstacError, UsageError
from srstac.output.reading import find_items
from srstac.schema import Entry
from tests.manual import examples


@pytest.mark.slow
def test_the_tutorial_from_the_demo_on(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = "".join(examples("docs/tutorial.md", "sh demo")).splitlines()
    results = [CliRunner().invoke(main, shlex.split(line)[1:]) for line in lines]
    assert [result.exit_code for result in results] == [0] * len(lines)

    assert float(re.search(r"1 +auto .*?([+-][\d.]+) dB", results[0].stdout)[1]) > 1
    assert results[0].stdout.rstrip().endswith(str(tmp_path / "demo/report.html"))
    assert "Copernicus" in (tmp_path / "demo/report.html").read_text()
    assert (tmp_path / "demo/before-after.png").exists()
    (chosen,) = (x for x in find_items("demo") if x.properties["srstac:method_reason"])
    assert chosen.datetime is None  # the sample is dated only by a period
    assert chosen.properties["proj:transform"][0] == 2.5
    assert len(list(tmp_path.glob("sharp/*/visual.tif"))) == 1
    assert (tmp_path / "sharp.tif").exists()


def test_the_demo_needs_a_local_folder(server):
    with pytest.raises(UsageError, match="local folder"):
        run_demo(f"{server.url}/demo")


def test_the_demo_fails_with_its_first_method(tmp_path, monkeypatch):
    failed = Entry(label="auto", method="auto", error="It ran out of memory.")
    monkeypatch.setattr("srstac.demo.compare", lambda *_, **__: SimpleNamespace(entries=[failed]))
    with pytest.raises(SrstacError, match="ran out of memory"):
        run_demo(tmp_path)
