from pathlib import Path
from shutil import copytree, rmtree

import pytest

from autotuner.analysis import is_stable, robustness
from autotuner.block import Native
from autotuner.console.prediction import predict
from autotuner.errors import Refused, Status
from autotuner.workflow.adjust import Adjuster, Adjustment
from autotuner.workflow.run_folder import Run

RUN = Path(__file__).parents[1] / "releases" / "dcd163f" / "run"


@pytest.fixture
def adjuster(tmp_path):
    return Adjuster(Run.open(copytree(RUN, tmp_path / "runs" / "first")))


def scaled(adjuster, factor):
    own = adjuster.run.result.proposed_settings
    return Adjustment(typed={name: native._replace(p=factor * native.p) for name, native in own.items()})


@pytest.mark.parametrize(("ms", "controller"), [(1.3, "pi"), (2.0, "pid")])
def test_the_slider_keeps_its_limit_on_every_plausible_model(adjuster, ms, controller):
    proposal = adjuster.proposal(Adjustment(ms, controller))
    settings = [loop.settings for loop in proposal.loops]
    assert 0.95 * ms < max(robustness(model, settings, adjuster.blocks).peak for model in adjuster.models) <= ms
    assert proposal.controller == controller


def test_the_run_that_is_applied_holds_the_settings_that_were_shown(adjuster):
    shown = predict(adjuster.run.folder, Adjustment(1.4), 0)["settings"]
    adjuster.proposal(Adjustment(2.0))
    kept = Run.open(adjuster.run_with(Adjustment(1.4)).folder)
    for native, texts in zip(kept.result.proposed_settings.values(), shown, strict=True):
        assert native == pytest.approx([*map(float, texts)], rel=1e-5)
    assert (kept.result.status, kept.result.verification) == (Status.PROPOSED, None)
    assert kept.result.found_settings == adjuster.run.result.found_settings
    assert adjuster.run_with(Adjustment()) is adjuster.run


def test_settings_that_are_chosen_again_keep_their_run_and_its_outcome(adjuster):
    first = adjuster.run_with(scaled(adjuster, 0.8))
    first.conclude(Status.ROLLED_BACK)
    assert adjuster.run_with(scaled(adjuster, 0.7)).folder != first.folder
    again = adjuster.run_with(scaled(adjuster, 0.8))
    assert (again.folder, again.result.status) == (first.folder, Status.ROLLED_BACK)
    rmtree(first.folder)
    assert adjuster.run_with(scaled(adjuster, 0.8)).result.status == Status.PROPOSED


def test_settings_that_are_unstable_on_any_plausible_model_get_no_run(adjuster):
    def is_stable_at(factor):
        natives = scaled(adjuster, factor).typed.values()
        settings = [block.from_native(one) for block, one in zip(adjuster.blocks, natives, strict=True)]
        return is_stable(adjuster.model, settings, adjuster.blocks)

    low, high = 1, 20
    for _ in range(12):
        low, high = (middle, high) if is_stable_at(middle := (low + high) / 2) else (low, middle)
    for factor, words in ((high, "unstable on the model"), (low, "models that the data allows")):
        with pytest.raises(Refused, match=words):
            adjuster.run_with(scaled(adjuster, factor))
    assert [path.name for path in adjuster.run.folder.parent.iterdir()] == ["first"]
    assert "oscillate" in adjuster.proposal(scaled(adjuster, 0.7 * low)).warnings[0]


@pytest.mark.parametrize("native", [Native(0, 30, 0), Native(-1, 30, 0), Native(1, -30, 0), Native(1, 30, -1)])
def test_a_setting_of_the_wrong_sign_is_refused_and_the_present_response_stays(adjuster, native):
    typed = adjuster.run.result.proposed_settings | {"a": native}
    answer = predict(adjuster.run.folder, Adjustment(typed=typed), 0)
    assert answer["problem"].startswith("a: ")
    assert answer["curves"]["load"][0].keys() & {"new", "present"} == {"present"}


def test_the_present_settings_typed_in_predict_what_the_present_ones_do(adjuster):
    answer = predict(adjuster.run.folder, Adjustment(typed=adjuster.run.result.found_settings), 1)
    assert all(figure["new"] == figure["present"] for figure in answer["figures"])
    own, output, other = answer["curves"]["load"]
    assert (own["loop"], output["signal"], other["loop"]) == (1, "output", 0)
    assert own["new"] == own["present"]
    assert predict(adjuster.run.folder, Adjustment(), 1)["curves"]["setpoint"][0]["new"][-1] == pytest.approx(1, 0.02)
