"""A disk that fills at any moment publishes nothing, and a rerun mends it."""

import json
import subprocess
import sys

import numpy as np
import pytest

from testkit.builders import write_catalog

pytest.importorskip("resource")

# A limit on the size of files holds for a whole process, so this gets its own.
SWEEP = """
import json, logging, resource, sys
from pathlib import Path
import srstac

logging.disable()
def run(out, limit=resource.RLIM_INFINITY):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        (done,) = srstac.run("catalog.json", out, method="bicubic", tile_size=128)
    except srstac.WriteError:
        return None
    return {key: asset.extra_fields["file:checksum"] for key, asset in done.item.assets.items()}

whole = run("whole")
sizes = [path.stat().st_size for path in Path("whole").glob("*/*.tif")]
ends = [max(sizes), *(n * 512 * 512 * 4 + 600 for n in (1, 4))]  # the COG, and its drafts
limits = [100, *sizes[:2], *(end - short for end in ends for short in (1, 5, 3000, 70_000))]
outcomes = []
for limit in sorted(limits):
    cut = run("cut", limit)
    is_published = any(Path("cut").glob("bicubic*/*"))
    if cut == whole:
        outcomes.append("whole")
    elif not (cut or is_published):
        outcomes.append("refused")
    else:
        outcomes.append(limit)
    if cut:
        break
print(json.dumps([outcomes, run("cut") == whole]))
"""


@pytest.mark.slow
def test_a_sweep_of_the_limit(tmp_path):
    noise = np.random.default_rng(0).integers(1, 60_000, (260, 260), "uint16")
    write_catalog(tmp_path, [{"red": noise}], properties={})
    done = subprocess.run([sys.executable, "-c", SWEEP], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr
    outcomes, is_mended = json.loads(done.stdout)
    assert set(outcomes) <= {"whole", "refused"}
    assert outcomes.count("refused") >= 12
    assert is_mended
