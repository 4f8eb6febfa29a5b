"""Each model of the gallery, at a toy size, beside its defining equation in NumPy."""

import numpy as np
import pytest
import torch
from helpers import ROOT, cli, stage, train

import torchtdhl
from torchtdhl.models.build import build_agent
from torchtdhl.options.resolve import resolve
from torchtdhl.usercode.check import check_users_code
from torchtdhl.usercode.model_file import load_model

FOLDER = ROOT / "examples" / "models"
MODELS = {
    "two_pathways": "TwoPathways",
    "task_switching": "TaskSwitching",
    "late_dopamine": "LateDopamine",
    "spiking_actor": "SpikingActor",
    "replay": "Replay",
    "place_fields": "PlaceFields",
    "successor": "Successor",
}
DT, CUE = 0.1, torch.tensor([1])


def flag_of(name):
    return f"{FOLDER / name}.py:{MODELS[name]}"


def agent_of(name, agents=1, **options):
    model = load_model(flag_of(name))
    settings = resolve({"stages": [stage()], "model": model, **options})
    return build_agent(settings, range(agents), {"model": model})


def walk(agent, steps=12):
    """Along a line, with a reward in the last steps. Each array has a row for each step."""
    seen = []
    for step in range(steps):
        position, reward = torch.tensor([[0.04 * step, 0.1]]), torch.tensor([float(step >= 6)])
        response = agent(position, CUE, reward)
        inputs = agent.senses(position, None, CUE)
        values = (position, inputs, agent.previous_features, agent.actor.rates, reward)
        seen.append([each[0].double().numpy() for each in (*values, response.td_error)])
    return map(np.array, zip(*seen, strict=True))


def assert_close(found, expected):
    assert np.abs(expected).max() > 0
    np.testing.assert_allclose(found[0], expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize("name", MODELS)
def test_a_model_trains_by_its_flag_on_the_fused_engine(name, tmp_path, caplog):
    toy = ("--agents=2", "--sessions=2", "--max-time=3", "--probes=[]", "--goal-radius=0.7")
    size = ("--hidden-units=40",) if name in ("two_pathways", "spiking_actor", "replay") else ()
    quiet = ("--engine=fused", "--no-figures", "--no-tensorboard", "--out", tmp_path)
    assert cli("train", "1pa", "--model", flag_of(name), *toy, *size, *quiet) == 0
    assert not caplog.messages
    assert torchtdhl.load(tmp_path).weights()["actor.weight"].any()


@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_a_page_of_public_names(name):
    source = (FOLDER / f"{name}.py").read_text("utf-8")
    assert len(source.splitlines()) <= 65
    assert "._" not in source.replace(".__init__", "")
    assert "from torchtdhl." not in source


@pytest.mark.parametrize("gain", [1.0, 0.0])
def test_each_of_two_pathways_has_its_own_rate(gain):
    options = {"learning_rate": 1e-3, "direct_rate": 0.02, "hidden_gain": gain}
    agent = agent_of("two_pathways", hidden_units=30, **options)
    _, inputs, _, actions, _, td_errors = walk(agent)
    hidden = gain * np.maximum(inputs @ agent.hidden.layer.weight[0].numpy(), 0)
    pre = np.hstack([0.02 * inputs, 1e-3 * hidden])[:-1]
    assert_close(agent.critic.weight, DT * td_errors[1:] @ pre)
    assert_close(
        agent.actor.weight, DT * np.einsum("t,ti,tj->ij", td_errors[1:], pre, actions[:-1])
    )


def test_no_sum_of_the_switching_tasks_cue_cells_tells_its_goals_apart():
    rates = agent_of("task_switching").cue_cells(torch.arange(5)).numpy()
    contexts, stimuli = np.eye(2)[[0, 0, 1, 1]], np.eye(2)[[0, 1, 0, 1]]
    np.testing.assert_array_equal(rates, 3 * np.vstack([np.zeros(4), np.c_[contexts, stimuli]]))
    goals = resolve({"task": FOLDER / "tasks" / "exclusive-or.toml"}).stages[0].goals
    sides = np.array([1 if goal.site == goals[0].site else -1 for goal in goals])
    assert not (sides @ rates[1:]).any()


@pytest.mark.parametrize(("steps", "trace_time"), [(0, 0.0), (3, 0.0), (3, 0.5)])
def test_late_dopamine_meets_a_trace(steps, trace_time):
    agent = agent_of("late_dopamine", delay=steps * DT, trace_time=trace_time, learning_rate=0.01)
    _, inputs, _, actions, _, td_errors = walk(agent)
    late = np.r_[np.zeros(steps), td_errors][1 : len(td_errors)]
    share = DT / trace_time if trace_time else 1
    ages = np.subtract.outer(np.arange(len(late)), np.arange(len(late)))
    credit = DT * 0.01 * late @ np.tril(share * (1 - share) ** np.abs(ages))
    assert_close(agent.critic.weight, credit @ inputs[:-1])
    assert_close(agent.actor.weight, np.einsum("t,ti,tj->ij", credit, inputs[:-1], actions[:-1]))


def test_a_late_reward_arrives_before_its_trial_ends():
    settings = resolve({"task": "1pa", "model": load_model(flag_of("late_dopamine"))})
    assert -settings.reward_decay * np.log(1 - settings.reward_consumed) > 2 + 2


def test_spikes_are_poisson_and_both_move_the_agent_and_teach_it():
    torch.manual_seed(0)
    agent = agent_of("spiking_actor", 200, hidden_units=8, firing_rate=50, learning_rate=0.1)
    position, cue, reward = torch.zeros(200, 2), CUE.repeat(200), torch.ones(200)
    move = agent(position, cue, reward).displacement.numpy()
    features, passed_on = agent.previous_features.numpy().copy(), agent.actor.rates.numpy().copy()
    counts, means = 5 * passed_on, 5 * agent.actor.membrane.potential.relu().numpy()
    np.testing.assert_allclose(counts, counts.round(), atol=1e-5)
    assert abs((counts - means).sum() / np.sqrt(means.sum())) < 4
    assert ((counts - means) ** 2).sum() / means.sum() == pytest.approx(1, abs=0.15)
    angles = 2 * np.pi * np.arange(1, 41) / 40
    expected = DT * 30 / 40 * passed_on @ np.c_[np.sin(angles), np.cos(angles)]
    np.testing.assert_allclose(move, expected, atol=1e-5)
    td_error = agent(position, cue, reward).td_error.numpy()
    assert_close(agent.actor.weight, DT * 0.1 * td_error[0] * np.outer(features[0], passed_on[0]))


def test_replay_repeats_the_last_rewarded_path_and_a_night_forgets():
    agent = agent_of("replay", hidden_units=30, replays=2, learning_rate=1e-3, kept_overnight=0.5)
    _, _, rates, actions, rewards, _ = walk(agent)
    critic, actor = (part.weight[0].double().numpy() for part in (agent.critic, agent.actor))
    # The second trial has no reward, so the first is replayed again.
    for _ in range(2):
        agent.after_trial()
        agent.reset()
    for _ in range(2 * 2):
        value = np.maximum(rates @ critic, 0)
        td_errors = rewards[1:] + (value[1:] - (1 + DT / 2) * value[:-1]) / DT
        critic += DT * 1e-3 * td_errors @ rates[:-1]
        actor += DT * 1e-3 * np.einsum("t,ti,tj->ij", td_errors, rates[:-1], actions[:-1])
    agent.after_session()
    assert_close(agent.critic.weight, 0.5 * critic)
    assert_close(agent.actor.weight, 0.5 * actor)


def test_replay_obeys_a_stages_settings_and_lesion(tmp_path):
    def weights(name, stage_keys, **options):
        stages = [stage(silence={"hidden": 0.5}, **stage_keys)]
        small = {"agents": 1, "max_time": 3, "goal_radius": 0.7, "hidden_units": 30}
        model = load_model(flag_of("replay"))
        run = train(tmp_path / name, stages=stages, model=model, **small, **options)
        return run.weights()["critic.weight"]

    changes = {"learning_rate": 1e-6, "td_time_constant": 0.5}
    of_run = weights("run", {}, **changes)
    assert (of_run == 0).sum() >= 15
    assert_close(weights("stage", {"settings": changes}), of_run[0])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("two_pathways", {"stages": [stage(silence={"hidden": 1})]}),
        ("place_fields", {"stages": [stage(remap=True)]}),
        ("successor", {"bump": True}),
        ("late_dopamine", {"delay": 4}),
    ],
)
def test_a_model_refuses_what_it_would_get_wrong(name, options):
    with pytest.raises(torchtdhl.InputError):
        agent_of(name, **options)


