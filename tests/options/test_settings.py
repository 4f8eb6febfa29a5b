import codecs
import subprocess
import sys

import pytest
import tomli_w
from helpers import cli, stage
from hypothesis import given
from hypothesis import strategies as st

from torchtdhl import InputError
from torchtdhl.options.catalogue import ALL_SETTINGS, as_options
from torchtdhl.options.conditions import settings_key
from torchtdhl.options.resolve import resolve
from torchtdhl.options.topics import TOPICS
from torchtdhl.settings.schema import SETTINGS
from torchtdhl.settings.task import TASK_FILES
from torchtdhl.storage.config import stored_settings

MODELS = ["control", "classic", "expanded", "linear", "nonlinear", "reservoir", "a2c"]
CLEAN = '# Café\ntask = "6pa"\nactivation = "relu"\nhidden_units = 8192\nlearning_rate = 0.00001\n'


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"task": "1pa"}, {"hidden_units": 1024, "learning_rate": 1e-4, "max_time": 300}),
        ({"task": "1pa", "model": "classic"}, {"learning_rate": 0.015, "features": 67}),
        ({"task": "displaced", "model": "expanded"}, {"learning_rate": 0.001, "features": 16 * 67}),
        ({"task": "6pa", "model": "expanded"}, {"learning_rate": 1e-5, "features": 123 * 67}),
        ({"task": "6pa", "model": "control"}, {"learning_rate": 0, "max_time": 600}),
        ({"task": "16pa", "model": "a2c"}, {"discount": 0.98, "learning_rate": 3.5e-5}),
        ({"task": "16pa", "expansion_ratio": 25}, {"hidden_units": 1675, "trials_per_agent": 1616}),
        (
            {"task": "6pa-transient"},
            {"activation": "phi_a", "inputs": 121, "reward": 4, "hold_steps": 50},
        ),
        ({"task": "6pa-transient", "bump": False}, {"activation": "phi_a", "inputs": 67}),
        ({"stages": [stage(goals=[{"cue": 25, "site": 0}])]}, {"cue_cells": 25}),
    ],
)
def test_the_papers_defaults(options, expected):
    settings = resolve(options)
    assert {name: getattr(settings, name) for name in expected} == expected


@pytest.mark.parametrize("task", TASK_FILES)
def test_stored_options_give_the_same_settings(task):
    for model in MODELS:
        options = as_options(resolve({"task": task, "model": model}))
        assert as_options(resolve(options)) == options == as_options(stored_settings(options))
        assert stored_settings(options).learning_rate == resolve(options).learning_rate


def test_sessions_keeps_the_probes_that_still_fit():
    assert resolve({"task": "6pa", "sessions": 50}).stages[0].probes == (10, 45)
    assert [s.sessions for s in resolve({"task": "schema", "sessions": 5}).stages] == [
        5,
        2,
        2,
        2,
        5,
    ]


@pytest.mark.thorough_after(10)
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("6pa --model cnn", "model = 'cnn': should be 'control'"),
        ("6pb", "Did you mean '6pa'"),
        ("", "No task is given"),
        ("6pa --agents 0", "agents = 0: should be greater than or equal to 1"),
        ("6pa --agents 2.5", "agents = '2.5'"),
        ("6pa --learning-rate -1e-5", "learning_rate = '-1e-5': should be greater"),
        ("6pa --learning-rate nan", "finite"),
        ("6pa --dt 0.12", "dt = 0.12: should be under 0.12 s"),
        ("6pa --dt 100", "Times are in seconds"),
        ("6pa --device cuda:99", "device = 'cuda:99'"),
        ("6pa --device gpu", "should be auto, cpu, cuda"),
        ("6pa --activation tanh --threshold 2", "threshold = 2 does not apply"),
        ("6pa --model classic --hidden-units 5", "hidden_units = 5 does not apply"),
        ("6pa --model a2c --td-scheme backward", "td_scheme = 'backward' does not apply"),
        ("6pa --bump-noise 1", "needs the bump"),
        ("6pa --device cpu --chunk-size 2", "chunk_size needs the torch engine"),
        ("6pa --device cpu --engine torch --tf32", "needs a CUDA device"),
        ("6pa --excitatory-inputs 68", "at most the number of inputs, 67"),
        ("6pa --hidden-units 1e9", "the limit is 1,000,000"),
        ("6pa --model reservoir --hidden-units 1000000", "GB of memory"),
        ("6pa --sessions 1000000000", "the limit is"),
        ("6pa --dt 1e-9", "the limit is"),
        ("6pa --probes 101", "sessions run from 1 to 100"),
        ("6pa --arena {size=-1}", "arena.size = -1"),
        ("6pa --config missing.toml", "Cannot read missing.toml"),
    ],
)
def test_bad_input_gives_one_message_and_writes_nothing(
    flags, words, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    assert cli("train", *flags.split()) == 2
    message = capsys.readouterr().err
    assert words in message
    assert message.count("\n") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            {"stages": [stage(goals=[{"cue": 3, "position": [0.9, 0]}])]},
            "cue 3 at .* outside the arena",
        ),
        ({"arena": {"shape": "circle"}, "task": "1pa"}, "cue 1 at .* outside the arena"),
        (
            {"task": "1pa", "arena": {"obstacles": [{"centre": [-0.6, 0.6], "radius": 0.1}]}},
            "inside the obstacle",
        ),
        (
            {"task": "1pa", "arena": {"walls": [{"from": [0, 0], "to": [0, 0.8]}]}},
            "start point .* on the wall",
        ),
        (
            {"stages": [stage(), stage("b", after="trian")]},
            "after = 'trian' .* Did you mean 'train'",
        ),
        ({"stages": [stage(), stage()]}, "Two stages are named"),
        ({"stages": [stage(silence={"bump": 1})]}, "no bump"),
        ({"stages": [stage(silence={"hidden": 2})]}, "silence.hidden = 2"),
        ({"stages": [stage(goals=[{"cue": 1}])]}, "either a position or a site"),
        ({"stages": [stage(name="a\nb")]}, "one line"),
        ({"task": "6pa", "agents": True}, "should be a number"),
        ({"task": "6pa", "tau_g": 1}, "Did you mean 'td_time_constant'"),
    ],
)
def test_bad_tasks_are_refused_by_name(options, words):
    with pytest.raises(InputError, match=words):
        resolve(options)


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("relu", "ReLU").replace("8192", "8192.0").replace("0.00001", "1e-5").encode(),
    ],
)
def test_files_as_people_save_them(saved, tmp_path):
    path = tmp_path / "mes réglages.toml"
    path.write_bytes(saved)
    assert resolve({}, path) == resolve({"task": "6pa"})


