"""Every message that proposes a flag is provoked, and its advice is followed to success.

To cover a new message, add a row to CASES:

    Case("srstac.module:function", "run {frames} --wrong", "its words.*--flag", "--flag 1")

`{frames}` is the value of the fixture of that name, and only inputs need one.
"""

import ast
import re
import shlex
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import pystac
import pytest
import rasterio
from click.testing import CliRunner
from scipy import ndimage

from srstac.cli import main
from srstac.plugin import Model, load_model
from srstac.plugin.model_file import save_model
from srstac_magigan import weights
from testkit.builders import (
    CLEAR,
    CLOUD,
    CORNER,
    SENTINEL2,
    bbox_of,
    make_item,
    save_catalog,
    write_catalog,
    write_raster,
)
from testkit.shifted import ground, shoot

ROOT = Path(__file__).parents[2]
FLAG = re.compile(r"(?<![\w-])(?:--[a-z]+(?:-[a-z]+)*|-[co]\b)")

EXEMPT = {
    "srstac.cli.plugins:new_plugin": "It takes pip. tests/plugin/test_scaffold.py runs the plugin.",
    "srstac.output.batch:_check_workers_see": "It takes workers with a file system of their own.",
    "srstac.output.request:_FLAGS": "It is no message. tests/output/test_request.py runs it.",
    "srstac.output.request:_flags": "The same.",
    "srstac.output.request:command_of": "The same.",
    "srstac.parallel:Cluster._explaining": "It takes workers that are killed for lack of memory.",
    "srstac.gpus:_installed": "The flag is one of nvidia-smi, and in no message.",
    "srstac.gpus:gpus_can_be_shared": "The flags are those of nvidia-smi, and in no message.",
    "srstac.validation.truth:_in_our_flags": "It is no message, but renames the flags in others.",
}


class Case:
    """A message, the command that provokes it, and the ways to follow its advice.

    Args:
        source: The module and the function, or constant, that holds the message.
        command: What follows `srstac`. Several commands are joined by &&, and the last provokes.
        says: A pattern for the message. It spells out the flags that are proposed.
        fixes: Each is flags to add to the last command, or whole commands to run in its place.
        shows: If the advice is to look something up, what is then seen. The message may stay.
    """

    def __init__(self, source, command, says, *fixes, shows=None):
        self.source, self.command, self.says, self.fixes = source, command, says, fixes
        self.shows = shows


PLAN = "--method bicubic --dry-run"
RUN = "--method bicubic --out out"
SCSR = "train scsr {frames} -o atoms=8 -o patches=1000 -o iterations=1"
MAGIGAN = "-o features=4 -o trunk_blocks=0 -o batch=1 -o steps=1 -o adversarial_steps=0 --out model"
PAIRS = "train magigan {wide} -o steps=0 -o batch=1 --out model"
SIMULATE = "--frames 2 --out simulated"
MANY_BANDS = ",".join(f"b{number}" for number in range(33))
NEXT_STEPS = [
    "run simulated/catalog.json --bands red,nir --reference simulated-0 --scale 2 "
    "--out simulated/result",
    "evaluate simulated/result --truth simulated/truth.json",
]
WEST, SOUTH, EAST, NORTH = (round(degrees, 5) for degrees in bbox_of(0, 0, 32, 32))
BOX = f"--bbox={WEST},{SOUTH},{EAST},{NORTH}"

