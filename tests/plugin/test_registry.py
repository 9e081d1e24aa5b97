import json
import os
import re
import subprocess
import sys
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from click.testing import CliRunner

import srstac
from srstac.cli import main
from srstac.io.access import providers
from srstac.plugin import INTERFACE_VERSION, Method, hookimpl, registry
from srstac.plugin.registry import create_method, create_trainer
from testkit.builders import make_item, reflectance
from tests.methods import Mean, install, install_method, plugin_of

PROFILE = """
[providers.acme]
url = "http://127.0.0.1:9/{}"

[sensors.acme]
match = [{{ platform = "acme-1" }}]
bands.red = {{ aliases = ["ch3"], mtf = 0.17 }}
"""
LATE_PLUGIN = """
from srstac.plugin import hookimpl
from tests.methods import Mean

@hookimpl
def srstac_methods():
    return [type("Late", (Mean,), {"name": "late"})]
"""


def named(name):
    return type("Named", (Mean,), {"name": name})


def with_profiles(*paths):
    return lambda: SimpleNamespace(srstac_profiles=hookimpl(lambda: paths))


def listed():
    result = CliRunner().invoke(main, ["methods", "--json"])
    return {method["name"]: method for method in json.loads(result.stdout)}, result.stderr


@pytest.mark.parametrize(
    ("load", "message"),
    [
        (lambda: __import__("no_such_module"), "no_such_module.*Reinstall"),
        (lambda: sys.exit(3), "SystemExit"),
        (lambda: exec("from srstac.plugin import Tomorrow"), "Tomorrow.*Upgrade srstac"),
        (plugin_of(Mean, SRSTAC_INTERFACE=INTERFACE_VERSION + 1), "needs version.*Upgrade srstac"),
        (plugin_of(Mean, SRSTAC_INTERFACE="1.0"), "whole number"),
        (
            plugin_of(Mean, srstac_tomorrow=hookimpl(lambda: [Mean])),
            "srstac_tomorrow.*Upgrade srstac",
        ),
        (lambda: SimpleNamespace(srstac_methods=lambda: [Mean]), "@hookimpl"),
        (plugin_of(Mean()), "subclasses of srstac.plugin.Method"),
        (plugin_of(Method), "Give it a `reconstruct`"),
        (plugin_of(named("../up")), "cannot name a method"),
        (plugin_of(named("auto")), "kept for srstac"),
        (with_profiles("absent.toml"), "absent.toml is missing"),
    ],
)
def test_a_faulty_plugin_is_explained_and_breaks_nothing_else(monkeypatch, load, message):
    install(monkeypatch, "odd", load)
    methods, warnings = listed()
    assert methods["abtv"]["options"]["properties"]["norm"]["enum"] == ["l2", "l1"]
    assert "mean" not in methods
    assert re.fullmatch(
        f"Warning: The plugin 'odd' of the package srstac-odd.*{message}.*\n", warnings
    )
    assert create_method("bicubic", {}).name == "bicubic"
    with pytest.raises(srstac.UsageError, match=message):
        create_method("odd", {})


def test_a_plugin_of_this_interface_loads(monkeypatch):
    install(monkeypatch, "other", plugin_of(Mean, SRSTAC_INTERFACE=INTERFACE_VERSION))
    assert isinstance(create_method("mean", {}), Mean)


@pytest.mark.parametrize("entry", ["aaa", "the method's", "zzz"])
@pytest.mark.parametrize(("name", "first"), [("bicubic", "srstac"), ("mean", "srstac-stranger")])
def test_a_name_with_two_claims_goes_to_neither(monkeypatch, entry, name, first):
    install_method(monkeypatch, Mean)
    entry = name if entry == "the method's" else entry
    install(monkeypatch, entry, plugin_of(named(name)))
    with pytest.raises(srstac.UsageError, match="Uninstall one") as refusal:
        create_method(name, {})
    assert set(re.findall(r"package ([\w-]+)", str(refusal.value))) == {first, f"srstac-{entry}"}
    methods, warnings = listed()
    assert (name in methods, "rbf" in methods) == (False, True)
    assert str(refusal.value) in warnings


def test_a_method_that_cannot_describe_itself_hides_no_other(monkeypatch):
    install_method(monkeypatch, type("Odd", (Mean,), {"needs": property(lambda self: 1 / 0)}))
    methods, warnings = listed()
    assert ("rbf" in methods, "'mean' cannot describe" in warnings) == (True, True)


def test_a_method_imports_no_other_built_in():
    code = (
        "import sys; from srstac.plugin.registry import create_method; create_method('rbf', {});"
        "print(*{m for m in sys.modules if m.startswith('srstac_') and '.' not in m})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "srstac_rbf\n"


def test_packages_are_searched_once_and_again_when_one_is_installed(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    os.utime(tmp_path, (0, 0))  # so that the clock's step cannot hide the change
    search = Mock(wraps=registry.entry_points)
    monkeypatch.setattr(registry, "entry_points", search)
    assert "late" not in listed()[0]
    create_method("bicubic", {})
    assert search.call_count == 1

    (tmp_path / "late_plugin.py").write_text(LATE_PLUGIN)
    (package := tmp_path / "late-1.dist-info").mkdir()
    (package / "METADATA").write_text("Name: late\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[srstac]\nlate = late_plugin\n")
    assert create_method("late", {}).name == "late"


def test_options_that_are_no_mapping_get_one_message():
    with pytest.raises(srstac.UsageError, match="Bad options for bicubic"):
        create_method("bicubic", ["strength=2"])


def test_a_trainer_has_the_name_of_its_method():
    assert create_trainer("scsr", {}).name == "scsr"


def test_a_plugin_adds_a_sensor_and_a_provider(monkeypatch, tmp_path):
    (tmp_path / "acme.toml").write_text(PROFILE.format("stac"))
    install(monkeypatch, "acme", with_profiles(tmp_path))
    item = make_item(tmp_path, "a", {"ch3": reflectance()}, properties={"platform": "acme-1"})
    assert srstac.load([item], ["red"])["red"].attrs["mtf"] == 0.17
    assert providers()["acme"].url == "http://127.0.0.1:9/stac"


def test_two_plugins_with_one_profile_are_named_until_the_user_decides(
    monkeypatch, tmp_path, caplog, profile
):
    for name in ("one", "two"):
        (tmp_path / f"{name}.toml").write_text(PROFILE.format(name))
        install(monkeypatch, name, with_profiles(tmp_path / f"{name}.toml"))
    assert providers()["acme"].url.endswith("one")
    profile(PROFILE.format("own"))
    assert providers()["acme"].url.endswith("own")
    (warning,) = caplog.messages
    assert re.search(r"srstac-one and .*srstac-two both describe providers\.acme", warning)
