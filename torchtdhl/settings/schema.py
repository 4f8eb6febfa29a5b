"""Every setting, with its default, its meaning and the runs that it applies to."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

from pydantic import Field
from pydantic.dataclasses import dataclass

from torchtdhl.settings.rate_maps import RateMapsSetting
from torchtdhl.settings.task import Arena, Obstacle, Stage
from torchtdhl.settings.values import (
    ONE_OR_MANY,
    STRICT_KEYS,
    ActivationName,
    Association,
    Count,
    EngineName,
    Index,
    LayerKind,
    ModelName,
    NonNegative,
    Number,
    Positive,
    Precision,
    Scheme,
    Share,
    any_spelling,
)

BUMP_UNITS_PER_CUE = 3
LANDMARKS = (Obstacle((-0.4, 0.0), 0.1), Obstacle((0.4, 0.0), 0.1))


class Scope(NamedTuple):
    """When a setting applies, in words and as a test."""

    needs: str
    holds: Callable[[Any], bool]


def _models(*names: str) -> Scope:
    return Scope(f"model {' or '.join(names)}", lambda s: s.model in names)


def _activations(*names: str) -> Scope:
    return Scope(
        f"activation {' or '.join(names)}", lambda s: ACTIVATED.holds(s) and s.activation in names
    )


ALWAYS = Scope("", lambda s: True)
CIRCUIT = Scope("a model other than a2c", lambda s: s.model != "a2c")
PLASTIC = Scope("a model other than control", lambda s: s.model != "control")
SIZED = _models("expanded", "linear", "nonlinear", "reservoir", "one_shot", "a2c")
PROJECTED = _models("linear", "nonlinear", "reservoir", "one_shot", "a2c")
ACTIVATED = _models("nonlinear", "reservoir", "one_shot", "a2c")
RESERVOIR = Scope("a reservoir", lambda s: s.recurrent)
ONE_SHOT = _models("one_shot")
NEURAL_MEMORY = Scope(
    "model one_shot, with association hebbian or lms",
    lambda s: ONE_SHOT.holds(s) and s.association != "table",
)
TRACED = Scope("a model other than control or a2c", lambda s: s.model not in ("control", "a2c"))
GAUSSIAN = Scope("no rate_maps", lambda s: s.rate_maps is None)
A2C = _models("a2c")
BUMP = Scope("the bump", lambda s: s.bump)
TRANSIENT = Scope("a transient cue", lambda s: s.transient_cue)
BATCHED = Scope("the torch engine", lambda s: s.engine != "fused" and s.model != "a2c")


def setting(default: Any, meaning: str, scope: Scope = ALWAYS, *, usually: str = "") -> Any:
    """`usually` describes a default that follows from other settings."""
    notes = {"meaning": meaning, "scope": scope, "usually": usually}
    return dataclasses.field(default=default, metadata=notes)


@dataclass(frozen=True, config=STRICT_KEYS)
class Settings:
    """The resolved settings of one run."""

    task: str = setting("", "a built-in task, or a task file")
    model: Annotated[ModelName, any_spelling(ModelName)] = setting(
        "nonlinear", "control, classic, expanded, linear, nonlinear, reservoir, one_shot or a2c"
    )
    agents: Count = setting(8, "independent agents to train")
    seed: Index = setting(0, "seed of every random draw")
    sessions: Count | None = setting(
        None, "sessions of the longest stages; later probes are dropped", usually="the task's"
    )
    probes: Annotated[tuple[Count, ...], ONE_OR_MANY] | None = setting(
        None, "probe sessions of the longest stages, such as [2,5]", usually="the task's"
    )

    hidden_units: Count = setting(
        8192,
        "size of the hidden layer",
        SIZED,
        usually="1024 for one goal, else 8192; 1000 for one_shot",
    )
    expansion_ratio: Positive | None = setting(
        None, "hidden units per input, in place of hidden_units", SIZED
    )
    activation: Annotated[ActivationName, any_spelling(ActivationName)] = setting(
        "relu",
        "relu, leaky_relu, elu, softplus, tanh, sigmoid, linear, phi_a or phi_b",
        ACTIVATED,
        usually="phi_a for reservoir, one_shot, a2c or a transient cue, else relu",
    )
    threshold: Number = setting(3.0, "θ of phi_a and phi_b", _activations("phi_a", "phi_b"))
    leak: Number = setting(0.2, "slope below zero", _activations("leaky_relu"))
    linear_gain: Positive = setting(0.2, "gain of the linear hidden layer", _models("linear"))
    excitatory_inputs: Index | None = setting(
        None, "K: inputs of each hidden unit on [0, 1], the rest on [-1, 0]", PROJECTED
    )
    standardise_weights: bool = setting(False, "rescale W_in to mean 0 and SD 1", PROJECTED)

    learning_rate: NonNegative = setting(
        1e-5, "η of actor and critic", PLASTIC, usually="the paper's, by model and task"
    )
    td_time_constant: Positive = setting(2.0, "τ_g, the discount horizon (s)", CIRCUIT)
    td_scheme: Annotated[Scheme, any_spelling(Scheme)] = setting(
        "forward", "forward (Eq. 34) or backward (Eq. 32)", CIRCUIT
    )
    eligibility_time: Positive | None = setting(
        None, "τ of eligibility traces at the actor's synapses (s)", TRACED
    )
    probe_plasticity: bool = setting(False, "keep learning in probe trials", CIRCUIT)

    dt: Positive = setting(0.1, "time step (s)")
    max_time: Positive = setting(
        600.0, "time limit of a trial (s)", usually="300 for one goal, else 600"
    )
    probe_time: Positive = setting(60.0, "length of a probe trial, after any hold (s)")
    reward: Positive = setting(1.0, "R, the total reward of a trial")
    reward_rise: Positive = setting(0.12, "rise time of the reward rate (s)", CIRCUIT)
    reward_decay: Positive = setting(0.25, "decay time of the reward rate (s)", CIRCUIT)
    reward_consumed: Annotated[Positive, Field(le=0.99999999)] = setting(
        0.9999, "share of R after which a trial ends", CIRCUIT
    )
    goal_radius: Positive = setting(0.03, "distance at which a goal is reached (m)")
    visit_radius: Positive = setting(0.1, "distance at which a probe counts a visit (m)")
    whole_move: bool = setting(False, "test a whole move against goals and discs, not only its end")
    max_speed: Positive | None = setting(None, "a faster move is shortened to this speed (m/s)")
    transient_cue: bool = setting(False, "show the cue only while the agent is held at the start")
    cue_duration: Positive = setting(5.0, "length of that hold (s)", TRANSIENT)
    landmarks: bool = setting(False, "add discs of radius 0.1 m at (±0.4, 0)")

    place_cells_per_side: Annotated[Count, Field(ge=2, le=64)] = setting(
        7, "side of the grid of place cells", GAUSSIAN
    )
    place_field_width: Positive | None = setting(
        None, "σ of a place field (m)", GAUSSIAN, usually="the grid's spacing"
    )
    rate_maps: RateMapsSetting = setting(
        None, "a .npy file of rates [cells, y, x], in the place cells' stead"
    )
    cue_cells: Annotated[Count, Field(le=1024)] = setting(
        18, "number of cue cells", usually="18, or the highest cue"
    )
    cue_gain: Positive = setting(3.0, "rate of the active cue cell")
    membrane_time_constant: Positive = setting(0.15, "τ of every membrane potential (s)")
    start_noise: NonNegative = setting(
        0.0, "SD of actor, critic and reservoir potentials at a trial's start", CIRCUIT
    )

    actor_units: Annotated[Count, Field(ge=3, le=1024)] = setting(40, "directions of the actor")
    actor_speed: Positive = setting(30.0, "a₀, speed per unit rate (m/s)", CIRCUIT)
    actor_noise: NonNegative = setting(0.25, "σ of the actor", CIRCUIT)
    actor_inhibition: Number = setting(-1.0, "w₋ of the actor's ring", CIRCUIT)
    actor_excitation: Number = setting(1.0, "w₊ of the actor's ring", CIRCUIT)
    actor_concentration: NonNegative = setting(20.0, "φ of the actor's ring", CIRCUIT)
    critic_noise: NonNegative = setting(0.0005, "σ of the critic", CIRCUIT)

    bump: bool = setting(False, "working memory by a bump attractor", usually="as transient_cue")
    bump_drive: Number = setting(1.0, "input to each of a cue's three bump units", BUMP)
    bump_noise: NonNegative = setting(0.1, "σ of the bump", BUMP)
    bump_start_noise: NonNegative = setting(0.1, "SD of its potentials at a trial's start", BUMP)
    bump_inhibition: Number = setting(-0.75, "w₋ of the bump's ring", BUMP)
    bump_concentration: NonNegative = setting(300.0, "φ of the bump's ring", BUMP)

    reservoir_gain: NonNegative = setting(1.5, "λ, the gain of W_rec", RESERVOIR)
    reservoir_noise: NonNegative = setting(0.025, "σ of the reservoir", RESERVOIR)
    connection_probability: Annotated[Positive, Field(le=1)] = setting(
        1.0, "p, the share of W_rec that is not zero", RESERVOIR
    )
    shared_reservoir: bool = setting(True, "one W_rec for all agents", RESERVOIR)
    reservoir_precision: Annotated[Precision, any_spelling(Precision)] = setting(
        "float32", "float32 or bfloat16, for the product with W_rec", RESERVOIR
    )

    association: Annotated[Association, any_spelling(Association)] = setting(
        "hebbian", "how goals are stored: hebbian, lms or table", ONE_SHOT
    )
    navigation_share: Share = setting(
        1.0, "β, the share of Navigate in the actor's drive", ONE_SHOT
    )
    one_shot_layer: Annotated[LayerKind, any_spelling(LayerKind)] = setting(
        "feedforward", "the hidden layer: feedforward or reservoir", ONE_SHOT
    )
    critic_rate_ratio: NonNegative = setting(4.0, "the critic's η over the actor's", ONE_SHOT)
    coordinate_rate: NonNegative = setting(0.01, "η of the coordinates, per step", ONE_SHOT)
    goal_rate: NonNegative = setting(0.0075, "η_g of the goal memory (1/s)", NEURAL_MEMORY)
    goal_noise: NonNegative = setting(0.05, "σ of the goal memory", NEURAL_MEMORY)
    forgetting: NonNegative = setting(
        5e-5,
        "A, the goal memory's forgetting while there is no reward",
        NEURAL_MEMORY,
        usually="5e-4 if a goal is drawn each session, else 5e-5",
    )

    discount: Share = setting(0.99, "γ per step", A2C, usually="0.98 from 16 goals on, else 0.99")
    entropy_bonus: NonNegative = setting(0.001, "weight of the policy's entropy", A2C)
    a2c_speed: Positive = setting(0.7, "top speed (m/s)", A2C)
    a2c_smoothing: Share = setting(0.25, "share of a move taken from the new direction", A2C)
    rmsprop_decay: Share = setting(0.9, "decay of RMSprop's mean square", A2C)
    rmsprop_epsilon: Positive = setting(1e-7, "ε of RMSprop", A2C)

    engine: Annotated[EngineName, any_spelling(EngineName)] = setting(
        "auto", "auto, torch or fused", CIRCUIT
    )
    device: str = setting("auto", "auto, cpu, cuda or cuda:N")
    workers: Annotated[Count, Field(le=1024)] | None = setting(
        None, "CPU threads to use", usually="all cores"
    )
    chunk_size: Count | None = setting(
        None, "agents stepped together", BATCHED, usually="sized to the device"
    )
    cuda_graphs: bool = setting(True, "replay blocks of steps as a CUDA graph", BATCHED)
    one_pass: bool = setting(
        True, "on CUDA, use the compiled one-pass step where it serves", BATCHED
    )
    tf32: bool = setting(False, "allow TF32 matrix products on CUDA", BATCHED)
    tensorboard: bool = setting(True, "write TensorBoard events")
    figures: bool = setting(True, "draw figures and TensorBoard images while training")

    arena: Arena = setting(Arena(), "the arena, as a TOML table", usually="the task's")
    stages: tuple[Stage, ...] = setting((), "the stages, as a TOML array", usually="the task's")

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
        return "reservoir" in (self.model, self.model == "one_shot" and self.one_shot_layer)

    @property
    def features(self) -> int:
        """How many rates reach the actor and the critic."""
        if self.model == "expanded":
            return (self.hidden_units // self.inputs + 1) * self.inputs
        return self.hidden_units if SIZED.holds(self) else self.inputs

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
        """The η that rules are built with. A stage's own η scales the changes that they make."""
        return self.learning_rate or max(s.settings.learning_rate or 0.0 for s in self.stages)

    @property
    def trials_per_agent(self) -> int:
        return sum(stage.sessions * stage.trials_per_session for stage in self.stages)


def _changed(frozen: Any, changes: dict[str, Any]) -> Any:
    """Not validated again: a stage's values were, and may be ones that a run cannot have."""
    changed = copy.copy(frozen)
    vars(changed).update(changes)
    return changed


SETTINGS = {field.name: field for field in dataclasses.fields(Settings)}

# These choose where and how the work is done, so a resume may change them.
EXECUTION = ("device", "workers", "chunk_size", "cuda_graphs", "one_pass")
