"""The built-in profiles, as the plant file's loader sees them."""

from pathlib import Path

import pytest

from autotuner.plant.file import build_plant
from autotuner.plant.profiles import load_profile, profile_names
from autotuner.settings import Settings

PAGE = (Path(__file__).parents[2] / "docs" / "reference" / "profiles.md").read_text(encoding="utf-8")

# P, I and D for kc = 3 % per degree, ti = 90 s and td = 20 s on a span of 200 degrees, from each block's units.
TYPED_IN = {
    "generic-ideal": (3, 90, 20),
    "generic-series": (2, 60, 30),
    "generic-parallel": (3, 1 / 30, 60),
    "siemens-pid-compact": (3, 90, 20),
    "siemens-fb41": (3, 90_000, 20_000),
    "rockwell-pide-dependent": (6, 1.5, 1 / 3),
    "rockwell-pide-independent": (6, 4, 2),
    "rockwell-pid-dependent": (6, 1.5, 1 / 3),
    "rockwell-pid-independent": (6, 1 / 15, 120),
    "schneider-pidff": (3, 90_000, 20_000),
    "codesys-pid": (3, 90, 20),
    "iec-61131-3": (3, 90, 20),
    "eurotherm-3200": (100 / 3, 90, 20),
}


def plant_with(name):
    loop = {"name": "oven", "pv_span": [0, 200], "pv_limits": [90, 110], "output_limits": [0, 100]}
    loop["controller"] = {"profile": name}
    url = "modbus://127.0.0.1:5020"
    if name.startswith("generic"):
        values = ("pv", "setpoint", "output", "manual_output", "p", "i", "d")
        loop["tags"] = {tag: f"holding:{2 * k}:float32" for k, tag in enumerate(values)}
        loop["tags"]["mode"] = {"address": "holding:14:uint16", "auto": 1, "manual": 0}
    elif "{base}" in str(load_profile(name).tags):
        url, loop["controller"]["base"] = "opc.tcp://127.0.0.1:4840", "ns=3;s=Oven"
    return build_plant({"sample_time": "1s", "connections": {"plc": {"url": url}}, "loops": [loop]}, Path("plant.toml"))


@pytest.mark.parametrize("name", profile_names())
def test_profile_gives_a_whole_loop_in_the_blocks_own_units(name):
    plant = plant_with(name)
    assert plant.loops[0].block({}).to_native(Settings(3, 90, 20)) == pytest.approx(TYPED_IN[name])
    assert bool(plant.warnings) == (not name.startswith("generic"))


def test_base_node_gives_the_node_ids():
    points = plant_with("siemens-pid-compact").points
    assert points["oven.p"].tag.address == 'ns=3;s=Oven."Retain"."CtrlParams"."Gain"'


def test_docs_list_every_profile():
    assert [name for name in profile_names() if f"`{name}`" not in PAGE] == []


def test_documented_profile_loads(tmp_path):
    path = tmp_path / "acme.toml"
    path.write_text(PAGE.split("```toml")[2].split("```")[0], encoding="utf-8")
    block = plant_with(str(path)).loops[0].block({})
    assert block.to_native(Settings(3)) == (6, 9999, 0)
