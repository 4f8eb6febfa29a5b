"""Claims about one goal and its displacement (Figs. 1 and 2, Supplementary Fig. 1)."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from torchtdhl.paper.conditions import PLASTIC_MODELS
from torchtdhl.paper.evidence import Evidence
from torchtdhl.paper.verdicts import (
    Claim,
    Estimate,
    above,
    below,
    difference,
    mean_of,
    near,
)

Cases = dict[str, Estimate]
EXAMPLES = ("classic", "nonlinear")


def _by_model(values: Callable[[str], pd.Series], models: Iterable[str] = PLASTIC_MODELS) -> Cases:
    return {model: mean_of(values(f"one-goal-{model}")) for model in models}


def _by_location(
    values: Callable[[str, str], pd.Series],
    locations: Iterable[int],
    models: Iterable[str] = PLASTIC_MODELS,
) -> Cases:
    return {
        f"{model}, location {at}": mean_of(values(f"one-goal-{model}", f"location-{at}"))
        for at in locations
        for model in models
    }


def shortening(evidence: Evidence, name: str) -> pd.Series:
    return evidence.durations(name).iloc[:, 0] - evidence.durations(name).iloc[:, -1]


def _change(evidence: Evidence, measure: str, name: str, stage: str = "train") -> pd.Series:
    return evidence.behaviour(measure, name, -1, stage) - evidence.behaviour(
        measure, name, 0, stage
    )


def _against_pt3(evidence: Evidence, locations: Iterable[int]) -> Cases:
    return _by_location(
        lambda n, stage: evidence.time_at_goal(n, -1, stage) - evidence.time_at_goal(n), locations
    )


def _slope_over_locations(evidence: Evidence, name: str) -> pd.Series:
    means = [
        sum(evidence.time_at_goal(name, p, f"location-{at}") for p in range(3)) / 3
        for at in range(1, 8)
    ]
    centred = np.arange(7) - 3
    return pd.concat(means, axis=1) @ (centred / (centred @ centred))


CLAIMS = [
    Claim(
        "1",
        "Every plastic model gets faster at reaching one goal",
        "falls",
        "first − last session (s)",
        above(),
        lambda evidence: _by_model(lambda n: shortening(evidence, n)),
    ),
    Claim(
        "1",
        "The control does not learn",
        "flat",
        "time at goal, PT3 − PT1 (points)",
        near(0, 0.5),
        lambda evidence: mean_of(
            evidence.time_at_goal("one-goal-control") - evidence.time_at_goal("one-goal-control", 0)
        ),
    ),
    Claim(
        "1",
        "Time at the goal grows from probe to probe",
        "rises",
        "rise (points)",
        above(),
        lambda evidence: {
            f"{model}, PT{p} to PT{p + 1}": mean_of(
                evidence.time_at_goal(f"one-goal-{model}", p)
                - evidence.time_at_goal(f"one-goal-{model}", p - 1)
            )
            for model in PLASTIC_MODELS
            for p in (1, 2)
        },
    ),
    Claim(
        "1",
        "The plastic models learn about equally well",
        "alike",
        "time at goal in PT3, less the classic model's (points)",
        near(0, 1.5),
        lambda evidence: {
            model: difference(
                evidence.time_at_goal(f"one-goal-{model}"),
                evidence.time_at_goal("one-goal-classic"),
            )
            for model in PLASTIC_MODELS[1:]
        },
    ),
    Claim(
        "1",
        "Paths to the goal get more direct",
        "examples",
        "first arrival, PT3 − PT1 (s)",
        below(),
        lambda evidence: _by_model(lambda n: _change(evidence, "first_arrival_s", n), EXAMPLES),
    ),
    Claim(
        "2",
        "With the goal left in place, time at it keeps growing",
        "rises",
        "PT6 − PT3 (points)",
        above(),
        lambda evidence: _against_pt3(evidence, [1]),
    ),
    Claim(
        "2",
        "Time at every displaced goal grows",
        "rises",
        "PT6 − PT4 (points)",
        above(),
        lambda evidence: _by_location(
            lambda n, stage: (
                evidence.time_at_goal(n, -1, stage) - evidence.time_at_goal(n, 0, stage)
            ),
            range(2, 8),
        ),
    ),
    Claim(
        "2",
        "A goal that moved less is learned sooner",
        "falls with distance",
        "slope of time at goal in PT4–6 (points per location)",
        below(),
        lambda evidence: _by_model(lambda n: _slope_over_locations(evidence, n)),
    ),
    Claim(
        "2",
        "At locations 1–4, PT6 matches or beats PT3",
        "as good or better",
        "PT6 − PT3 (points)",
        above(-1),
        lambda evidence: _against_pt3(evidence, range(1, 5)),
    ),
    Claim(
        "2",
        "At locations 5–7, PT6 is worse than PT3",
        "worse",
        "PT6 − PT3 (points)",
        below(),
        lambda evidence: _against_pt3(evidence, range(5, 8)),
    ),
    Claim(
        "2",
        "Value builds up around goals at locations 1–4",
        "examples",
        "value near the goal, PT6 − PT4",
        above(),
        lambda evidence: _by_location(
            lambda n, stage: _change(evidence, "value_near_goal", n, stage), range(1, 5), EXAMPLES
        ),
    ),
    Claim(
        "2",
        "The policy turns toward displaced goals at locations 2–4",
        "examples",
        "cosine to the goal, PT6 − PT4",
        above(),
        lambda evidence: _by_location(
            lambda n, stage: _change(evidence, "heading", n, stage), range(2, 5), EXAMPLES
        ),
    ),
    Claim(
        "s1",
        "Value builds up around the first goal",
        "examples",
        "value near the goal, PT3 − PT1",
        above(),
        lambda evidence: _by_model(lambda n: _change(evidence, "value_near_goal", n), EXAMPLES),
    ),
    Claim(
        "s1",
        "The policy turns toward the first goal",
        "examples",
        "cosine to the goal, PT3 − PT1",
        above(),
        lambda evidence: _by_model(lambda n: _change(evidence, "heading", n), EXAMPLES),
    ),
    Claim(
        "s1",
        "The TD error is negative where the reward used to be",
        "examples",
        "δ at the first goal in PT4 (1/s)",
        below(),
        lambda evidence: _by_location(
            lambda n, stage: evidence.behaviour("td_error_at_first_goal", n, 0, stage),
            (2, 4, 7),
            EXAMPLES,
        ),
    ),
]