# fmt: off
CASES = [
    # Searching and loading
    Case("srstac.catalog.area:Area.from_bbox",
         "search {frames} --bbox 500100,5199800,500200,5199900",
         "not in degrees.*--aoi", "search {frames} --aoi {projected_area}"),
    Case("srstac.catalog.area:Area.from_bbox", "search {far_east} --bbox 46.9,104.9,47,105.1",
         "swapped.*--bbox=104.9,46.9,105.1,47", "--bbox=104.9,46.9,105.1,47"),
    Case("srstac.catalog.area:bbox_around", "search {frames} --size 100m",
         "needs its middle.*--point", f"--point {WEST},{NORTH}"),
    Case("srstac.catalog.search:_cause", "search {cloudy} --max-cloud 10",
         "cloudier.*one has 60%.*--max-cloud", "--max-cloud 60"),
    Case("srstac.catalog.search:_cause", "search {frames} --datetime 2020",
         "from 2024-06-01 to 2024-06-06.*--datetime", "--datetime 2024-06-01/2024-06-06"),
    Case("srstac.catalog.search:_cause", "search {frames} -c any",
         r"no collection. Leave out.*\(-c\)", "search {frames}"),
    Case("srstac.catalog.search:_search_api", "search {provider}",
         r"Name a collection.*\(-c,.*such as: scenes", "-c scenes"),
    Case("srstac.catalog.stac_api:StacApi._refusal", "search {strict_api}",
         r"refuses the search.*\(-c,", "-c scenes"),
    Case("srstac.stack.frames:FrameSelector._lead",
         f"run {{cloudy}} {PLAN} --datetime 2024-06-01 --max-cloud 70",
         "No frame is usable.*--datetime.*--max-cloud.*--no-mask",
         "--datetime 2024-06", "--max-cloud 100", "--no-mask"),
    Case("srstac.stack.granules:Granule.layer", f"run {{misplaced_mask}} {PLAN}",
         "differ in CRS.*--no-mask", "--no-mask"),
    Case("srstac.stack.granules:Granule._raster", f"run {{unnamed_bands}} {PLAN}",
         "cube.1 to cube.2.*--bands", "--bands cube.1,cube.2"),
    Case("srstac.stack.load:_band_warnings", f"run {{newest_without_nir}} {PLAN}",
         "Leaving out nir.*--bands red,nir", "--bands red,nir"),
    Case("srstac.stack.indices:check_units", f"run {{counts}} {PLAN} --bands savi",
         "takes reflectance.*--radiometry", "--radiometry 0.0001,0"),
    Case("srstac.stack.indices:check_units", f"run {{radar}} {PLAN} --bands rvi --decibels",
         "takes linear power.*--decibels", f"run {{radar}} {PLAN} --bands rvi"),
    Case("srstac.stack.load:load_frames", f"run {{frames}} {RUN} --max-frames 1",
         "Using 1 of 2 items.*--dry-run", "--dry-run", shows="left out why frame-"),

    # Logins
    Case("srstac.io.access:locate", f"run {{billed}} {PLAN}",
         "bills you.*--requester-pays", "--requester-pays"),
    Case("srstac.io.access:Location._login_advice", f"run {{billed_unsaid}} {PLAN}",
         "consent.*--requester-pays", "--requester-pays"),
    Case("srstac.io.access:Location._login_advice", "search {private}/frames/catalog.json",
         r"needs a login.*\(--header, or", "--header 'X-Key: open'"),
    Case("srstac.io.access:Location._login_advice", "publish {result} {private_api}",
         r"needs a login.*\(--header, or", "--header 'X-Key: open'"),
    Case("srstac.io.access:Location._login_advice", f"run {{private_files}} {PLAN}",
         "needs a login.*--header.*--header-host",
         "--header 'X-Key: open' --header-host {private}"),

    # The settings of a run
    Case("srstac.cli.produce:run", "run {frames} --method bicubic", "Missing.*--out", "--out out"),
    Case("srstac.cli.produce:_outline", "run {sample} --bands nir08 --method rbf --dry-run",
         "--no-helper-bands skips", "--no-helper-bands"),
    Case("srstac.api:run", f"run {{frames}} {PLAN} --every month --reference frame-0",
         "not both.*--every or --reference",
         f"run {{frames}} {PLAN} --every month", f"run {{frames}} {PLAN} --reference frame-0"),
    Case("srstac.api:run", f"run {{frames}} {PLAN} --fill-clouds",
         "no clouds of its own.*--every acquisition.*--fill-clouds",
         "--every acquisition", f"run {{frames}} {PLAN}"),
    Case("srstac.api:run", f"run {{frames}} {RUN}.tif --fill-clouds --reference frame-0",
         "no layer.*--out", "--out out"),
    Case("srstac.engine.settings:Settings.job",
         f"run {{two_sizes}} {RUN} --every acquisition --scale 3", "no common grid.*--scale",
         "--scale 2"),
    Case("srstac.parallel:start_workers", f"run {{frames}} {RUN} --workers 1 --scheduler {{api}}",
         "not both.*--workers or --scheduler", f"run {{frames}} {RUN} --workers 1"),
    Case("srstac.engine.settings:Settings.__post_init__", "run {frames} --dry-run -o solver=omp",
         "belong to one method.*--method", "--method scsr"),
    Case("srstac.engine.settings:Settings.__post_init__",
         f"run {{guided}} --method scsr --dry-run --bands red --guide {MANY_BANDS}",
         "guide has 33 bands.*--guide", "--guide pan"),
    Case("srstac.engine.settings:Settings.job",
         "run {guided} --method scsr -o variant=guide --dry-run --bands red,pan --guide pan",
         "its own guide.*--bands",
         "run {guided} --method scsr -o variant=guide --dry-run --bands red --guide pan"),
    Case("srstac.engine.settings:check_fit",
         "run {guided} --method scsr -o variant=guide --dry-run --bands red",
         "needs a guide.*--guide", "--guide pan"),
    Case("srstac.engine.settings:check_fit", f"run {{frames}} {PLAN} --device gpu",
         "CPU only.*--device", "--device auto", "--device cpu"),
    Case("srstac.imaging.device:GPU_ADVICE",
         "run {without_cupy} --method fourier --out out --device gpu",
         "cannot use a GPU.*--device cpu", "--device cpu"),
    Case("srstac.engine.settings:check_band_count", f"run {{too_many_bands}} {PLAN}",
         "has 2 bands.*--bands", "--bands red"),
    Case("srstac.engine.settings:_check_plane_count",
         "run {too_many_planes} --method fourier --dry-run",
         "at most 1 frames.*--max-frames.*--bands", "--max-frames 1", "--bands red"),
    Case("srstac.comparison:method_choices", "compare {frames} --methods rbf,rbf --out out",
         "named twice.*-o rbf:b.KEY",
         "compare {frames} --methods rbf,rbf:b -o rbf:b.preset=paper --out out"),
    Case("srstac.engine.blur:estimate_psf", "psf {frames} --out psf.json",
         "point sources.*`run`.*--mtf", f"run {{frames}} {PLAN} --mtf 0.3"),

    # Outputs
    Case("srstac.io.overlap:refuse_overlap", "run {image} --method bicubic --out {image}",
         "part of the input.*--out", "--out other.tif"),
    Case("srstac.output.batch:run_into_file",
         "run {frames} --method bicubic --every acquisition --out all.tif",
         "a file holds one.*--out", "--out all"),
    Case("srstac.output.batch:run_into_cube", "run {far_apart} --method bicubic --out all.zarr",
         "a cube has one.*--out", "--out all"),
    Case("srstac.output.cube.entry:output_cube",
         "run {frames} --method bicubic --keep-dtype --out a.nc",
         "stores floats.*--out", "--out all"),
    Case("srstac.output.cube.entry:refuse_foreign",
         "run {frames} --method bicubic --out {foreign_cube}",
         "did not write.*--out", "--out other.nc"),
    Case("srstac.output.cube.entry:CubeEntry._fitted",
         "run {frames} --method bicubic --out a.zarr && run {frames} --method rbf --out a.zarr",
         "the method bicubic.*--out", "--out other.zarr"),
    Case("srstac.output.cube.entry:CubeEntry._check_time_is_free",
         "run {frames} --method bicubic --reference frame-0 --out a.zarr && "
         "run {frames} --method bicubic --ids frame-0 --out a.zarr",
         "another result at that time.*--overwrite", "--overwrite"),
    Case("srstac.output.batch:_summary", f"run {{frames}} {RUN} && run {{frames}} {RUN}",
         "Already there.*--overwrite", "--overwrite"),
    Case("srstac.output.single_file:_exists", "run {frames} --method bicubic --out {taken}",
         "exists.*--overwrite", "--overwrite"),
    Case("srstac.series.dates:new_file.check_is_free",
         " && ".join(["fields {result} {projected_area} --out fields.csv"] * 2),
         "exists.*--overwrite", "--overwrite"),
    Case("srstac.output.reading:find_items", "evaluate nowhere",
         "no result at.*`srstac run --out`", "evaluate {result}"),
    Case("srstac.output.html.page:_destination", "report {result} --out page",
         "not the name of a page.*--out", "--out report.html"),
    Case("srstac.output.html.page:_destination", "report {served}/result",
         "web address.*--out", "--out report.html"),
    Case("srstac.demo:run_demo", "demo --out {served}/demo",
         "local folder.*--out", "--out demo"),
    Case("srstac.plugin.scaffold:write_plugin", "new-plugin mine && new-plugin mine",
         "exists.*--out", "--out other"),

    # Publishing
    Case("srstac.output.transactions:_by_collection", "publish {result} {api}",
         "local files.*--base-url", "--base-url {served}/result"),
    Case("srstac.output.transactions:Transactions.__init__",
         "publish {result} {api_with_broken_collection}/collections/srstac",
         "not the landing page.*--collection", "publish {result} {api} --collection mine"),
    Case("srstac.output.transactions:Transactions._cover",
         "publish {result} {api_with_broken_collection}",
         "no valid extent.*--collection", "--collection mine"),
    Case("srstac.output.transactions:_advice", "publish {result} {read_only_api}",
         "login that may write.*--header", "--header 'X-Key: open'"),

    # Judging a result
    Case("srstac.quality.findings:_resolution",
         "run {disagreeing} --method fourier --out out && evaluate out",
         "smoother than its input.*--reference",
         "run {disagreeing} --method fourier --reference frame-0 --out again && evaluate again"),
    Case("srstac.quality.findings:_artefacts",
         "run {frames} --method fourier --mtf 0.15 --sharpness 1.5 --out out && evaluate out",
         "sharper than the input supports.*--sharpness.*--mtf",
         "run {frames} --method fourier --mtf 0.15 --sharpness 0.5 --out again && evaluate again",
         "run {frames} --method fourier --mtf 0.7 --sharpness 1.5 --out again && evaluate again"),
    Case("srstac.comparison:FIX", "compare {frames} --methods bicubic,bicubic:b --out out",
         "To rank.*--truth", "--truth {truth}"),
    Case("srstac.evaluation:FinerBandCheck.loaded", "evaluate {result} --finer-band",
         "no band that is a finer truth.*--truth", "evaluate {result} --truth {truth}"),
    Case("srstac.cli.options:truth_options.bundled", "evaluate {result} --match-light",
         "describe a truth.*--truth", "--truth {truth}"),
    Case("srstac.validation.truth:_LOCAL_FILE_ADVICE", "evaluate {result} --truth {private_files}",
         r"Forbidden\. Give the truth \(--truth\) as a local", "--truth {named_truth}"),
    Case("srstac.validation.truth:_LOCAL_FILE_ADVICE", "evaluate {result} --truth {billed}",
         r"reading it\. Give the truth \(--truth\) as a local", "--truth {named_truth}"),
    Case("srstac.validation.truth:_LOCAL_FILE_ADVICE", "evaluate {result} --truth {misplaced_mask}",
         r"differ in CRS\. Give the truth \(--truth\) as a local", "--truth {named_truth}"),
    Case("srstac.validation.truth:_items", "evaluate {result} --truth {truth} --truth-nodata 0",
         "--truth-bands and --truth-nodata. are for image files",
         "evaluate {result} --truth {truth}"),
    Case("srstac.validation.truth:_own_names", "evaluate {result} --truth {unnamed_truth}",
         "the truth has.*--truth-bands", "--truth-bands red,nir"),
    Case("srstac.validation.coregistration:Overlap.check_levels",
         "evaluate {result} --truth {truth} --truth-radiometry 1,0",
         "other units.*--truth-radiometry.*--match-light",
         "--truth-radiometry 0.0001,-0.1", "--match-light"),
    Case("srstac.validation.coregistration:Overlap.light",
         "evaluate {result} --truth {small_truth} --match-light",
         "too little varied ground.*--match-light.*Leave that out.*--truth-radiometry",
         "evaluate {result} --truth {small_truth} --truth-radiometry 0.0001,-0.1"),
    Case("srstac.validation.coregistration:Overlap.doubts",
         "evaluate {result} --truth {filled_truth} --truth-bands red,nir",
         "one value 0.5.*--truth-nodata", "--truth-nodata 0.5"),
    Case("srstac.validation.coregistration:Overlap.doubts",
         "evaluate {result} --truth {unnamed_truth} --truth-bands nir,red",
         "another order.*--truth-bands", "--truth-bands red,nir"),
    Case("srstac.validation.scores:_doubts",
         "evaluate {result} --truth {truth} --truth-radiometry 0.0001,0",
         "difference in brightness.*--match-light", "--match-light"),

    # Simulating
    Case("srstac.cli.assess:simulate", f"simulate {{truth}} {SIMULATE}",
         " srstac ".join(["Try next:", *NEXT_STEPS]), " && ".join(NEXT_STEPS)),
    Case("srstac.output.simulated:simulate", "simulate {truth} --frames 2 --out {served}/out",
         "local folder.*--out", "--out simulated"),
    Case("srstac.output.simulated:simulate", "simulate {truth} --frames 2 --out {taken}/out",
         "Cannot write.*--out", "--out simulated"),
    Case("srstac.output.simulated:_check_free", "simulate {truth} --frames 2 --out {taken.parent}",
         "not empty.*--out", "--out simulated"),
    Case("srstac.output.simulated:_check_free",
         f"simulate {{truth}} {SIMULATE} && simulate {{truth}} {SIMULATE} --seed 1",
         "another simulation.*--out", "--out other"),
    Case("srstac.output.simulated:_sharp_stack",
         f"simulate {{image}} {SIMULATE} --datetime 2024-06-01",
         r"\(-c\).*--ids.*--datetime.*--reference",
         f"simulate {{image}} {SIMULATE} --reference 2024-06-01"),
    Case("srstac.output.simulated:_write_heights", f"simulate {{truth}} {SIMULATE} --dem {{steep}}",
         "hard to register.*--max-angle.*--out", "--max-angle 10 --out other"),
    Case("srstac.validation.optics:terrain_heights_px",
         f"simulate {{truth}} {SIMULATE} --kind angles --dem {{small_dem}}",
         "has heights for.*--dem", f"simulate {{truth}} {SIMULATE} --kind angles"),
    Case("srstac.validation.optics:_read_dem",
         f"simulate {{truth}} {SIMULATE} --kind angles --dem {{unplaced_dem}}",
         "no CRS.*--dem", f"simulate {{truth}} {SIMULATE} --kind angles"),
    Case("srstac.validation.simulation:SimulationSettings.completed",
         f"simulate {{truth}} {SIMULATE} --looks 2",
         "--looks does not apply to --kind dates, only to: radar", "--kind radar"),
    Case("srstac.validation.simulation:SimulationSettings._check_lattice",
         f"simulate {{truth}} {SIMULATE} --lattice landsat --regrid",
         "regridded already.*--regrid.*--max-shift",
         f"simulate {{truth}} {SIMULATE} --lattice landsat --max-shift 0.2"),
    Case("srstac.validation.simulation:SimulationSettings._check_lattice",
         f"simulate {{truth}} {SIMULATE} --relief 0.1",
         "--relief needs a lattice.*--lattice", "--lattice sentinel-2", "--lattice landsat"),
    Case("srstac.validation.simulation:sharp_image_of",
         f"simulate {{guided}} {SIMULATE} --bands red,pan",
         "differ in resolution.*--bands", f"simulate {{guided}} {SIMULATE} --bands pan"),
    Case("srstac.validation.simulation:sharp_image_of", f"simulate {{empty_band}} {SIMULATE}",
         "nir has no clear pixel.*--bands", "--bands red"),
    Case("srstac.validation.simulation:_check_size", f"simulate {{frames}} {SIMULATE} --scale 4",
         "--scale 4. needs 64", "--scale 2"),
    Case("srstac.validation.simulation:_check_size", f"simulate {{too_many_pixels}} {SIMULATE}",
         "the limit is.*--bbox", BOX),
    Case("srstac.validation.simulation:SimulatedSensor.__post_init__",
         "simulate {truth} --out simulated --kind bands --bands red",
         "--kind bands.*two or more", "--bands nir"),
    Case("srstac.validation.simulation:SimulatedSensor.__post_init__",
         f"simulate {{decibels}} {SIMULATE} --kind radar",
         "are negative.*`srstac import --bands`",
         f"import {{decibels}} --bands vv,vh --out radar && simulate radar {SIMULATE}"),
    Case("srstac.validation.simulation:SimulatedSensor.__post_init__",
         f"simulate {{truth}} {SIMULATE} --lattice landsat --modules 9",
         "lower --modules to 3", "--modules 3"),

    # Training
    Case("srstac.training.job:TrainingJob.__post_init__", f"{SCSR} --out {{taken}}",
         "exists.*--overwrite", "--overwrite"),
    Case("srstac.training.job:TrainingJob.__post_init__",
         f"{SCSR} --out model --from {{without_fine_tuning}}",
         "cannot fine-tune.*--from", f"{SCSR} --out model"),
    Case("srstac.training.job:train", f"{SCSR} --max-scenes 1 --out model",
         "1 of 2 scenes.*--max-scenes", "--max-scenes 2 --out other"),
    Case("srstac.training.job:TrainingJob.__post_init__", f"{SCSR} --out model --truth {{truth}}",
         "cannot learn from a truth.*--truth", f"{SCSR} --out model"),
    Case("srstac.training.job:TrainingJob.__post_init__",
         f"{PAIRS} --bands red --truth {{photo}} --guide nir", "or from a guide.*--guide",
         f"{PAIRS} --bands red --truth {{photo}}"),
    Case("srstac.cli.train:train", f"{PAIRS} --bands red --truth-bands red,blue,green",
         "Name it with --truth", "--truth {photo}"),
    Case("srstac.training.pairs:_grid", f"{PAIRS} --bands red,swir16 --truth {{photo}}",
         "differ in resolution.*--bands", f"{PAIRS} --bands red --truth {{photo}}"),
    Case("srstac.training.pairs:TruthPairing.check_band_order",
         f"{PAIRS} --bands rgb --truth {{photo}}", "looks more like.*--truth-bands",
         "--truth-bands red,blue,green"),

    # The methods
    Case("srstac_fourier.permittivity:Polarisations.find",
         "run {radar} --method fourier --out out --bands vv -o incidence_deg=39",
         "needs radar bands.*--bands vv,vh",
         "run {radar} --method fourier --out out --bands vv,vh -o incidence_deg=39"),
    Case("srstac_fourier.permittivity:Polarisations.find", "run {radar} --method fourier --out out",
         "no angle of incidence.*-o incidence_deg=39", "-o incidence_deg=39"),
    Case("srstac_scsr.dictionary:_check_fit",
         f"{SCSR} --out x2 && run {{frames}} --method scsr --scale 3 -o dictionary=x2 --out out",
         "is for x2.*train scsr --scale 3 -o variant=joint",
         f"{SCSR} --scale 3 -o variant=joint --out x3 "
         "&& run {frames} --method scsr --scale 3 -o dictionary=x3 --out out"),
    Case("srstac_magigan.refiner:load_networks",
         "run {frames} --method magigan --out out --scale 3 -o weights={shipped}/x2.safetensors",
         "model for scale 2.*--scale 2", "--scale 2"),
    Case("srstac_magigan.refiner:load_networks",
         "run {frames} --method magigan --out out -o weights={faithful_model} -o realism=1",
         "without adversarial steps.*-o realism=0", "-o realism=0"),
    Case("srstac_magigan.on_samples.refiner:_load_network",
         "run {sample} --bands nir08 --method magigan --out out --scale 3 "
         "-o weights={x2_on_samples}",
         "truths of scale 2.*--scale 2.*--from", "--scale 2"),
    Case("srstac_magigan.weights:check_model",
         "run {frames} --method magigan --out out -o weights={shipped}/matching.safetensors",
         "not a refiner model.*-o learn=refiner",
         f"train magigan {{frames}} -o learn=refiner {MAGIGAN} "
         "&& run {frames} --method magigan --out out -o weights=model"),
    Case("srstac_magigan.learning.loop:train", f"train magigan {{frames}} {MAGIGAN} -o steps=0",
         "no generator.*--from", "--from {shipped}/x2.safetensors"),
    Case("srstac_magigan.learning.truths:check_truth_scale",
         f"train magigan {{guided}} {MAGIGAN} --bands red --guide pan --scale 3",
         "3 times finer.*--guide.*--scale", "--scale 2"),
    Case("srstac_magigan.learning.on_samples:train_on_samples",
         f"train magigan {{sample}} {MAGIGAN} -o learn=raw-samples --bands nir08",
         "proven lattice.*--bands nir08 --guide nir", "--guide nir"),
    Case("srstac.io.access:Location._login_advice", "search {billing_store}/frames/catalog.json",
         "consent.*--requester-pays", "--requester-pays"),

    Case("srstac.quality.consistency:impossible_levels",
         f"run {{frames}} {RUN} --radiometry 0.0001,-1", "which cannot be.*--radiometry",
         f"run {{frames}} {RUN} --radiometry 0.0001,-0.1"),

    # A user's own files
    Case("srstac.catalog.calibration:_SET_RADIOMETRY", f"run {{zero_scale}} {PLAN}",
         "scale is 0.*--radiometry", "--radiometry 0.0001"),
    Case("srstac.catalog.calibration:by_baseline", f"run {{bright_counts}} {PLAN}",
         "No Sentinel-2 processing baseline.*--radiometry", "--radiometry 0.0001,-0.1"),
    Case("srstac.stack.places:left_out_warning", f"run {{neighbours}} {PLAN} --reference west",
         "To cover it too.*--bbox.*--reference", f"run {{neighbours}} {PLAN} --bbox 14,46,16,48"),
    Case("srstac.stack.granules:unknown_band", f"run {{native_names}} {PLAN} --bands red",
         "own names.*--sensor", "--sensor landsat-oli"),
    Case("srstac.stack.load:_bands_of_set", f"run {{native_names}} {PLAN} --bands surface",
         "no set of bands.*--bands", f"run {{native_names}} {PLAN} --bands all"),
    Case("srstac.importer.naming:ask_for_bands", f"run {{nameless}} {PLAN}",
         "Name them all.*--bands", "--bands red,nir"),
    Case("srstac.importer.naming:named", f"run {{nameless}} {PLAN}",
         "pick some.*--bands", "--bands channel2"),
    Case("srstac.importer.naming:named", "import {nameless} --out catalog --bands a,b,c",
         "has 2 bands.*--bands", "import {nameless} --out catalog --bands a,b"),
    Case("srstac.importer.conclusions:_sensor", f"run {{two_missions}} {PLAN}",
         "has the bands of.*--sensor", "--sensor sentinel-2"),
    Case("srstac.importer.images:_reconciled", f"run {{two_names}} {PLAN}",
         "says B04, and its description B08.*--bands", "--bands B08"),
    Case("srstac.importer.physics:_OWN_SCALE", f"run {{below_zero}} {PLAN}",
         "No usual encoding.*--radiometry", "--radiometry=-0.0001"),
    Case("srstac.importer.physics:_check_power", f"run {{bright_radar}} {PLAN}",
         "taken as amplitude.*--radiometry", "--radiometry 1,0"),
    Case("srstac.importer.catalog:ImportedCatalog._document", "import {image} --out {result}",
         "did not make.*--out", "--out catalog"),
    Case("srstac.importer.items:import_files", f"import {{image}} --out {'n' * 300}",
         "Cannot write.*--out", "--out catalog"),
    Case("srstac.importer.items:date_in_order", f"run {{nameless}} {PLAN} --bands red,nir",
         "No date.*--datetime", "--datetime 2024-06-15"),
]
# fmt: on