def test_a_setting_that_a_models_layer_ignores_gets_a_warning(caplog):
    model = load_model(flag_of("two_pathways"))
    options = {"hidden_units": 30, "activation": "phi_a", "excitatory_inputs": 5}
    check_users_code(resolve({"task": "1pa", "model": model, **options}), {"model": model})
    assert "excitatory_inputs does not reach your own hidden_layer" in caplog.text
    assert "activation does not" not in caplog.text


def test_place_fields_climb_the_gradient_of_the_value():
    agent, usual = agent_of("place_fields", field_rate=5.0), agent_of("successor")
    np.testing.assert_allclose(agent.place_cells.centres, usual.place_cells.centres, atol=1e-6)
    positions, *_ = walk(agent)
    centres = agent.place_cells.centres[0].double().numpy()
    weights, rates = (
        each[0, :49].double().numpy() for each in (agent.critic.weight, agent.previous_features)
    )
    td_error = float(agent(torch.zeros(1, 2), CUE, torch.ones(1)).td_error)
    width = 1.6 / 6
    gradient = (weights * rates)[:, None] * (positions[-1] - centres) / width**2
    moved = agent.place_cells.centres.double().numpy() - centres
    np.testing.assert_allclose(moved[0], DT * 5 * td_error * gradient, atol=1e-6)
    assert np.abs(moved).max() > 1e-4
    density = np.exp(-((centres + moved[0]) ** 2).sum(1) / (2 * width**2)).sum()
    assert_close(agent.measures()["density_at_goal"], density)


def test_successor_features_come_to_predict_a_cycle():
    successor = agent_of("successor", horizon=0.4, successor_rate=5.0).successor
    for step in range(300):
        successor(torch.eye(67)[None, step % 3])
    discount, transitions = 0.4 / (0.4 + DT), np.roll(np.eye(3), 1, axis=1)
    expected = (1 - discount) * np.linalg.inv(np.eye(3) - discount * transitions)
    assert_close(successor.matrix[:, :3, :3], expected)
