"""Replay a recording of the authors' program through an engine."""

import json
import os
from pathlib import Path

import numpy as np
import torch

from torchtdhl.engines.learner import Learner
from torchtdhl.engines.records import MOVE, POSITION, REWARD, TD_ERROR, VALUE, AgentRecord
from torchtdhl.models.build import build_agent
from torchtdhl.options.resolve import resolve
from torchtdhl.world.protocol import Schedule, Target

FOLDER = Path(os.environ.get("TORCHTDHL_TRACES") or Path(__file__).parent / "data" / "traces")
TRACES = sorted(FOLDER.glob("*.npz"))


def recorded_settings(trace):
    return json.loads(str(trace["settings"]))


def settings_of(trace):
    recorded = recorded_settings(trace)
    same = ("learning_rate", "dt", "max_time", "reward", "transient_cue", "bump", "td_scheme")
    options = {name: recorded[name] for name in (*same, "critic_noise")}
    options["landmarks"] = recorded["transient_cue"]
    layer, units, activation = recorded["layer"], recorded["units"], recorded["activation"]
    if layer == "classic":
        options["model"] = layer
    elif layer == "expanded":
        options |= {"model": layer, "hidden_units": units - 1}
    elif activation == "linear" and layer == "feedforward":
        options |= {"model": "linear", "hidden_units": units, "linear_gain": recorded["gain"]}
    else:
        model = "reservoir" if layer == "reservoir" else "nonlinear"
        options |= {"model": model, "hidden_units": units, "activation": activation}
        if activation.startswith("phi"):
            options["threshold"] = recorded["threshold"]
    stage = {"name": "trace", "sessions": 1, "repeats": len(trace["trial_cue"])}
    return resolve(options | {"stages": [stage | {"goals": [{"cue": 1, "site": 0}]}]})


def recorded_noise(trace, agent):
    seed, rows = recorded_settings(trace)["noise_seed"], len(trace["value"]) + 1
    actor, critic, bump, reservoir = agent.noise_sizes
    columns = [
        np.random.RandomState(seed + k).standard_normal((rows, width))
        for k, width in ((0, actor), (1, critic), (3, bump), (2, reservoir))
    ]
    draws = np.hstack(columns)
    first_rows = np.cumsum([0, *trace["trial_steps"]])

    def open_stream(_, trial):
        start = np.zeros(draws.shape[1])
        if bump:
            start[actor + critic :][:bump] = trace["trial_bump_start"][trial.number - 1] / 0.1
        remaining = np.vstack([start, draws[first_rows[trial.number - 1] :]])

        def fill(out):
            nonlocal remaining
            taken, remaining = remaining[: len(out)], remaining[len(out) :]
            torch.as_tensor(out)[: len(taken)] = torch.from_numpy(taken).float()

        return fill

    return open_stream


def check_trace(path, make_engine, trials=None):
    """With a number of `trials`, only those are taken, so the last weights are not known."""
    trace = dict(np.load(path))
    settings = settings_of(trace)
    agent = build_agent(settings, [0])
    if "w_in" in trace:
        agent.hidden.weight[0] = torch.from_numpy(trace["w_in"])
    if "w_rec" in trace:
        agent.hidden.recurrent.copy_(torch.from_numpy(trace["w_rec"]).T)
    plan = zip(trace["trial_cue"], trace["trial_start"], trace["trial_target"], strict=True)
    first = Schedule(settings, 0)[0]
    schedule = [
        first._replace(
            number=number,
            ends_session=number == len(trace["trial_cue"]),
            cue=int(cue) + 1,
            start=tuple(start),
            targets=(Target(1, int(cue) + 1, tuple(goal), True, *[settings.reward] * 2),),
        )
        for number, (cue, start, goal) in enumerate(plan, start=1)
    ]
    learner = Learner(AgentRecord(0), schedule[:trials])
    finished = list(make_engine(settings, agent, [learner], recorded_noise(trace, agent)).run())

    assert [len(trial.steps) for trial in finished] == list(trace["trial_steps"])[:trials]
    steps = np.concatenate([trial.steps for trial in finished])
    for key in ("position", "reward", "value", "td_error", "displacement"):
        trace[key] = trace[key][: len(steps)]
    for key, column in (("position", POSITION), ("reward", REWARD), ("value", VALUE)):
        np.testing.assert_allclose(steps[:, column], trace[key], rtol=0, atol=1e-3, err_msg=key)
    np.testing.assert_allclose(steps[:, TD_ERROR], trace["td_error"], rtol=0, atol=1e-2)
    np.testing.assert_allclose(steps[:, MOVE], trace["displacement"], rtol=0, atol=1e-3)
    for name in () if trials else ("actor", "critic"):
        expected = trace[f"w_{name}_final"]
        learned = learner.record.weights["trace"][f"{name}.weight"]
        np.testing.assert_allclose(learned, expected, rtol=0, atol=1e-3 * np.abs(expected).max())
