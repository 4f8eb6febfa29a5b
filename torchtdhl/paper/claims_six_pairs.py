"""Claims about six pairs (Figs. 3, 4 and 6, Supplementary Fig. 2), and about A2C."""

from collections.abc import Iterable

from torchtdhl.paper.claims_one_goal import Cases, shortening
from torchtdhl.paper.conditions import LINEAR_MODELS, PLASTIC_MODELS, ROBUSTNESS
from torchtdhl.paper.distractor import LENGTH_S, STRENGTH
from torchtdhl.paper.evidence import Evidence
from torchtdhl.paper.verdicts import PERCENT, Claim, above, below, difference, mean_of, near

CHANCE = 100 / 6
AT_CHANCE = near(CHANCE, CHANCE / 5)
LAYERS = ("nonlinear", "reservoir")
FEEDFORWARD, RESERVOIR = (f"transient-{layer}" for layer in LAYERS)


def _visit_ratios(evidence: Evidence, models: Iterable[str]) -> Cases:
    return {
        f"{m}, PS{p + 1}": mean_of(evidence.visit_ratio(f"6pa-{m}", p))
        for m in models
        for p in range(3)
    }


def _plateau(limit: int, suffix: str) -> Claim:
    return Claim(
        "3",
        f"The three linear models level off, with a {limit} s limit",
        "110 s",
        "final trial duration (s)",
        near(110, 16.5),
        lambda evidence: {
            m: mean_of(evidence.final_duration(f"6pa-{m}{suffix}")) for m in LINEAR_MODELS
        },
    )


def _faster(evidence: Evidence, name: str, than: str) -> Cases:
    return {
        name: difference(
            evidence.durations(name).mean(axis=1), evidence.durations(than).mean(axis=1)
        )
    }