class Fixtures:
    """The fixtures of a test by name, for `str.format_map`."""

    def __init__(self, request):
        self.request = request

    def __getitem__(self, name):
        return self.request.getfixturevalue(name)


def srstac(commands, fixtures):
    """Runs commands, of which all but the last must succeed. Returns its exit code and output."""
    result = None
    for command in commands.split("&&"):
        assert result is None or result.exit_code == 0, result.output
        words = [word.format_map(fixtures) for word in shlex.split(command)]
        result = CliRunner().invoke(main, words, catch_exceptions=False)
    return result.exit_code, " ".join(result.output.split())


@pytest.mark.parametrize(
    ("case", "fix"),
    [pytest.param(c, fix, id=f"{c.source}-") for c in CASES for fix in c.fixes],
)
@pytest.mark.slow
def test_following_the_advice_succeeds(case, fix, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fixtures = Fixtures(request)
    _, said = srstac(case.command, fixtures)
    assert FLAG.search(case.says), "The pattern has to name a flag."
    assert re.search(case.says, said), said

    if fix.startswith("-"):
        fix = f"{case.command.rpartition('&&')[2]} {fix}"
    code, said = srstac(fix, fixtures)
    assert code == 0, said
    if case.shows:
        assert case.shows in said
    else:
        assert not re.search(case.says, said), said


def test_evaluate_refers_to_compare_for_frames_that_need_a_login(sample, server, tmp_path):
    server.folder = sample.parent
    names = {"frames": f"{server.url}/catalog.json", "out": tmp_path / "out"}
    given = "{frames} --bands nir08 --header 'X-Key: open' --out {out}"
    server.fault = needing("X-Key")
    _, said = srstac(f"run {given} --method bicubic && evaluate {{out}} --finer-band", names)
    assert "Forbidden. Run `srstac compare`" in said
    code, said = srstac(f"compare {given} --methods bicubic", names)
    assert (code, "gain on the finer band" in said) == (0, True), said


def flags_in(node, scope=()):
    """Yields each flag in a text, with the function or constant that holds it.

    Docstrings do not count, nor do the names and the help of click's options.
    """
    match node:
        case ast.Expr(value=ast.Constant()):
            return
        case ast.Call() if re.fullmatch(
            r"click\.([Oo]ption|group)|\w+_option", ast.unparse(node.func)
        ):
            return
        case ast.Constant(value=str(text)):
            yield from ((".".join(scope), flag) for flag in FLAG.findall(text))
        case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
            scope = (*scope, name)
        case ast.Assign(targets=[target]) | ast.AnnAssign(target=target) if not scope:
            scope = (ast.unparse(target),)
    for child in ast.iter_child_nodes(node):
        yield from flags_in(child, scope)


def proposed_flags():
    """Returns the flags that the messages name, by "module:function"."""
    found = defaultdict(set)
    for package in (ROOT / "srstac", *ROOT.glob("plugins/*/srstac_*/")):
        for path in package.rglob("*.py"):
            parts = path.relative_to(package.parent).with_suffix("").parts
            module = ".".join(parts).removesuffix(".__init__")
            for function, flag in flags_in(ast.parse(path.read_bytes())):
                found[f"{module}:{function}"].add(flag)
    return found


def test_every_message_that_proposes_a_flag_has_a_case():
    untried = proposed_flags()
    known = {case.source for case in CASES} | EXEMPT.keys()
    assert known - untried.keys() == set(), "These no longer name a flag."
    for case in CASES:
        untried[case.source] -= set(FLAG.findall(case.says))
    lacking = {source: flags for source, flags in untried.items() if flags and source not in EXEMPT}
    assert lacking == {}, "Add a row to CASES for each."


# The inputs. Two unlike bands of 48 × 48 pixels of 10 m, and the same ground at 5 m.

FINE = np.concatenate([ground((96, 96), seed) for seed in (0, 1)])
RED, NIR = shoot(FINE, 2)


@pytest.fixture(scope="module")
def shelf(tmp_path_factory):
    """The folder of the inputs that no test changes."""
    return tmp_path_factory.mktemp("inputs")


@pytest.fixture(scope="module")
def frames(shelf):
    shots = [shoot(FINE, 2, shift_px) for shift_px in [(0, 0), (0.4, 0.3)]]
    return write_catalog(shelf / "frames", [{"red": red, "nir": nir} for red, nir in shots])


@pytest.fixture(scope="module")
def result(shelf, frames):
    names = {"frames": frames, "shelf": shelf}
    code, said = srstac("run {frames} --method bicubic --out {shelf}/result", names)
    assert code == 0, said
    return shelf / "result"


@pytest.fixture(scope="module")
def truth(shelf):
    return write_catalog(shelf / "truth", [{"red": FINE[0], "nir": FINE[1]}], gsd=5)


@pytest.fixture(scope="module")
def wide(shelf):
    """A scene of two plots."""
    red, blue = np.tile(RED, 2), np.tile(NIR, 2)
    bands = {"red": red, "green": shoot(np.tile(ground((96, 96), 2), 2), 2)[0], "blue": blue}
    return write_catalog(shelf / "wide", [bands | {"swir16": (red[::2, ::2], 20)}])


@pytest.fixture(scope="module")
def photo(shelf):
    """Its ground in a picture whose green and blue are swapped."""
    red, blue = np.tile(500 * FINE, 2)
    green = np.tile(500 * ground((96, 96), 2)[0], 2)
    return write_raster(shelf / "photo.tif", np.array([red, blue, green], "uint8"), gsd=5)


@pytest.fixture(scope="module")
def guided(shelf):
    return write_catalog(shelf / "guided", [{"red": RED, "pan": (FINE[0], 5)}])


@pytest.fixture
def sample():
    return ROOT / "catalogs/sample/catalog.json"


@pytest.fixture
def image():
    return write_raster("red_2024-06-01.tif", RED.astype("float32"))


def described(name, values, *descriptions):
    with rasterio.open(write_raster(name, values), "r+") as file:
        file.descriptions = descriptions
    return name


COUNTS = (np.stack([RED, NIR]) * 1e4 + 1000).astype("int16")


@pytest.fixture
def zero_scale(tmp_path):
    item = make_item(tmp_path, "a", {"red": RED})
    item.assets["red"].extra_fields["raster:bands"][0]["scale"] = 0
    return save_catalog(tmp_path, [item])


@pytest.fixture
def bright_counts():
    return described("2024-06-01.tif", COUNTS, "B04", "B08")


@pytest.fixture
def neighbours(tmp_path):
    west = make_item(tmp_path, "west", {"red": RED})
    east = make_item(tmp_path, "east", {"red": RED}, day=5, corner=(CORNER[0] + 400, CORNER[1]))
    return save_catalog(tmp_path, [west, east])


@pytest.fixture
def native_names():
    return described("2024-06-01.tif", COUNTS, "B4", "B5")


@pytest.fixture
def nameless():
    return write_raster("scene.tif", COUNTS)


@pytest.fixture
def two_missions():
    return described("LC08_20240601.tif", COUNTS, "B4", "B8A")


@pytest.fixture
def two_names():
    return described("20240601_B04.tif", COUNTS[0], "B08")


@pytest.fixture
def below_zero():
    return described("S2A_20240601.tif", -COUNTS, "B04", "B08")


@pytest.fixture
def bright_radar():
    return described("2024-06-01.tif", (0.15 + RED / 10).astype("float32"), "VH")


@pytest.fixture
def taken():
    return write_raster("taken/taken.tif", RED)


@pytest.fixture
def foreign_cube():
    Path("theirs.nc").write_bytes(b"CDF")
    return "theirs.nc"


@pytest.fixture
def two_sizes(tmp_path):
    fine = ground((192, 192))
    items = [
        make_item(tmp_path, name, {"red": shoot(fine, gsd // 10)[0]}, day=gsd, gsd=gsd)
        for name, gsd in (("a", 20), ("b", 30))
    ]
    return save_catalog(tmp_path, items)


@pytest.fixture
def far_apart():
    for name, west in (("a", 300_000), ("b", 600_000)):
        write_raster(f"apart/{name}_20240601_red.tif", RED, corner=(west, CORNER[1]))
    return "apart"


@pytest.fixture
def far_east(tmp_path):
    return write_catalog(tmp_path / "in", [{"red": RED}], crs="EPSG:32648")


@pytest.fixture
def projected_area():
    Path("area.wkt").write_text(
        "SRID=32633;POLYGON((500100 5199800, 500200 5199800, 500200 5199900, 500100 5199800))"
    )
    return "area.wkt"


@pytest.fixture
def cloudy(tmp_path):
    """A frame that is mostly cloud and a clear one, whose items both declare 60%."""
    clear = np.full(RED.shape, CLEAR, "uint8")
    covered = clear.copy()
    covered[:40] = CLOUD
    bands = [{"red": RED, "scl": covered}, {"red": RED, "scl": clear}]
    return write_catalog(tmp_path / "in", bands, properties=SENTINEL2 | {"eo:cloud_cover": 60})


@pytest.fixture
def misplaced_mask(tmp_path):
    scl = np.full(RED.shape, CLEAR, "uint8")
    item = make_item(tmp_path / "in", "a", {"red": RED, "scl": scl})
    write_raster(item.assets["scl"].href, scl, crs="EPSG:25833")
    return save_catalog(tmp_path / "in", [item])


@pytest.fixture
def unnamed_bands(tmp_path):
    cube = (1e4 * np.stack([RED, NIR])).astype("uint16")
    return write_catalog(tmp_path / "in", [{"cube": cube}], properties={})


@pytest.fixture
def counts(tmp_path):
    bands = {"red": (1e4 * RED).astype("uint16"), "nir": (1e4 * NIR).astype("uint16")}
    return write_catalog(tmp_path / "in", [bands], properties={})


@pytest.fixture
def newest_without_nir(tmp_path):
    return write_catalog(tmp_path / "in", [{"red": RED, "nir": NIR}, {"red": RED}])


@pytest.fixture
def empty_band(tmp_path):
    return write_catalog(tmp_path / "in", [{"red": RED, "nir": NIR * np.nan}])


@pytest.fixture
def disagreeing(tmp_path):
    rng = np.random.default_rng(0)
    shared = ndimage.gaussian_filter(RED, 2)
    bands = [{"red": shared + rng.normal(0, 0.02, RED.shape)} for _ in range(4)]
    return write_catalog(tmp_path / "in", bands)


@pytest.fixture
def radar(tmp_path):
    properties = {"platform": "sentinel-1a", "sar:polarizations": ["VV", "VH"]}
    return write_catalog(tmp_path / "in", [{"vv": RED, "vh": RED / 5}] * 2, properties=properties)


@pytest.fixture
def decibels():
    return write_raster("scene_2024-06-01.tif", (10 * np.log10(FINE)).astype("float32"))


@pytest.fixture
def unnamed_truth():
    return write_raster("truth.tif", FINE.astype("float32"), gsd=5)


@pytest.fixture
def named_truth():
    return write_raster("red.tif", FINE[0].astype("float32"), gsd=5)


@pytest.fixture
def filled_truth():
    filled = FINE.astype("float32")
    filled[:, :20] = 0.5
    return write_raster("truth.tif", filled, gsd=5)


@pytest.fixture
def small_truth(tmp_path):
    return write_catalog(tmp_path / "in", [{"red": FINE[0, :30, :30]}], gsd=5)


@pytest.fixture
def steep():
    return write_raster("dem.tif", np.indices(RED.shape, "float32")[0] * 4)


@pytest.fixture
def small_dem():
    return write_raster("dem.tif", RED[:8, :8])


@pytest.fixture
def unplaced_dem():
    return write_raster("dem.tif", RED, crs=None)


# Limits are lowered, so that small inputs exceed them.


@pytest.fixture
def too_many_bands(frames, monkeypatch):
    monkeypatch.setattr("srstac.engine.settings.MAX_BANDS", 1)
    return frames


@pytest.fixture
def too_many_planes(frames, monkeypatch):
    monkeypatch.setattr("srstac.engine.settings.FEW_BANDS", 0)
    monkeypatch.setattr("srstac.engine.settings.MAX_PLANES", 2)
    return frames


@pytest.fixture
def too_many_pixels(truth, monkeypatch):
    monkeypatch.setattr("srstac.validation.simulation.MAX_PIXELS", 80 * 80)
    return truth


@pytest.fixture
def without_cupy(frames, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    return frames


# Models


@pytest.fixture
def without_fine_tuning(taken, monkeypatch):
    """A file to start from, for a trainer that takes none. All built-in ones do."""
    monkeypatch.setattr("srstac_scsr.method.ScsrTrainer.fine_tunes", False)
    return taken


@pytest.fixture
def shipped():
    return weights.FOLDER


@pytest.fixture
def faithful_model(shipped):
    model = load_model(shipped / "x2.safetensors", "magigan")
    arrays = {name: x for name, x in model.arrays.items() if name.startswith(weights.FAITHFUL)}
    save_model(Path("faithful"), "magigan", Model(arrays, model.facts), {})
    return "faithful"


@pytest.fixture
def x2_on_samples():
    model = load_model(weights.RAW_SAMPLES, "magigan")
    save_model(Path("x2"), "magigan", Model(model.arrays, {**model.facts, "finest_scale": 2}), {})
    return "x2"


# Servers, all on loopback


def needing(header, methods=("GET", "HEAD", "POST", "PUT")):
    """Makes a server's fault that refuses requests without this header."""
    return lambda request: request.method in methods and header not in request.headers and 403


@pytest.fixture
def served(server, shelf, result):
    server.folder = shelf
    return server.url


@pytest.fixture
def private(server, served):
    server.fault = needing("X-Key")
    return served


def catalog_at(start, frames, **fields):
    """Writes a local item whose files, which are those of `frames`, lie below another URL."""
    item = pystac.Item.from_file(frames.parent / "frame-0/frame-0.json")
    item.clear_links()
    for name, asset in item.assets.items():
        asset.href = f"{start}/frames/frame-0/{name}.tif"
        asset.extra_fields |= fields
    item.save_object(include_self_link=False, dest_href="item.json")
    return "item.json"


@pytest.fixture
def private_files(private, frames):
    return catalog_at(private, frames)


@pytest.fixture
def billing_store(server, served, monkeypatch):
    """Makes the server the S3 store, whose buckets bill their readers."""
    server.fault = needing("x-amz-request-payer")
    for name, value in {
        "ENDPOINT_URL": served,
        "ACCESS_KEY_ID": "a",
        "SECRET_ACCESS_KEY": "b",
    }.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    return "s3:/"


@pytest.fixture
def billed(billing_store, frames):
    return catalog_at(billing_store, frames, **{"storage:requester_pays": True})


@pytest.fixture
def billed_unsaid(billing_store, frames):
    return catalog_at(billing_store, frames)


@pytest.fixture
def api(server, stored):
    return f"{server.url}/api"


@pytest.fixture
def private_api(api, private):
    return api


@pytest.fixture
def strict_api(server, tmp_path):
    """An API that searches only in named collections."""
    item = make_item(tmp_path, "a", {"red": RED})
    server.items.append(server.publish(item) | {"collection": "scenes"})
    server.fault = lambda x: x.path == "/api/search" and "collections" not in x.query and 400
    return f"{server.url}/api"


@pytest.fixture
def provider(strict_api, profile):
    profile(f'[providers.ours]\nurl = "{strict_api}"')
    return "ours"


@pytest.fixture
def api_with_broken_collection(api, stored):
    stored["/srstac"] = {"type": "Collection", "id": "srstac", "extent": {}}
    return api


@pytest.fixture
def read_only_api(api, server):
    server.fault = needing("X-Key", ("POST", "PUT"))
    return api
