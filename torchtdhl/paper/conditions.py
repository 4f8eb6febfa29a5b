"""The runs behind each figure. A run that two figures need is listed under one name."""

from typing import Any, NamedTuple


class Recipe(NamedTuple):
    """`steps` per agent and `microseconds` per step are rough, for the time estimate only.

    A condition with several `seeds` is that many runs, each of `agents`, pooled.
    """

    options: dict[str, Any]
    agents: int
    steps: float
    microseconds: float
    seeds: int = 1


def with_seed(name: str, offset: int) -> str:
    return f"{name}-seed-plus-{offset}" if offset else name


LINEAR_MODELS = ("classic", "expanded", "linear")
PLASTIC_MODELS = (*LINEAR_MODELS, "nonlinear")
MODELS = ("control", *PLASTIC_MODELS)

# Displaced runs begin with the one-goal task, so they serve Fig. 1 too.
ONE_GOAL = {
    "one-goal-control": Recipe({"task": "1pa", "model": "control"}, 200, 7e4, 5),
    **{
        f"one-goal-{model}": Recipe(
            {"task": "displaced", "model": model}, 200, 5.5e5, 16 if model == "nonlinear" else 5
        )
        for model in PLASTIC_MODELS
    },
}


def _six_pairs(model: str, agents: int = 200, **options: Any) -> Recipe:
    cost = (2.2e5, 90) if model == "nonlinear" else (8.5e3 * options.get("sessions", 100), 6)
    return Recipe({"task": "6pa", "model": model, **options}, agents, *cost)


SIX_PAIRS = {f"6pa-{model}": _six_pairs(model) for model in MODELS}
SHORT_LIMIT = {f"6pa-{model}-300s": _six_pairs(model, max_time=300) for model in LINEAR_MODELS}
ROBUSTNESS = {
    **{
        f"6pa-{model}-rate-{rate:g}": _six_pairs(model, 40, learning_rate=rate)
        for model in LINEAR_MODELS
        for rate in ((0.01, 1e-4) if model == "classic" else (1e-4, 1e-6))
    },
    **{f"6pa-linear-gain-{g:g}": _six_pairs("linear", 40, linear_gain=g) for g in (0.1, 1)},
    **{
        f"6pa-{model}-500-sessions": _six_pairs(model, 40, sessions=500, probes=[500])
        for model in LINEAR_MODELS
    },
}

SIXTEEN_PAIRS = {"16pa": Recipe({"task": "16pa"}, 40, 5e5, 90)}


def _vary(label: str, microseconds: float = 90, **options: Any) -> str:
    SIXTEEN_PAIRS[f"16pa-{label}"] = Recipe({"task": "16pa", **options}, 40, 1e6, microseconds)
    return f"16pa-{label}"


# The sweeps of Fig. 5, from each value to its run. They cover the ranges of the authors' program
# and every value that the paper names.
EXPANSION = {
    ratio: "16pa"
    if ratio == 122
    else _vary(f"ratio-{ratio}", 5 + 0.8 * ratio, expansion_ratio=ratio)
    for ratio in (1, 10, 25, 50, 122, 175)
}
# It trains on after the usual probe, for the claim about longer training.
EXPANSION[250] = _vary("ratio-250", 205, expansion_ratio=250, sessions=202, probes=[101, 202])
ACTIVATION = {"relu": "16pa"} | {
    name: _vary(name, {"linear": 6, "leaky_relu": 120}.get(name, 180), activation=name)
    for name in ("leaky_relu", "elu", "softplus", "tanh", "sigmoid", "linear")
}
PHI_A, PHI_B = (
    {
        theta: _vary(f"{name}-at-{theta}", cost(theta), activation=name, threshold=theta)
        if theta
        else "16pa"
        for theta in thresholds
    }
    for name, thresholds, cost in (
        ("phi_a", range(-5, 6), lambda theta: min(90, 90 - 16 * theta)),
        ("phi_b", (-5, -3, -2, -1, 0, 1, 2, 3, 5), lambda _: 150),
    )
)
EXCITATORY = {k: _vary(f"k-{k}", excitatory_inputs=k) for k in (1, 7, 14, 20, 27, 34, 40, 53, 67)}
TD_TIME = {
    tau: "16pa" if tau == 2 else _vary(f"tau-{tau:g}", td_time_constant=tau)
    for tau in (0.1, 0.251, 0.631, 2, 3.981, 10)
}
SLOWER_LONG_HORIZON = _vary("tau-10-slower", td_time_constant=10, learning_rate=7.5e-6)


