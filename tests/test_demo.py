import re

import pytest
from click.testing import CliRunner

from srstac.cli import main
from srstac.output.reading import find_items


@pytest.mark.slow
def test_the_demo_gains_over_bicubic_labels_what_is_simulated_and_names_its_report(tmp_path):
    result = CliRunner().invoke(main, ["demo", "--out", str(tmp_path)])
    assert float(re.search(r"abtv +([+-][\d.]+) dB", result.stdout)[1]) > 4.5
    real, simulated, *_ = find_items(tmp_path)
    assert "simulated" in simulated.properties["title"]
    assert "simulated" in simulated.properties["srstac:warnings"][0]
    assert real.datetime is None  # the sample is dated only by a period
    assert real.properties["end_datetime"].startswith("2016-06-10")
    assert real.properties["proj:transform"][0] == 5
    assert (tmp_path / "before-after.png").exists()
    assert result.stdout.rstrip().endswith(str(tmp_path / "report.html"))
    assert "Copernicus" in (tmp_path / "report.html").read_text()
