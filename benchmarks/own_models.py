"""Users' models, each written in the plainest way, beside the built-in model of the same size."""

import time
from functools import partial
from pathlib import Path

import torch

import torchtdhl
from benchmarks.measure import Rows, in_turns, speed_ratio, timed_training, training_microseconds
from torchtdhl.circuit import Agent
from torchtdhl.engines.fused.whole_step.machine_code import _compiled
from torchtdhl.usercode.model_file import load_model

_PLACE_CELLS = 49


class InhibitedAgent(Agent):
    def find_features(self, inputs, noise=None):
        rates = super().find_features(inputs, noise)
        return torch.relu(rates - rates.mean(1, keepdim=True))


class LateralInhibition(torchtdhl.Model):
    agent_class = InhibitedAgent


class DriftingAgent(Agent):
    def forward(self, position, *others):
        response = super().forward(position, *others)
        centres = self.senses.place_cells.centres
        drift = 1e-3 * response.td_error[:, None] * self.previous_features[:, :_PLACE_CELLS]
        centres += drift[:, :, None] * (position[:, None] - centres)
        return response


class PlasticFields(torchtdhl.models.Classic):
    agent_class, learning_rate = DriftingAgent, 1e-3

    def build(self, context):
        agent = super().build(context)
        cells = agent.senses.place_cells
        cells.register_per_agent("centres", cells.centres, "plastic")
        return agent


class SuccessorLayer(torchtdhl.PopulationModule):
    def build(self, context):
        agents = len(context.population)
        self.register_per_agent("matrix", torch.eye(_PLACE_CELLS).repeat(agents, 1, 1), "plastic")
        self.register_per_agent("last", torch.zeros(agents, _PLACE_CELLS), "state")

    def predict(self, place):
        return torch.einsum("ai,aij->aj", place, self.matrix)

    def forward(self, inputs):
        place, cue = inputs[:, :_PLACE_CELLS], inputs[:, _PLACE_CELLS:]
        future = self.predict(place)
        error = self.last + 0.9 * future - self.predict(self.last)
        self.matrix += 0.01 * self.last[:, :, None] * error[:, None, :]
        self.last.copy_(place)
        return torch.cat([0.1 * future, cue], 1)


class SuccessorMatrix(torchtdhl.Model):
    learning_rate = 1e-3

    def build(self, context):
        return super().build(context, hidden_layer=SuccessorLayer())


class HeavyAgent(Agent):
    def forward(self, *arguments):
        response = super().forward(*arguments)
        self.velocity = 0.7 * self.velocity + 0.3 * response.displacement
        return response._replace(displacement=self.velocity)


class Inertia(torchtdhl.models.Classic):
    agent_class, learning_rate = HeavyAgent, 1e-3

    def build(self, context):
        agent = super().build(context)
        agent.register_per_agent("velocity", torch.zeros(len(context.population), 2), "state")
        return agent


def _beside(built_in: dict, model: torchtdhl.Model, **settings: object) -> str:
    runs = [built_in | settings, {"model": model, "engine": "fused"} | settings]
    for run in runs:
        timed_training(**run | {"sessions": 1})
    return speed_ratio(*in_turns(*(partial(training_microseconds, run) for run in runs)))


def own_models(_: str) -> Rows:
    classic = {"model": "classic", "learning_rate": 1e-3}
    for model in (PlasticFields(), SuccessorMatrix(), Inertia()):
        yield f"{type(model).__name__}, against `classic`", _beside(classic, model, agents=2)
    for units in (1024, 8192):
        size = {"hidden_units": units, "learning_rate": 1e-5 * 8192 / units, "sessions": 30}
        name = f"lateral inhibition of {units} units, against the built-in layer"
        yield name, _beside({}, LateralInhibition(), **size)


def gallery(_: str) -> Rows:
    """The models of examples/models, each in the task with one goal."""
    classic, wide = {"model": "classic"}, {"hidden_units": 2048}
    for flag, built_in in (
        ("two_pathways.py:TwoPathways", wide),
        ("task_switching.py:TaskSwitching", classic),
        ("late_dopamine.py:LateDopamine", classic),
        ("spiking_actor.py:SpikingActor", {}),
        ("replay.py:Replay", wide),
        ("place_fields.py:PlaceFields", classic),
        ("successor.py:Successor", classic),
    ):
        model = load_model(str(Path(__file__).parents[1] / "examples" / "models" / flag))
        # At so low a rate the trials stay long, so that steps count, and not starting a run.
        result = _beside(built_in, model, task="1pa", learning_rate=1e-9, sessions=20, probes=[])
        yield f"{type(model).__name__}, against `{built_in.get('model', 'nonlinear')}`", result


def body(_: str) -> Rows:
    """At so low a rate the trials stay long, so that steps count, and not starting a run."""
    for task, sessions in (("1pa", 40), ("water-maze", 40), ("t-maze", 100)):
        usual = {"task": task, "model": "classic", "learning_rate": 1e-9, "sessions": sessions}
        runs = [usual | {"probes": []}, usual | {"probes": [], "cruise_speed": 0.2}]
        for run in runs:
            timed_training(**run | {"sessions": 1})
        rounds = in_turns(*(partial(training_microseconds, run) for run in runs))
        yield f"`classic` with a body in `{task}`, against none", speed_ratio(*rounds)


def first_compilation(_: str) -> Rows:
    """A whole run of six one-second trials, with the check beside the modules."""
    models = {
        "a successor matrix": {"model": SuccessorMatrix()},
        "lateral inhibition": {"model": LateralInhibition()},
        "an eligibility trace": {"eligibility_time": 0.3},
    }
    for name, settings in models.items():
        _compiled.cache_clear()
        began = time.perf_counter()
        timed_training(**settings, sessions=1, max_time=1)
        yield f"a first, tiny run of {name}", f"{time.perf_counter() - began:.1f} s"