def _transient(model: str, **options: Any) -> Recipe:
    options = {"task": "6pa-transient", "model": model, **options}
    if model == "reservoir":
        # A run's agents share one W_rec.
        return Recipe(options, 67, 1.5e5, 3500, seeds=3)
    return Recipe(options, 200, 1.5e5, 85 if model == "nonlinear" else 9)


TRANSIENT = {
    "transient-classic": _transient("classic"),
    "transient-linear": _transient("linear"),
    "transient-nonlinear-no-bump": _transient("nonlinear", bump=False),
    "transient-nonlinear": _transient("nonlinear"),
    "transient-reservoir-no-bump": _transient("reservoir", bump=False),
    "transient-reservoir": _transient("reservoir"),
}
SMALL_REWARD = {"transient-nonlinear-reward-1": _transient("nonlinear", reward=1)}
A2C = {
    "one-goal-a2c": Recipe({"task": "1pa", "model": "a2c"}, 40, 4e4, 60),
    "6pa-a2c": Recipe({"task": "6pa", "model": "a2c"}, 40, 6e5, 200),
}


# What the authors' program did at some time in its history. A disc stands in for a square.
CHANGES: dict[str, dict[str, Any]] = {
    "square-goals": {"goal_radius": 0.0339, "visit_radius": 0.1128},
    "plastic-probes": {"probe_plasticity": True},
    "longer-reward": {"reward_consumed": 1 - 1e-5},
}
_POPULATIONS = {
    "square-goals": {f"6pa-{model}": 40 for model in LINEAR_MODELS}
    | {"6pa-nonlinear": 20, TD_TIME[3.981]: 20},
    "plastic-probes": {f"one-goal-{model}": 100 for model in PLASTIC_MODELS}
    | {"6pa-nonlinear": 20, TD_TIME[3.981]: 20},
    "longer-reward": {"6pa-nonlinear": 20},
}
_FAITHFUL = ONE_GOAL | SIX_PAIRS | SIXTEEN_PAIRS
VARIED = {
    f"{name}-{change}": _FAITHFUL[name]._replace(
        options=_FAITHFUL[name].options | CHANGES[change], agents=agents
    )
    for change, populations in _POPULATIONS.items()
    for name, agents in populations.items()
}
RESCORED = ("16pa", ACTIVATION["leaky_relu"], PHI_A[3], TD_TIME[3.981])


def _pick(recipes: dict[str, Recipe], *endings: str) -> dict[str, Recipe]:
    return {name: recipe for name, recipe in recipes.items() if name.endswith(endings)}


# Conditions whose result the paper states. The second group has more agents, for close claims.
_STATED = (
    *(EXPANSION[1], EXPANSION[250], *ACTIVATION.values()),
    *(TD_TIME[0.1], TD_TIME[10], SLOWER_LONG_HORIZON),
)
_STATED_AND_CLOSE = (
    *("16pa", EXPANSION[175], ACTIVATION["linear"], ACTIVATION["tanh"], PHI_A[2], PHI_A[3]),
    *(EXCITATORY[27], EXCITATORY[34], TD_TIME[3.981]),
)

# Populations that suit a CPU: few, unless more decide a claim. Figures 1 to 4 never have fewer
# than the paper's.
REDUCED_AGENTS = {
    "one-goal-classic": 1400,
    **dict.fromkeys(SIXTEEN_PAIRS, 8),
    **dict.fromkeys(_STATED, 20),
    **dict.fromkeys(_STATED_AND_CLOSE, 40),
    TD_TIME[10]: 160,
    **dict.fromkeys(TRANSIENT | SMALL_REWARD, 40),
    "transient-reservoir": 8,
    "transient-reservoir-no-bump": 4,
    **dict.fromkeys(ROBUSTNESS, 20),
    "6pa-classic-rate-0.01": 200,
    "6pa-expanded-rate-0.0001": 80,
    "6pa-a2c": 8,
}


RECIPES = {
    "1": ONE_GOAL,
    "2": _pick(ONE_GOAL, *PLASTIC_MODELS),
    "s1": _pick(ONE_GOAL, "classic", "nonlinear"),
    "3": SIX_PAIRS | SHORT_LIMIT,
    "4": _pick(SIX_PAIRS, "control", "classic", "linear"),
    "robustness": ROBUSTNESS,
    "5": SIXTEEN_PAIRS,
    "6b": {},
    "6": TRANSIENT | SMALL_REWARD,
    "s2": _pick(TRANSIENT, "reservoir"),
    "a2c": A2C | _pick(ONE_GOAL | SIX_PAIRS, "nonlinear"),
    "variants": VARIED | {name: SIXTEEN_PAIRS[name] for name in RESCORED},
}
