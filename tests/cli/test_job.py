import json
import re

import click
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from srstac import ReadError, UsageError
from srstac.cli import main, produce
from srstac.cli.jobs import job_options
from testkit.builders import reflectance, write_catalog

JOB = """\
format_version: 1
source: catalog.json  # a comment
collection: s2
bbox: [11.5, 46.25, 11.75, 46.5]
datetime: 2024-06-01
ids: [0012, 1e3]
bands: [red, nir]
max-cloud: 2e1
mask: no
guide: [B08, B04]
radiometry: [1e-4, -0.1]
scale: 3
reference:
headers: {X-Name: Zoë}
options: {dense: off, strength: 1e-4, refine: false}
"""
FLAGS = """catalog.json -c s2 --bbox 11.5,46.25,11.75,46.5 --datetime 2024-06-01 --ids 0012,1e3
--bands red,nir --max-cloud 20 --no-mask --guide B08,B04 --radiometry 0.0001,-0.1 --scale 3
--header X-Name:Zoë -o dense=off -o strength=1e-4 -o refine=false"""


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ids: " + "[" * 100_000, "nest"),
        ("ids: " + "[" * 40 + "]" * 40, "nested over 32 deep"),
        ("ids: [" + "a," * 400_000, "over 300,000"),
        ("#" * (16 * 2**20 + 1), "over 16 MB"),
    ],
    ids=["very deep", "deep", "long", "large"],
)
def test_a_job_past_a_limit_is_refused(job, text, cause):
    with pytest.raises(UsageError, match=cause):
        job(text)


def parsed(*arguments):
    return produce.run.make_context("run", list(map(str, arguments))).params


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    path = tmp_path_factory.mktemp("job") / "job.yaml"

    def parse(text, *flags, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return parsed("--job", path, *flags)

    return parse


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_job_means_what_its_flags_mean(job, encoding, newline):
    assert job(JOB.replace("\n", newline), encoding=encoding) == parsed(*FLAGS.split())


def test_what_pasting_and_exporting_add_is_harmless(job):
    assert job("```yaml\n" + JOB.replace(": ", ":\xa0") + "```") == parsed(*FLAGS.split())
    assert job('// mine\n{"source": "s3://a/b", "scale": 3.0}') == parsed("s3://a/b", "--scale", 3)


def test_json_with_tabs_and_an_inline_area(job):
    area = {"type": "Polygon", "coordinates": [[[0, 0], [1e-4, 0], [1.5, 1], [0, 0]]]}
    fields = {"source": "s", "aoi": area, "datetime": [2023, "2024-06"], "decibels": True}
    got = job(json.dumps(fields | {"radiometry": {"red": [2, -1]}}, indent="\t"))
    assert json.loads(got["aoi"]) == area
    assert (got["datetime"], got["decibels"]) == ("2023/2024-06", True)
    assert got["radiometry"] == {"red": (2, -1)}


def test_flags_win_over_variables_and_those_over_the_job(job, monkeypatch):
    variables = {"SCALE": "4", "BANDS": "blue", "OPTIONS": "strength=2\nrefine=true", "AOI": "a"}
    for name, value in (variables | {"MASK": "", "DECIBELS": "1"}).items():
        monkeypatch.setenv(f"SRSTAC_{name}", value)
    got = job(JOB, "other.json", "--bands", "green", "-o", "strength=3")
    assert (got["source"], got["bands"], got["scale"]) == ("other.json", ("green",), 4)
    assert (got["aoi"], got["bbox"], got["mask"], got["decibels"]) == ("a", None, False, True)
    assert got["options"] == {"dense": "off", "strength": "3", "refine": "true"}


def test_a_flag_replaces_its_rival_in_the_job(job):
    got = job("source: s\nscheduler: tcp://127.0.0.1:1", "--workers", 2)
    assert (got["scheduler"], got["workers"]) == (None, 2)


def test_a_new_flag_is_a_key_and_a_variable(tmp_path, monkeypatch):
    more = [click.Option(["--max-tries"], type=int), click.Option(["--wait"], type=float)]
    command = job_options(click.Command("run", params=[*produce.run.params[:-1], *more]))
    (tmp_path / "job").write_text("source: s\nmax_tries: 3")
    monkeypatch.setenv("SRSTAC_WAIT", "0.5")
    monkeypatch.setenv("SRSTAC_JOB", str(tmp_path / "job"))
    got = command.make_context("run", []).params
    assert (got["max_tries"], got["wait"]) == (3, 0.5)


def test_only_variables_that_are_ours_are_read_or_queried(monkeypatch, caplog):
    plain = parsed("s")
    for name in ("DATA", "PROFILES", "PORT", "SCHEDULER_PORT", "JOB_SERVICE_HOST", "MAXCLOUD"):
        monkeypatch.setenv(f"SRSTAC_{name}", "tcp://127.0.0.1:1")
    assert parsed("s") == plain
    assert caplog.messages == ["SRSTAC_MAXCLOUD is ignored. Did you mean SRSTAC_MAX_CLOUD?"]
    monkeypatch.setenv("SRSTAC_SCALE", "two")
    with pytest.raises(UsageError, match="SRSTAC_SCALE: 'two' is not a valid integer"):
        parsed("s")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max_clouds: 3", "key 'max_clouds'.*Did you mean 'max_cloud'"),
        ("strength: 3", "key 'strength'.*under 'options'"),
        ("job: other.yaml", "key 'job'.*no such key"),
        ("scale: two", "key 'scale'.*integer"),
        ("max_cloud: 101", "key 'max_cloud'.*range"),
        ("mask: perhaps", "key 'mask'.*boolean"),
        ("out: [a, b]", "key 'out'.*not a list"),
        ("out: ''", "key 'out'.*empty"),
        ("bbox: [1, null, 3, 4]", "key 'bbox'.*empty"),
        ("bands: {red: 1}", "key 'bands'.*not keys and values"),
        ("options: [strength]", "key 'options'.*KEY=VALUE"),
        ("scale: 2\nscale: 3", "'scale' stands twice"),
        ('{"options": {"a": 1, "a": 2}}', "'a' stands twice"),
        ("max-cloud: 2\nmax_cloud: 3", "key 'max_cloud'.*twice"),
        ("format_version: 2", "format_version 2.*Upgrade"),
        ("scale: 2\n---\nscale: 3", "several documents"),
        ("scale: 2\nheaders: Authorization: secret", "line 2.*not YAML"),
        ('{"scale": 2', "line 1.*not JSON"),
        ("out: !ENV HOME", "line 1 uses YAML's !ENV"),
        ("out: {{ bucket }}", "template"),
        ("ids: &a [*a]", "alias"),
        ("", "holds no job"),
    ],
)
def test_a_wrong_job_gets_a_message_that_names_the_place(job, text, message):
    with pytest.raises(UsageError, match=rf"job\.yaml.*{message}") as caught:
        job(text)
    assert "secret" not in str(caught.value)


