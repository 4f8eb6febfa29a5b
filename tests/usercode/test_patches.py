"""Changes that a script makes: replaced methods and constants, subclasses and hooks."""

import inspect
import shutil
from importlib import import_module
from unittest.mock import patch

import numpy as np
import pytest
import torch
from helpers import AGREEMENT, ROOT, cli, stage, train
from torch import nn

import torchtdhl
from torchtdhl import InputError, analysis, circuit
from torchtdhl.engines.batched.one_pass import why_not_one_pass
from torchtdhl.engines.fused import loop
from torchtdhl.engines.fused.coverage import has_kernels
from torchtdhl.models.build import build_agent
from torchtdhl.options.resolve import resolve
from torchtdhl.training.scheduling import cluster
from torchtdhl.usercode.edits import link, record, sources
from torchtdhl.world.arena import Arena

BRIEF = {"agents": 1, "sessions": 1, "probes": [1], "probe_time": 1}
TRACKED = [f"torchtdhl.{path.parent.name}.{path.stem}" for path in sources.SOURCES_AT_IMPORT]


def wrap(patch, kind, change, method="forward"):
    usual = getattr(kind, method)
    patch.setattr(kind, method, lambda *given, **more: change(usual(*given, **more)))


def test_the_kernels_are_linked_to_this_source():
    assert link.current_fingerprints() == link.linked_fingerprints(), (
        "circuit/ or world/ has changed. Update the kernels, then run `make link-kernels`."
    )


def functions_and_constants(module):
    for name, value in vars(module).items():
        if (inspect.isfunction(value) and value.__module__ == module.__name__) or (
            name.isupper() and isinstance(value, int | float)
        ):
            yield value, name


@pytest.mark.parametrize("name", TRACKED)
def test_every_function_and_constant_is_part_of_a_fingerprint(name, monkeypatch):
    for value, attribute in functions_and_constants(import_module(name)):
        with monkeypatch.context() as patch:
            for module in map(import_module, TRACKED):
                if getattr(module, attribute, None) is value:
                    patch.setattr(module, attribute, len if callable(value) else value + 1)
            assert link.edited_classes(), attribute
    assert not link.edited_classes()


@pytest.mark.parametrize(
    "options",
    [
        {"model": "one_shot", "one_shot_layer": "reservoir", "bump": True},
        {"model": "expanded", "rate_maps": np.ones((4, 3, 3))},
        {},
    ],
)
def test_no_kernel_runs_for_a_module_whose_forward_is_replaced(options, monkeypatch):
    settings = resolve({"task": "6pa", "hidden_units": 70, **options})
    agent = build_agent(settings, [0])
    assert has_kernels(settings, agent, [0])
    kinds = {type(module) for module in agent.modules()} | {Arena}
    assert kinds <= loop.stands_in_for.classes
    for kind in kinds:
        with monkeypatch.context() as patch:
            wrap(patch, kind, lambda result: result)
            assert not has_kernels(settings, agent, [0]), kind
            if not options:
                assert f"{kind.__name__} in " in why_not_one_pass(settings, agent)


def test_a_patch_counts_is_recorded_and_is_needed_to_resume(tmp_path, monkeypatch, caplog, capsys):
    def constant(size):
        return lambda error: torch.full_like(error, size)

    with monkeypatch.context() as patch:
        wrap(patch, circuit.TDError, constant(0.5))
        run = train(tmp_path / "run", engine="fused", quiet=False, **BRIEF)
        assert "With edits to TDError in circuit/td_error.py." in capsys.readouterr().out
        assert (run.steps()["td_error"] == 0.5).all()
        (run.path / "agents" / "agent-00000.safetensors").unlink()
        assert (torchtdhl.resume(run.path, quiet=True).steps()["td_error"] == 0.5).all()
    with monkeypatch.context() as patch:
        wrap(patch, circuit.TDError, constant(0.6))
        with pytest.raises(InputError, match="had another edit"):
            torchtdhl.resume(run.path)
    assert cli("resume", run.path) == 2
    analysis.record_probe(run)
    assert "was trained with other code: TDError" in caplog.text


def test_only_the_edits_that_a_run_uses_stop_its_resume(small_run, tmp_path, monkeypatch):
    folder = shutil.copytree(small_run.path, tmp_path / "run")
    wrap(monkeypatch, circuit.Navigate, lambda drive: 2 * drive)
    assert torchtdhl.resume(folder, quiet=True).summary["edited"] == []
    monkeypatch.setattr("torchtdhl.circuit.actor.small_product", torch.matmul)
    with pytest.raises(InputError, match=r"Actor in circuit/actor\.py has been edited since"):
        torchtdhl.resume(folder)


def test_a_sweep_is_not_finished_with_other_code_than_it_began_with(tmp_path, monkeypatch):
    grid = {"task": "1pa", "model": "classic", "figures": False, "grid": {"seed": [0, 1]}}
    sweep = torchtdhl.sweep(grid, out=tmp_path / "sweep", quiet=True, **BRIEF)
    shutil.rmtree(sweep.path / "002-seed=1")
    wrap(monkeypatch, circuit.TDError, torch.relu)
    with pytest.raises(InputError, match="has been edited since"):
        torchtdhl.resume(sweep.path)
    assert not (sweep.path / "002-seed=1").exists()


def test_a_run_too_old_to_have_a_record_resumes_with_the_edit(tmp_path, monkeypatch, caplog):
    folder = shutil.copytree(ROOT / "tests" / "data" / "format-1" / "run", tmp_path / "run")
    (folder / "agents" / "agent-00001.safetensors").unlink()
    wrap(monkeypatch, circuit.TDError, torch.zeros_like)
    assert not torchtdhl.resume(folder, quiet=True).steps(1)["td_error"].any()
    assert "too old to say" in caplog.text