CLAIMS = [
    Claim(
        "3",
        "Every plastic model ends faster than the control",
        "below",
        "final duration, less the control's (s)",
        below(),
        lambda evidence: {
            m: difference(
                evidence.final_duration(f"6pa-{m}"), evidence.final_duration("6pa-control")
            )
            for m in PLASTIC_MODELS
        },
    ),
    _plateau(600, ""),
    _plateau(300, "-300s"),
    Claim(
        "3",
        "The nonlinear model ends with short trials",
        "13 s",
        "final trial duration (s)",
        near(13, 1.95),
        lambda evidence: mean_of(evidence.final_duration("6pa-nonlinear")),
    ),
    Claim(
        "3",
        "The linear models visit goals at chance",
        "16.7%",
        "visit ratio (%)",
        AT_CHANCE,
        lambda evidence: _visit_ratios(evidence, LINEAR_MODELS),
    ),
    Claim(
        "3",
        "The nonlinear model is above chance in every probe",
        "above 16.7%",
        "visit ratio (%)",
        above(CHANCE),
        lambda evidence: _visit_ratios(evidence, ["nonlinear"]),
    ),
    Claim(
        "3",
        "Its visit ratio grows from probe to probe",
        "rises",
        "rise (points)",
        above(),
        lambda evidence: {
            f"PS{p} to PS{p + 1}": mean_of(
                evidence.visit_ratio("6pa-nonlinear", p)
                - evidence.visit_ratio("6pa-nonlinear", p - 1)
            )
            for p in (1, 2)
        },
    ),
    Claim(
        "4",
        "Classic and linear agents learn to keep off the walls",
        "examples",
        "share of PS3 by a wall, less the control's",
        below(),
        lambda evidence: {
            m: difference(
                evidence.behaviour("by_boundary", f"6pa-{m}"),
                evidence.behaviour("by_boundary", "6pa-control"),
            )
            for m in ("classic", "linear")
        },
    ),
    Claim(
        "4",
        "Nonlinear agents reach the cued goal more directly",
        "examples",
        "first arrival in PS3, less the classic model's (s)",
        below(),
        lambda evidence: difference(
            evidence.behaviour("first_arrival_s", "6pa-nonlinear"),
            evidence.behaviour("first_arrival_s", "6pa-classic"),
        ),
    ),
    Claim(
        "4",
        "A classic agent's policy is much the same for every cue",
        "examples",
        "cosine to the cued goal, less that to the others",
        near(0, 0.05),
        lambda evidence: mean_of(evidence.behaviour("heading_by_cue", "6pa-classic")),
    ),
    Claim(
        "4",
        "A nonlinear agent's policy and value favour the cued goal",
        "examples",
        "cued goal, less the others",
        above(),
        lambda evidence: {
            m: mean_of(evidence.behaviour(f"{m}_by_cue", "6pa-nonlinear"))
            for m in ("heading", "value")
        },
    ),
    Claim(
        "robustness",
        "Other rates, gains or 500 sessions leave the linear models at chance",
        "not above 16.7%",
        "last visit ratio (%)",
        below(AT_CHANCE.high),
        lambda evidence: {name: mean_of(evidence.visit_ratio(name)) for name in ROBUSTNESS},
    ),
    Claim(
        "6b",
        "Each cue leaves a lasting bump of its own",
        "persists",
        "held for 60 s with no distractor (%)",
        above(80),
        lambda evidence: mean_of(evidence.bump_held[0.0, STRENGTH]),
        step=100,
        possible=PERCENT,
    ),
    Claim(
        "6b",
        "The bump usually outlasts a distractor",
        "82.8%",
        f"held against {LENGTH_S:g} s at the cue's strength (%)",
        near(82.8, 12.4),
        lambda evidence: mean_of(evidence.bump_held[LENGTH_S, STRENGTH]),
        step=100,
        possible=PERCENT,
    ),
    Claim(
        "6",
        "With the bump, both hidden layers match or beat the animals",
        "about 36% or more",
        "visit ratio in PS3 (%)",
        above(36 * 0.85),
        lambda evidence: {
            layer: mean_of(evidence.visit_ratio(f"transient-{layer}")) for layer in LAYERS
        },
    ),
    Claim(
        "6",
        "Without the bump they are at chance, as the classic and linear models are",
        "16.7%",
        "visit ratio in PS3 (%)",
        AT_CHANCE,
        lambda evidence: {
            m: mean_of(evidence.visit_ratio(f"transient-{m}"))
            for m in ("nonlinear-no-bump", "reservoir-no-bump", "classic", "linear")
        },
    ),
    Claim(
        "6",
        "The bump shortens trials",
        "shorter",
        "final duration, with − without (s)",
        below(),
        lambda evidence: {
            layer: difference(
                evidence.final_duration(f"transient-{layer}"),
                evidence.final_duration(f"transient-{layer}-no-bump"),
            )
            for layer in LAYERS
        },
    ),
    Claim(
        "6",
        "A reward of 4 speeds learning",
        "faster",
        "mean duration, R = 4 − R = 1 (s)",
        below(),
        lambda evidence: _faster(evidence, FEEDFORWARD, f"{FEEDFORWARD}-reward-1"),
    ),
    Claim(
        "6",
        "The reservoir learns faster than the feedforward layer: trials",
        "faster",
        "mean duration, reservoir − feedforward (s)",
        below(),
        lambda evidence: _faster(evidence, RESERVOIR, FEEDFORWARD),
    ),
    Claim(
        "6",
        "The reservoir learns faster than the feedforward layer: probes",
        "faster",
        "visit ratio in PS2 and PS3, reservoir − feedforward (points)",
        above(),
        lambda evidence: difference(
            *(
                (evidence.visit_ratio(n, 1) + evidence.visit_ratio(n, 2)) / 2
                for n in (RESERVOIR, FEEDFORWARD)
            )
        ),
    ),
    Claim(
        "s2",
        "A reservoir agent's policy and value favour the cued goal",
        "examples",
        "cued goal, less the others",
        above(),
        lambda evidence: {
            m: mean_of(evidence.behaviour(f"{m}_by_cue", RESERVOIR)) for m in ("heading", "value")
        },
    ),
    Claim(
        "a2c",
        "A2C learns one goal",
        "learns",
        "first − last session (s)",
        above(),
        lambda evidence: mean_of(shortening(evidence, "one-goal-a2c")),
    ),
    Claim(
        "a2c",
        "A2C learns six pairs",
        "learns",
        "visit ratio in PS3 (%)",
        above(CHANCE),
        lambda evidence: mean_of(evidence.visit_ratio("6pa-a2c")),
    ),
]
