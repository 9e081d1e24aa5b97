import json
import logging
import os
import signal
import subprocess
import sys
import warnings
from datetime import UTC, datetime

import click
import pytest
from click.testing import CliRunner

from srstac import ReadError, UsageError
from srstac.cli import main

PROGRESS = {"stage": "Tiles", "done": 1, "total": 4}
URL = "https://me:secret@127.0.0.1/a.tif?sig=secret"


@pytest.fixture
def invoke(monkeypatch):
    """Runs a function as a subcommand, with stderr on a pipe."""
    monkeypatch.delenv("SRSTAC_LOG_FORMAT")

    def call(work, *before, after=()):
        monkeypatch.setitem(main.commands, "demo", click.Command("demo", callback=work))
        return CliRunner().invoke(main, [*before, "demo", *after])

    return call


def lines_of(result):
    return [json.loads(line) for line in result.stderr.splitlines()]


def talk():
    logging.getLogger("srstac.engine").info("Tiles\n1/4", extra={"progress": PROGRESS})
    logging.getLogger("library").warning("Retrying %s", URL)
    warnings.warn("Old", stacklevel=1)
    print("Stray", "words", file=sys.stderr)
    click.echo("Counted", err=True)
    click.echo("Result")


def test_without_a_terminal_every_line_is_json(invoke):
    result = invoke(talk)
    progress, library, warning, *stray = lines_of(result)
    assert datetime.fromisoformat(progress.pop("time")).tzinfo == UTC
    fields = {"level": "info", "logger": "srstac.engine", "message": "Tiles\n1/4"}
    assert progress == fields | {"progress": PROGRESS}
    assert library["message"] == "Retrying https://127.0.0.1/a.tif"
    assert (warning["level"], "UserWarning: Old" in warning["message"]) == ("warning", True)
    assert [line["message"] for line in stray] == ["Stray words", "Counted"]
    assert result.stdout == "Result\n"


def test_a_terminal_gets_text_and_either_can_be_forced(invoke, monkeypatch):
    def warn():
        logging.getLogger("srstac").warning("Few frames.")

    assert invoke(warn, "--log-format", "text").stderr == "Warning: Few frames.\n"
    monkeypatch.setattr("click.testing._NamedTextIOWrapper.isatty", lambda self: True)
    assert invoke(warn).stderr == "Warning: Few frames.\n"
    monkeypatch.setenv("SRSTAC_LOG_FORMAT", "json")
    assert lines_of(invoke(warn))[0]["message"] == "Few frames."


@pytest.mark.parametrize(("kind", "code"), [(UsageError, 2), (ReadError, 1), (KeyError, 1)])
def test_a_failure_is_one_line_and_keeps_its_exit_code(invoke, kind, code):
    def fail():
        raise kind(f"No {URL}")

    result = invoke(fail)
    (line,) = lines_of(result)
    assert (line["level"], line["exit_code"], result.exit_code) == ("error", code, code)
    assert ("traceback" in line) == (kind is KeyError)
    assert "secret" not in result.stderr


def test_a_wrong_flag_is_json_and_help_is_text(invoke):
    assert lines_of(invoke(talk, after=["--wrong"]))[0]["exit_code"] == 2
    helped = invoke(talk, after=["--help"])
    assert (helped.exit_code, helped.stderr, helped.stdout[:6]) == (0, "", "Usage:")


WAITING = """
import signal, sys, time, click
from srstac.cli import main

class Finalized:
    def __del__(self):
        print("working", flush=True)
        time.sleep(60)

def work():
    try:
        Finalized() if sys.argv[1] == "finalizer" else print("working", flush=True)
        time.sleep(60)
    finally:
        time.sleep(float(sys.argv[2]))
        print("cleaning", flush=True)
        time.sleep(float(sys.argv[3]))

signal.signal(signal.SIGINT, signal.default_int_handler)
main.add_command(click.Command("demo", callback=work))
main(["--log-format", "json", "demo"])
"""


def waiting(*arguments):
    command = [sys.executable, "-c", WAITING, *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    assert process.stdout.readline() == "working\n"
    return process


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize(
    ("name", "code", "place"),
    [("SIGTERM", 143, "work"), ("SIGINT", 130, "work"), ("SIGTERM", 143, "finalizer")],
)
def test_a_signal_stops_cleanly(name, code, place):
    process = waiting(place, 0, 0)
    process.send_signal(signal.Signals[name])
    out, err = process.communicate(timeout=30)
    assert (process.returncode, out) == (code, "cleaning\n")
    assert json.loads(err)["message"] == f"Stopped by {name}."


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_second_signal_does_not_wait_for_the_cleaning():
    process = waiting("work", 0.6, 60)
    process.terminate()
    assert process.stdout.readline() == "cleaning\n"
    process.terminate()
    assert (process.communicate(timeout=30), process.returncode) == (("", ""), 143)