def silence_the_critic(module, arguments, output):
    return torch.zeros_like(output) if isinstance(module, circuit.Critic) else None


class WithHook(torchtdhl.Model):
    def build(self, context):
        agent = super().build(context)
        agent.critic.register_forward_hook(silence_the_critic)
        return agent


class WithMethod(torchtdhl.Model):
    def build(self, context):
        agent = super().build(context)
        agent.critic.respond = lambda drive, *_: torch.zeros_like(drive)
        return agent


class SilentCritic(circuit.Critic):
    def forward(self, *arguments):
        return 0 * super().forward(*arguments)


class WithSubclass(torchtdhl.Model):
    def build(self, context):
        agent = super().build(context)
        agent.critic = SilentCritic(context.settings.features, agents=len(context.population))
        return agent


class WithBuffer(torchtdhl.Model):
    def build(self, context):
        agent = super().build(context)
        agent.critic.membrane.noise_scale.zero_()
        return agent


@pytest.mark.parametrize(
    ("model", "engine"),
    [
        (WithHook(), "torch"),
        (WithMethod(), "fused"),
        (WithSubclass(), "fused"),
        (WithBuffer(), "fused"),
    ],
)
def test_a_change_to_one_instance_counts(model, engine, tmp_path):
    run = train(tmp_path / "run", model=model, **BRIEF)
    assert run.settings.engine == engine
    assert not run.steps()["value"].any()


def test_a_hook_on_every_module_counts(tmp_path, small_run):
    assert small_run.steps()["value"].any()
    with nn.modules.module.register_module_forward_hook(silence_the_critic):
        run = train(tmp_path / "run", **BRIEF)
    assert not run.steps()["value"].any()
    assert "Critic in circuit/critic.py" in run.summary["edited"]


def test_a_hook_on_a_users_rule_is_called_in_every_step(tmp_path):
    rule, calls = circuit.ThreeFactorRule(), []
    rule.register_forward_hook(lambda *_: calls.append(1))
    run = train(tmp_path / "run", actor_rule=rule, **BRIEF)
    assert len(calls) >= run.trials["steps"].sum()


def test_a_patched_activation_comes_before_the_linear_layers_gain(tmp_path, monkeypatch):
    wrap(monkeypatch, circuit.activation.Activation, torch.ones_like)
    run = train(tmp_path / "run", model="linear", **BRIEF)
    assert not has_kernels(run.settings, build_agent(run.settings, [0]), [0])
    np.testing.assert_allclose(analysis.rate_maps(run, [0], bins=2), 0.2)


def test_rate_maps_show_an_edited_layer(small_run, monkeypatch):
    usual = analysis.rate_maps(small_run, range(9), bins=3)
    wrap(monkeypatch, circuit.FeedforwardLayer, lambda rates: rates + 1)
    np.testing.assert_allclose(
        analysis.rate_maps(small_run, range(9), bins=3), usual + 1, atol=1e-5
    )


@pytest.mark.thorough
@pytest.mark.agreement
def test_a2c_takes_the_same_steps_through_the_modules(tmp_path, monkeypatch, caplog):
    stages = [stage(record=[1], silence={"hidden": 0.2})]
    options = {"model": "a2c", "stages": stages, "agents": 1, "sessions": 1, "threshold": 1}
    options |= {"transient_cue": True, "cue_duration": 0.5, "goal_radius": 0.5}
    usual = train(tmp_path / "usual", **options)
    assert not caplog.text
    wrap(monkeypatch, circuit.CueCells, lambda rates: rates)
    patched = train(tmp_path / "patched", **options)
    assert "A2C steps through the modules, which is slower: CueCells in" in caplog.text
    assert usual.steps()["value"].any()
    columns = ["x", "y", "move_x", "move_y", "value", "td_error", "reward"]
    np.testing.assert_allclose(patched.steps()[columns], usual.steps()[columns], atol=AGREEMENT)


def test_a_worker_with_other_code_refuses_the_job(monkeypatch):
    with monkeypatch.context() as patch:
        wrap(patch, circuit.TDError, torch.relu)
        parcel = cluster.Parcel(None, record.package_digest(), {})
    with pytest.raises(InputError, match="A worker has other code"):
        cluster.run_on_worker(parcel)


def test_a_file_that_is_saved_after_the_import_is_reported(monkeypatch, caplog):
    path = sources.PACKAGE / "circuit" / "rules.py"
    source = path.read_bytes()
    monkeypatch.setattr(record, "read_sources", lambda: {path: source + b"\n# A note\n"})
    record.warn_of_unloaded_edits()
    assert not caplog.text
    monkeypatch.setattr(record, "read_sources", lambda: {path: source.replace(b"* dt", b"/ dt")})
    record.warn_of_unloaded_edits()
    assert "circuit/rules.py has changed since torchtdhl was imported" in caplog.text


def test_an_edit_to_a_modules_default_is_not_ignored(tmp_path):
    defaults = inspect.unwrap(circuit.Actor.__init__).__kwdefaults__
    with patch.dict(defaults, noise=0.5), pytest.raises(InputError, match="default of noise"):
        train(tmp_path / "run")
    assert circuit.Actor().membrane.noise == resolve({"task": "6pa"}).actor_noise


def test_a_decorated_method_counts_as_the_code_that_it_calls(monkeypatch):
    """IPython's %autoreload renews `__wrapped__`, which is not what runs."""

    def forward(self, weight, pre, post, td_error):
        weight.zero_()

    monkeypatch.setattr(circuit.ThreeFactorRule.forward, "__wrapped__", forward)
    assert not link.is_edited(circuit.ThreeFactorRule)
