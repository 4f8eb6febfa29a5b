"""The settings that models share. A model declares any others in its file in `models/`."""

import copy
import dataclasses
from typing import Annotated, Any

from pydantic import Field, model_validator
from pydantic.dataclasses import dataclass
from pydantic_core import ArgsKwargs

from torchtdhl.settings.anatomy import Anatomy
from torchtdhl.settings.description import Description, Scope, setting
from torchtdhl.settings.rate_maps import RateMapsSetting
from torchtdhl.settings.task import ArenaSettings, Obstacle, Stage
from torchtdhl.settings.values import (
    ONE_OR_MANY,
    STRICT_KEYS,
    ActivationName,
    Count,
    EngineName,
    Index,
    NonNegative,
    Number,
    Positive,
    Precision,
    Scheme,
    any_spelling,
)

BUMP_UNITS_PER_CUE = 3
# Either of these settings gives the size of the hidden layer.
LAYER_SIZES = ("hidden_units", "expansion_ratio")
# These names were free in format 3, so a model that declares one keeps it as a setting of its own.
OF_THE_BODY = ("cruise_speed", "speed_time", "wall_push")
LANDMARKS = (Obstacle((-0.4, 0.0), 0.1), Obstacle((0.4, 0.0), 0.1))


def _activations(*names: str) -> Scope:
    return Scope(
        f"activation {' or '.join(names)}",
        lambda settings: ACTIVATION.holds(settings) and settings.activation in names,
    )


CIRCUIT = Scope(
    "a model other than a2c",
    lambda settings: not settings.anatomy.learns_by_gradient,
)
CRITIC = Scope(
    "a critic, in a model other than a2c",
    lambda settings: CIRCUIT.holds(settings) and settings.anatomy.has_critic,
)
PLASTIC = Scope(
    "a model that learns at that rate",
    lambda settings: settings.anatomy.is_plastic and settings.anatomy.has_learning_rate,
)
LOCAL_RULES = Scope(
    "a model that learns by local rules, with a learning_rate",
    lambda settings: settings.anatomy.has_local_rules and settings.anatomy.has_learning_rate,
)
HIDDEN_LAYER = Scope(
    "a model with a hidden layer", lambda settings: settings.anatomy.has_hidden_layer
)
INPUT_WEIGHTS = Scope(
    "a hidden layer with input weights", lambda settings: settings.anatomy.has_input_weights
)
ACTIVATION = Scope(
    "a nonlinear hidden layer or a reservoir", lambda settings: settings.anatomy.has_activation
)
LINEAR_LAYER = Scope(
    "a linear hidden layer", lambda settings: settings.anatomy.hidden_layer == "linear"
)
RESERVOIR = Scope("a reservoir", lambda settings: settings.recurrent)
GAUSSIAN = Scope("no rate_maps", lambda settings: settings.rate_maps is None)
CUE_CELLS = Scope("cue cells", lambda settings: settings.cue_cells > 0)
BUMP = Scope("the bump", lambda settings: settings.bump)
TRANSIENT = Scope("a transient cue", lambda settings: settings.transient_cue)
BODY = Scope(
    "a cruise_speed",
    lambda settings: (
        settings.cruise_speed is not None and "cruise_speed" not in settings.model_settings
    ),
)
BATCHED = Scope(
    "the torch engine", lambda settings: settings.engine != "fused" and CIRCUIT.holds(settings)
)


