import re
import subprocess
import sys
from pathlib import Path

import control
import numpy as np
import pytest
from pytest import approx

import autotuner

ROOT = Path(__file__).parents[2]
S = np.array([0.02j, 0.7j, 5j])


def test_the_worked_example_prints_what_the_page_says(tmp_path, monkeypatch, capsys):
    page = (ROOT / "docs" / "reference" / "python-api.md").read_text(encoding="utf-8")
    code, printed = (re.search(rf"```{kind}\n(.*?)```", page, re.DOTALL)[1] for kind in ("python", "text"))
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    assert capsys.readouterr().out == printed
    assert autotuner.load_model("column.toml").response(S) == approx(autotuner.load_model("wood-berry").response(S))
    assert all(f"`{name}" in page for name in autotuner.__all__)


def test_importing_the_package_loads_no_numpy():
    code = "import sys, autotuner; print('numpy' in sys.modules, autotuner.Model.__name__, 'numpy' in sys.modules)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT, check=True)
    assert result.stdout.split() == ["False", "Model", "True"]


def test_every_export_loads_and_nothing_else_does():
    assert [getattr(autotuner, name).__name__ for name in autotuner.__all__] == autotuner.__all__
    assert not hasattr(autotuner, "Block")


@pytest.mark.parametrize("plant", ["boiler", "ogunnaike-ray"])
def test_a_model_survives_the_round_trip(plant):
    model = autotuner.load_model(plant)
    system, delays = autotuner.to_control(model)
    assert system(0.7j) * np.exp(-0.7j * delays) == approx(model.response(0.7j))
    assert autotuner.from_control(system, delays, time_unit=model.time_unit) == model


def test_state_space_elements_keep_only_their_own_poles():
    basis = np.random.default_rng(0).normal(size=(3, 3))
    modes = control.ss(np.diag([0, -0.1, -2]), [[1, 0], [1, 1], [0, 1]], [[1, 0, 0], [0, 1, -1]], 0)
    model = autotuner.from_control(control.similarity_transform(modes, basis), 0.5)
    assert model.response(S) == approx(np.moveaxis(modes(S) * np.exp(-0.5 * S), -1, 0), abs=1e-7)
    assert [[(e.integrators, len(e.lags)) for e in row] for row in model.elements] == [
        [(1, 0), (0, 0)],
        [(0, 1), (0, 2)],
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((control.tf([1], [1, -0.5], 0.1),), "discrete time"),
        ((control.tf([1], [1, 1]), [1, 2]), "1 rows"),
        ((control.tf([1], [1, 1]), -1), "cannot be negative"),
        (([[1]],), "must be a TransferFunction"),
    ],
)
def test_bad_systems(arguments, message):
    with pytest.raises(autotuner.AutotunerError, match=message):
        autotuner.from_control(*arguments)