@given(st.lists(st.sampled_from([*"[]{},\n\"'~1?\0", ": ", "- ", "  ", "ids", "options", "aoi"])))
def test_any_text_is_a_job_or_a_wrong_use(job, pieces):
    try:
        assert job("scale: 3\n" + "".join(pieces), "s")["scale"] == 3
    except UsageError:
        return


def test_a_job_at_a_url_runs_in_the_working_directory(server, tmp_path, monkeypatch):
    write_catalog(tmp_path / "here/in", [{"red": reflectance((24, 24))}])
    (tmp_path / "job.yaml").write_text("source: in\nmethod: bicubic\nout: out\njson: true")
    monkeypatch.chdir(tmp_path / "here")
    monkeypatch.setenv("SRSTAC_HEADERS", "Authorization: secret")
    result = CliRunner().invoke(main, ["run", "--job", f"{server.url}/job.yaml?sig=secret"])
    (item,) = json.loads(result.stdout)["features"]
    assert item["assets"]["red"]["href"].startswith(str(tmp_path / "here/out"))
    assert "Authorization" not in server.requests[-1].headers

    absent = ["run", "--job", f"{server.url}/absent?sig=secret", "--header-host", server.url]
    result = CliRunner().invoke(main, absent)
    assert server.requests[-1].headers["Authorization"] == "secret"
    assert re.findall("404|secret", result.stderr) == ["404"]


def test_a_windows_code_page_does_no_harm_in_a_comment(job):
    assert job("source: a  # Zürich", encoding="cp1252") == parsed("a")
    with pytest.raises(UsageError, match="Save it as UTF-8"):
        job("source: Zürich", encoding="cp1252")


def test_a_job_in_a_bucket(server, tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", server.url)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")
    (tmp_path / "bucket").mkdir()
    (tmp_path / "bucket/job.yaml").write_text("source: s")
    assert parsed("--job", "s3://bucket/job.yaml") == parsed("s")
    with pytest.raises(ReadError, match="no job file"):
        parsed("--job", "s3://bucket/absent.yaml")


def test_shell_completion_reads_no_job():
    context = produce.run.make_context("run", ["s", "--job", "absent.yaml"], resilient_parsing=True)
    assert context.params["source"] == "s"


def test_help_needs_no_job_file():
    result = CliRunner().invoke(main, ["run", "--job", "absent.yaml", "--help"])
    assert (result.exit_code, result.stdout.split()[0]) == (0, "Usage:")
