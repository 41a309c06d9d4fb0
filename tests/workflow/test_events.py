from itertools import groupby

import pytest

from autotuner.workflow.events import BaselineTaken, Proposed, Sampled, SamplingStarted, StageChanged, Warned
from tests.plants import single


def test_the_stream_tells_a_whole_tune(rig_for):
    rig, events = rig_for(single(2, 20, 4)), []
    rig.context.events.subscribe(events.append)
    assert rig.tune("quick", "blt", apply=True, ms=1.4) == 0, rig.error

    recorded = rig.run.recording().stage
    assert sum(isinstance(event, Sampled) for event in events) == len(recorded)
    assert [x.progress.label for x in events if isinstance(x, StageChanged)] == [x for x, _ in groupby(recorded)]
    assert [x.text for x in events if isinstance(x, Warned)] == rig.result["warnings"] != []
    milestones = [type(x) for x in events if isinstance(x, SamplingStarted | Proposed)]
    assert milestones == [SamplingStarted, Proposed, SamplingStarted]


def test_the_baseline_is_told_once_before_the_first_write(rig_for):
    rig, told = rig_for(single(2, 20, 4)), []
    rig.context.events.subscribe(lambda x: isinstance(x, BaselineTaken) and told.append((x.loops, len(rig.plc.writes))))
    assert rig.tune("quick") == 0, rig.error
    (((found,), writes),) = told
    assert (found.loop, writes) == ("oven", 0)
    assert (found.noise, found.swing) == pytest.approx((0.02, 1), rel=0.3)  # 1 % of the span