@pytest.mark.parametrize(
    ("saved", "words"),
    [
        (b'task = "6pa"\nmodel = classic\n', "line 2.*Put text in quotes"),
        (b'task = "6pa"\ndt = 0,1\n', "line 2.*decimal point"),
        (b'task = "6pa"\nhiden_units = 3\n', "Did you mean 'hidden_units'"),
        ('dt = 0.1\ntask = "é"\n'.encode("cp1252"), "line 2.*UTF-8"),
        (b"#" * 1_000_001, "limit of 1 MB"),
        (b"a = " + b"[" * 5000, "too deeply"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faulty_files_say_where(saved, words, tmp_path):
    (tmp_path / "s.toml").write_bytes(saved)
    with pytest.raises(InputError, match=words):
        resolve({}, tmp_path / "s.toml")


def test_flags_win_over_the_file_and_the_file_over_its_task(tmp_path):
    (tmp_path / "maze é.toml").write_text(
        tomli_w.dumps({"reward": 2, "seed": 1, "stages": [stage()]})
    )
    (tmp_path / "s.toml").write_text('task = "maze é.toml"\nseed = 2\nagents = 2', "utf-8")
    settings = resolve({"agents": 3}, tmp_path / "s.toml")
    assert (settings.task, settings.reward, settings.seed, settings.agents) == ("maze é", 2, 2, 3)


ANYTHING = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=4,
)


@given(ANYTHING)
def test_any_value_is_accepted_or_refused_clearly(value):
    for name in SETTINGS:
        try:
            settings = resolve({"task": "1pa", name: value})
        except InputError:
            continue
        assert settings.trials_per_agent > 0


def test_help_imports_neither_torch_nor_numba():
    command = [sys.executable, "-X", "importtime", "-m", "torchtdhl", "train", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "--hidden-units" in result.stdout
    assert "tyro" in imported
    assert not imported & {"torch", "numba"}


def test_help_groups_every_flag_by_topic_with_the_most_used_first(capsys):
    assert cli("train", "--help") == 0
    text = capsys.readouterr().out
    starts = [text.index(f" {topic} options ") for topic in TOPICS]
    assert starts == sorted(starts)
    assert text.index("--agents") < starts[1]
    for names, start, end in zip(TOPICS.values(), starts, [*starts[1:], None], strict=True):
        flags = [f"--{name.replace('_', '-')}" for name in names if name != "task"]
        assert all(flag in text[start:end] for flag in flags)
    assert sorted(name for names in TOPICS.values() for name in names) == sorted(ALL_SETTINGS)


def test_a_task_file_named_like_a_built_in_takes_nothing_from_it(tmp_path):
    path = tmp_path / "6pa-transient.toml"
    path.write_text(tomli_w.dumps({"arena": {"size": 2}, "stages": [stage("👩‍🔬 a")]}), "utf-8")
    for settings in (resolve({"task": str(path)}), resolve({}, path)):
        assert (settings.task, settings.reward, settings.bump) == ("6pa-transient", 1, False)
    assert resolve({"task": str(path), "stages": [stage()]}).arena.size == 2


def test_the_same_settings_have_the_same_key():
    def key(**options):
        return settings_key(resolve({"task": "6pa", **options}), but_for=["workers"])

    assert key() == key(seed=0, workers=3) == key(learning_rate=1e-5)
    assert len({key(), key(seed=1), key(sessions=90), key(activation="tanh")}) == 4