@dataclass(frozen=True, config=STRICT_KEYS)
class Settings:
    """The resolved settings of one run. Their order gives their topics: see options/topics.py."""

    task: str = setting("", "a built-in task, or a task file")
    model: str = setting("nonlinear", "the model")
    agents: Count = setting(8, "independent agents to train")
    seed: Index = setting(0, "seed of every random draw")
    sessions: Count | None = setting(
        None,
        "how many sessions the longest stages have; later probes are dropped",
        usually="the task's",
    )
    probes: Annotated[tuple[Count, ...], ONE_OR_MANY] | None = setting(
        None, "which sessions of those stages are probes, such as [2,5]", usually="the task's"
    )

    hidden_units: Count = setting(
        8192,
        "size of the hidden layer",
        HIDDEN_LAYER,
        usually="the model's, or 1024 for one goal and 8192 for many",
    )
    expansion_ratio: Positive | None = setting(
        None, "hidden units per input, in place of hidden_units", HIDDEN_LAYER
    )
    activation: Annotated[ActivationName, any_spelling(ActivationName)] = setting(
        "relu",
        "relu, leaky_relu, elu, softplus, tanh, sigmoid, linear, phi_a or phi_b",
        ACTIVATION,
        usually="the model's, or phi_a with a transient cue and relu without",
    )
    threshold: Number = setting(
        3.0, "θ, the threshold of phi_a and phi_b", _activations("phi_a", "phi_b")
    )
    leak: Number = setting(0.2, "slope below zero", _activations("leaky_relu"))
    linear_gain: Positive = setting(0.2, "gain of the linear hidden layer", LINEAR_LAYER)
    excitatory_inputs: Index | None = setting(
        None, "K, how many of a hidden unit's inputs excite it; the rest inhibit it", INPUT_WEIGHTS
    )
    standardise_weights: bool = setting(False, "rescale W_in to mean 0 and SD 1", INPUT_WEIGHTS)

    learning_rate: NonNegative = setting(
        1e-5,
        "η, the learning rate of actor and critic",
        PLASTIC,
        usually="the paper's, by model and task",
    )
    td_time_constant: Positive = setting(2.0, "τ_g, the discount horizon (s)", CRITIC)
    td_scheme: Annotated[Scheme, any_spelling(Scheme)] = setting(
        "forward", "forward (Eq. 34) or backward (Eq. 32)", CRITIC
    )
    eligibility_time: Positive | None = setting(
        None, "τ of eligibility traces at the actor's synapses (s)", LOCAL_RULES
    )
    probe_plasticity: bool = setting(False, "keep learning in probe trials", CIRCUIT)

    dt: Positive = setting(0.1, "time step (s)")
    max_time: Positive = setting(
        600.0, "time limit of a trial (s)", usually="300 for one goal, else 600"
    )
    probe_time: Positive = setting(60.0, "length of a probe trial, after any transient cue (s)")
    reward: Positive = setting(1.0, "R, the total reward of a trial")
    reward_rise: Positive = setting(0.12, "rise time of the reward rate (s)", CIRCUIT)
    reward_decay: Positive = setting(0.25, "decay time of the reward rate (s)", CIRCUIT)
    reward_consumed: Annotated[Positive, Field(le=0.99999999)] = setting(
        0.9999, "share of R after which a trial ends", CIRCUIT
    )
    goal_radius: Positive = setting(0.03, "distance at which a goal is reached (m)")
    visit_radius: Positive = setting(0.1, "distance at which a probe counts a visit (m)")
    whole_move: bool = setting(False, "a move that passes through a goal or an obstacle touches it")
    max_speed: Positive | None = setting(None, "a faster move is shortened to this speed (m/s)")
    transient_cue: bool = setting(False, "show the cue only while the agent is held at the start")
    cue_duration: Positive = setting(5.0, "how long a transient cue is shown (s)", TRANSIENT)
    landmarks: bool = setting(False, "add two obstacles of radius 0.1 m, at (±0.4, 0)")

    cruise_speed: Positive | None = setting(
        None, "give the agent a body that tends to this speed (m/s), and that it only steers"
    )
    speed_time: Positive = setting(3.0, "τ with which the body gains that speed (s)", BODY)
    wall_push: Number = setting(0.7, "the body's acceleration away from a wall (m/s²)", BODY)

    place_cells_per_side: Annotated[Count, Field(ge=2, le=64)] = setting(
        7, "side of the grid of place cells", GAUSSIAN
    )
    place_field_width: Positive | None = setting(
        None, "σ of a place field (m)", GAUSSIAN, usually="the grid's spacing"
    )
    rate_maps: RateMapsSetting = setting(
        None, "a .npy file of rates [cells, y, x], to replace the place cells"
    )
    cue_cells: Annotated[Index, Field(le=1024)] = setting(
        18, "number of cue cells; with 0, no cue is sensed", usually="18, or the highest cue"
    )
    cue_gain: Positive = setting(3.0, "rate of the active cue cell", CUE_CELLS)
    membrane_time_constant: Positive = setting(0.15, "τ of every membrane potential (s)")
    start_noise: NonNegative = setting(
        0.0, "SD of actor, critic and reservoir potentials at a trial's start", CIRCUIT
    )

    actor_units: Annotated[Count, Field(ge=3, le=1024)] = setting(
        40, "number of the actor's directions"
    )
    actor_speed: Positive = setting(30.0, "a₀, speed per unit rate (m/s)", CIRCUIT)
    actor_noise: NonNegative = setting(
        0.25, "σ of the actor's noise, which makes it explore", CIRCUIT
    )
    actor_inhibition: Number = setting(-1.0, "w₋, inhibition in the actor's ring", CIRCUIT)
    actor_excitation: Number = setting(
        1.0, "w₊, excitation between neighbours in that ring", CIRCUIT
    )
    actor_concentration: NonNegative = setting(20.0, "φ, how narrow that excitation is", CIRCUIT)
    actor_subtracts_mean: bool = setting(
        False, "take the mean over directions off the actor's input", CIRCUIT
    )
    critic_noise: NonNegative = setting(0.0005, "σ of the critic's noise", CRITIC)

    bump: bool = setting(
        False, "working memory by a bump attractor", usually="on with a transient cue"
    )
    bump_drive: Number = setting(1.0, "input to each of a cue's three bump units", BUMP)
    bump_noise: NonNegative = setting(0.1, "σ of the bump's noise", BUMP)
    bump_start_noise: NonNegative = setting(
        0.1, "SD of the bump's potentials at a trial's start", BUMP
    )
    bump_inhibition: Number = setting(-0.75, "w₋, inhibition in the bump's ring", BUMP)
    bump_concentration: NonNegative = setting(
        300.0, "φ, how narrow the excitation in that ring is", BUMP
    )

    reservoir_gain: NonNegative = setting(1.5, "λ, the gain of W_rec", RESERVOIR)
    reservoir_noise: NonNegative = setting(0.025, "σ of the reservoir's noise", RESERVOIR)
    connection_probability: Annotated[Positive, Field(le=1)] = setting(
        1.0, "p, the share of W_rec that is not zero", RESERVOIR
    )
    shared_reservoir: bool = setting(True, "one W_rec for all agents", RESERVOIR)
    reservoir_precision: Annotated[Precision, any_spelling(Precision)] = setting(
        "float32", "float32 or bfloat16, for the product with W_rec", RESERVOIR
    )

    engine: Annotated[EngineName, any_spelling(EngineName)] = setting(
        "auto", "auto, torch or fused", CIRCUIT
    )
    device: str = setting("auto", "auto, cpu, cuda or cuda:N")
    workers: Annotated[Count, Field(le=1024)] | None = setting(
        None, "CPU threads to use", usually="all cores"
    )
    chunk_size: Count | None = setting(
        None, "number of agents that are stepped together", BATCHED, usually="sized to the device"
    )
    cuda_graphs: bool = setting(True, "replay blocks of steps as a CUDA graph", BATCHED)
    one_pass: bool = setting(
        True, "on CUDA, use the compiled one-pass step where it can run", BATCHED
    )
    tf32: bool = setting(False, "allow TF32 matrix products on CUDA", BATCHED)
    tensorboard: bool = setting(True, "write TensorBoard events")
    figures: bool = setting(True, "draw figures and TensorBoard images while training")

    arena: ArenaSettings = setting(
        ArenaSettings(), "the arena, as a TOML table", usually="the task's"
    )
    stages: tuple[Stage, ...] = setting((), "the stages, as a TOML array", usually="the task's")

    # These three follow from the model, and are not settings themselves.
    anatomy: Anatomy = dataclasses.field(default_factory=Anatomy)
    has_user_model: bool = False
    model_settings: dict[str, Any] = dataclasses.field(default_factory=dict, hash=False)
    # A stored run goes on as it began: see "Older formats" in docs/run-folder.md.
    began_before_format_3: bool = dataclasses.field(default=False, compare=False)

    @model_validator(mode="before")
    @classmethod
    def _leave_out_the_models_own(cls, given: Any) -> Any:
        values = given.kwargs if isinstance(given, ArgsKwargs) else given
        if isinstance(values, dict):
            for name in values.get("model_settings", ()):
                values.pop(name, None)
        return given

    def __post_init__(self) -> None:
        # A model's settings read like any other, as in `settings.association`.
        vars(self).update(self.model_settings)

    @property
    def bump_units(self) -> int:
        return BUMP_UNITS_PER_CUE * self.cue_cells if self.bump else 0

    @property
    def inputs(self) -> int:
        maps = self.rate_maps
        spatial = self.place_cells_per_side**2 if maps is None else len(maps.rates)
        return spatial + self.cue_cells + self.bump_units

    @property
    def recurrent(self) -> bool:
        return self.anatomy.hidden_layer == "reservoir"

    @property
    def features(self) -> int:
        """How many rates reach the actor and the critic."""
        if self.anatomy.hidden_layer == "copies":
            return (self.hidden_units // self.inputs + 1) * self.inputs
        return self.hidden_units if self.anatomy.has_hidden_layer else self.inputs

    @property
    def obstacles(self) -> tuple[Obstacle, ...]:
        return self.arena.obstacles + (LANDMARKS if self.landmarks else ())

    @property
    def many_goals(self) -> bool:
        return any(len(stage.cues) > 1 for stage in self.stages)

    @property
    def has_choices(self) -> bool:
        return any(stage.has_choices for stage in self.stages)

    @property
    def hold_steps(self) -> int:
        return round(self.cue_duration / self.dt) if self.transient_cue else 0

    def step_limit(self, probe: bool) -> int:
        if probe:
            return self.hold_steps + round(self.probe_time / self.dt)
        return round(self.max_time / self.dt)

    def in_stage(self, stage: Stage) -> "Settings":
        """These settings, with the stage's own and with its arena."""
        layout = {name: getattr(stage, name) for name in ("starts", "obstacles", "walls")}
        arena = _changed(self.arena, {name: v for name, v in layout.items() if v is not None})
        return _changed(self, {**stage.settings.given, "arena": arena})

    @property
    def rule_learning_rate(self) -> float:
        """The η that rules are built with. A stage's own η speeds them up or slows them down."""
        stage_rates = (stage.settings.learning_rate or 0.0 for stage in self.stages)
        return self.learning_rate or max(stage_rates)

    @property
    def trials_per_agent(self) -> int:
        return sum(stage.sessions * stage.trials_per_session for stage in self.stages)


def _changed(frozen: Any, changes: dict[str, Any]) -> Any:
    """Not validated again: a stage's values were, and may be ones that a run cannot have."""
    changed = copy.copy(frozen)
    vars(changed).update(changes)
    return changed


SETTINGS = {
    field.name: Description(field.type, field.default, **field.metadata)
    for field in dataclasses.fields(Settings)
    if field.metadata
}

# These choose where and how the work is done, so a resume may change them.
EXECUTION = ("device", "workers", "chunk_size", "cuda_graphs", "one_pass")
# The settings that describe neither the model nor the task.
OUTSIDE_THE_EXPERIMENT = ("agents", "engine", "tensorboard", "figures", *EXECUTION)
