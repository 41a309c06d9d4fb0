"""The safety core on a desk: a PLC that is a dictionary, and does only what a test says."""

import json
import math
from functools import cache
from pathlib import Path

from autotuner.plant.file import build_plant
from autotuner.plant.link import Snapshot
from autotuner.plant.plant import Precision
from autotuner.safety import moves
from autotuner.safety.facts import Ending, Happened, Outcome, Withdrawn
from autotuner.safety.observe import OBSERVERS
from autotuner.safety.ownership import Found, Mandate, Ownership, Write
from autotuner.safety.states import Event

MANUAL, AUTO, CASCADE = 0.0, 1.0, 2.0
CODES = {"manual": MANUAL, "auto": AUTO, "cascade": CASCADE}
FOUND = {"pv": 50.0, "setpoint": 50.0, "output": 40.0, "manual_output": 40.0, "p": 2.0, "i": 30.0, "d": 0.0}
FOUND |= {"mode": AUTO, "heartbeat": 0.0}
EVERYTHING = Mandate(*[frozenset("ab")] * 3, {"a.p": 4.0, "a.i": 10.0, "b.p": 5.0, "b.i": 20.0})
# The mode changes on the rising edge of `strobe`.
EDGE = {
    mode: {"status": {"state": code}, "command": [{"request": code}, {"strobe": 0}, {"strobe": 1}, {"strobe": 0}]}
    for mode, code in CODES.items()
}


def plant_data(a=None, b=None, heartbeat=False, **top):
    """Loops a and b and the watch w. A loop's keys may include its controller's, and tags."""

    def loop(name, first, keys):
        keys = dict(keys or {})
        controller = {"form": "ideal", "proportional": "gain", "error": "units", "time_unit": "s", "action": "reverse"}
        controller |= {key: keys.pop(key) for key in ("modes", "scan_time", "setpoint_tracks_pv") if key in keys}
        names = [tag for tag in FOUND if heartbeat or tag != "heartbeat"]
        names += ["request", "strobe"] * ("modes" in controller)
        tags = {tag: f"holding:{first + 2 * k}:float32" for k, tag in enumerate(names)} | keys.pop("tags", {})
        mode = tags.pop("mode")
        tags |= {"state": mode} if "modes" in controller else {"mode": {"address": mode, **CODES}}
        limits = {"pv_span": [0, 100], "pv_limits": [40, 60], "output_limits": [20, 70]}
        return {"name": name, **limits, "controller": controller, "tags": tags} | keys

    return {
        "sample_time": "1s",
        "max_duration": "1h",
        "permit": "holding:200:uint16",
        "abort": "holding:201:uint16",
        "connections": {"plc": {"url": "modbus://127.0.0.1:5020"}},
        "loops": [loop("a", 0, a), loop("b", 100, b)],
        "watch": [{"name": "w", "tag": "holding:202:float32", "limits": [0, 10]}],
    } | top


def plant_of(**keys):
    return _built(json.dumps(plant_data(**keys)))


@cache
def _built(text):
    return build_plant(json.loads(text), Path("plant.toml"))


def is_edge_triggered(values, loop):
    return f"{loop}.state" in values


def named(values):
    """a_pv=3 stands for the point a.pv."""
    return {name.replace("_", ".", 1): float(value) for name, value in values.items()}


def memory_of(plant, found):
    usual = {"permit": 1.0, "abort": 0.0, "w.value": 5.0} | {f"{x}.{tag}": v for x in "ab" for tag, v in FOUND.items()}
    usual |= {"a.state": AUTO, "b.state": AUTO}
    return {name: usual.get(name, 0.0) for name in plant.points} | named(found or {})


def snapshot_of(time, values):
    return Snapshot(time, dict(values), {name: "bad" for name, value in values.items() if math.isnan(value)})


class Desk:
    def __init__(self, mandate=EVERYTHING, found=None, steps=None, looks=True, **keys):
        """steps has those of integer registers. Without a first look, it is as after a crash."""
        self.plant, self.now = plant_of(**keys), 0.0
        self.values = memory_of(self.plant, found)
        self.found = snapshot_of(0.0, self.values)
        loops = {loop.name: Found.of(loop, self.values) for loop in self.plant.loops}
        precisions = {name: Precision(step) for name, step in named(steps or {}).items()}
        self.own = Ownership(self.plant, loops, precisions, mandate)
        self.a, self.b = self.own.loops.values()
        if looks:
            self.own.looked(self.found)

    def take_in(self, *facts):
        for fact in facts:
            self.own.take_in(fact)
        return [*facts]

    def happen(self, *events, loop="a"):
        self.take_in(*(Happened(loop, event) for event in events))
        return self

    def look(self, after=1.0, **changes):
        """The facts that come of it."""
        self.now += after
        self.values |= named(changes)
        snapshot = snapshot_of(self.now, self.values)
        facts = [fact for observer in OBSERVERS for fact in self.take_in(*observer(self.own, snapshot))]
        self.own.looked(snapshot)
        return facts

    def send(self, write, outcome=Outcome.ACKNOWLEDGED, lands=True):
        """Past the gate. It stays in doubt for 6 s."""
        record = self.own.owners[write.slot.name]
        if intent := record.intent(write):
            self.take_in(intent)
        if intent and not outcome.may_have_landed:
            self.own.take_in(Withdrawn(intent.slot))
        record.sent(write, intent is not None, outcome, self.now, self.now + 6)
        if lands:
            self.values[write.point] = float(write.value)

    def write(self, name, value, outcome=Outcome.ACKNOWLEDGED, lands=True):
        self.send(self.wish(name, value), outcome, lands)
        return self

    def wish(self, name, value):
        if name.endswith(".mode"):
            return moves.mode_step(self.own.loops[name[0]], value)
        return Write.of(self.own.slots[name], value)

    def arm(self, loop="a"):
        self.write(f"{loop}.heartbeat", 1).look()
        return self

    def hold(self, loop="a", at=None):
        """In manual, with a PV that has been seen to move, and may pause for ever."""
        self.happen(Event.TAKE, loop=loop)
        if self.own.loops[loop].mode.shown != "manual":
            record = self.own.loops[loop]
            for step in range(len(record.loop.command_steps("manual"))):
                self.send(moves.mode_step(record, "manual", step), lands=False)
        status = f"{loop}_state" if is_edge_triggered(self.values, loop) else f"{loop}_mode"
        self.look(**{status: MANUAL, f"{loop}_pv": self.values[f"{loop}.pv"] + 0.01})
        self.happen(Event.IN_MANUAL, loop=loop)
        self.own.loops[loop].sight.longest_pause = math.inf
        if at is not None:
            self.write(f"{loop}.manual_output", at).look(**{f"{loop}_output": at})
        return self

    def trial(self, **new):
        """Writes these settings or setpoints, and sees each land."""
        for name, value in named(new).items():
            self.happen(Event.TRY, loop=name[0]).write(name, value).look()
        return self

    def end(self):
        self.take_in(Ending(), *(Happened(name, Event.RETURN) for name in "ab"))
        return self
