"""Claims about sixteen pairs and the hidden layer's settings (Fig. 5)."""

from dataclasses import replace
from itertools import pairwise

from torchtdhl.paper.claims_one_goal import Cases
from torchtdhl.paper.conditions import (
    ACTIVATION,
    EXCITATORY,
    EXPANSION,
    PHI_A,
    PHI_B,
    SLOWER_LONG_HORIZON,
    TD_TIME,
)
from torchtdhl.paper.evidence import Evidence
from torchtdhl.paper.verdicts import (
    Band,
    Claim,
    above,
    below,
    difference,
    mean_of,
    near,
)

WITH_DIMENSIONALITY: dict[str, dict] = {
    "D": EXPANSION,
    "E": ACTIVATION,
    "F": PHI_A,
    "G": PHI_B,
    "H": EXCITATORY,
}
SWEPT = list(dict.fromkeys(n for sweep in WITH_DIMENSIONALITY.values() for n in sweep.values()))
_SAME = near(0, 1)


def _learns(words: str, name: str, pairs: float, sd: float) -> Claim:
    return Claim(
        "5",
        f"Pairs learned with {words}",
        f"{pairs:g} ± {sd:g}",
        "pairs learned",
        near(pairs, 1),
        lambda evidence: mean_of(evidence.pairs(name)),
        paper_sd=sd,
        possible=Band(0, 16),
    )


def _compare(words: str, paper: str, band: Band, *pairs: tuple[str, str]) -> Claim:
    return Claim(
        "5",
        words,
        paper,
        "difference in pairs learned",
        band,
        lambda evidence: {
            f"{a} − {b}": difference(evidence.pairs(a), evidence.pairs(b)) for a, b in pairs
        },
    )


def _peaked(words: str, sweep: dict) -> Claim:
    def best_against_ends(evidence: Evidence) -> Cases:
        first, *inner, last = sweep.values()
        best = max(inner, key=lambda name: evidence.pairs(name).mean())
        return {
            f"{best} − {end}": difference(evidence.pairs(best), evidence.pairs(end))
            for end in (first, last)
        }

    return Claim(
        "5",
        words,
        "not monotonic",
        "best inner value, less each end (pairs)",
        above(),
        best_against_ends,
    )


def _opposite_trends(evidence: Evidence) -> Cases:
    low, high = PHI_A[3], PHI_A[5]
    return {
        "dimensions gained": difference(
            evidence.dimensionality(high), evidence.dimensionality(low)
        ),
        "pairs lost": difference(evidence.pairs(low), evidence.pairs(high)),
    }


_SMOOTH = ("leaky_relu", "elu", "softplus", "tanh")
_ACTIVATION_PAIRS = {
    "relu": (14.9, 0.9),
    "leaky_relu": (13.3, 1.5),
    "elu": (13.7, 1.3),
    "softplus": (10.9, 2.0),
    "tanh": (9.7, 1.6),
    "sigmoid": (0, 0),
    "linear": (1.4, 1.0),
}

_CLAIMS = [
    *(
        _learns(f"an expansion ratio of {r}", EXPANSION[r], *p)
        for r, *p in ((1, 0.02, 0.14), (175, 14.9, 0.9), (250, 13.6, 1.9))
    ),
    _compare(
        "A ratio of 250 learns fewer pairs than 175",
        "fewer",
        below(),
        (EXPANSION[250], EXPANSION[175]),
    ),
    Claim(
        "5",
        "Longer training (here 200 sessions) closes that gap",
        "alike",
        "difference in pairs learned",
        above(-1),
        lambda evidence: difference(
            evidence.pairs(EXPANSION[250], probe=-1), evidence.pairs(EXPANSION[175])
        ),
    ),
    Claim(
        "5",
        "Six pairs take between 1675 and 3350 units",
        "between",
        "distance from 6 pairs",
        above(),
        lambda evidence: {
            "1675 units": mean_of(6 - evidence.pairs(EXPANSION[25])),
            "3350 units": mean_of(evidence.pairs(EXPANSION[50]) - 6),
        },
    ),
    *(
        _learns(f"the {name} activation", ACTIVATION[name], *p)
        for name, p in _ACTIVATION_PAIRS.items()
    ),
    _compare(
        "Leaky ReLU, ELU, softplus and tanh learn fewer than ReLU",
        "fewer",
        below(),
        *((ACTIVATION[name], "16pa") for name in _SMOOTH),
    ),
    Claim(
        "5",
        "Those four still learn at least six",
        "6 or more",
        "pairs learned",
        above(6),
        lambda evidence: {name: mean_of(evidence.pairs(ACTIVATION[name])) for name in _SMOOTH},
    ),
    _compare(
        "The sigmoid does worse than a linear layer",
        "fewer",
        below(),
        (ACTIVATION["sigmoid"], ACTIVATION["linear"]),
    ),
    _peaked("Learning peaks at a middle threshold of φᴬ", PHI_A),
    _peaked("Learning peaks at a middle threshold of φᴮ", PHI_B),
    *(_learns(f"φᴬ at θ = {theta}", PHI_A[theta], 16, sd) for theta, sd in ((2, 0.2), (3, 0))),
    _compare("φᴬ at θ = 3 beats ReLU", "more", above(), (PHI_A[3], "16pa")),
    _compare("φᴬ at θ = 3 beats θ = 2", "slightly more", above(), (PHI_A[3], PHI_A[2])),
    _compare(
        "No setting studied does clearly better than φᴬ at θ = 3",
        "best",
        below(0.5),
        *((name, PHI_A[3]) for name in SWEPT if name != PHI_A[3]),
    ),
    _peaked("Learning peaks at a middle number K of excitatory inputs", EXCITATORY),
    *(_learns(f"K = {k}", EXCITATORY[k], *p) for k, *p in ((27, 15.2, 0.8), (34, 14.9, 1.0))),
    _compare("K = 27 and K = 34 do alike", "alike", _SAME, (EXCITATORY[27], EXCITATORY[34])),
    Claim(
        "5",
        "Layers that learn 14 pairs or more have many dimensions",
        "about 70 or more",
        "dimensionality",
        above(70 * 0.85),
        lambda evidence: (
            {
                n: mean_of(evidence.dimensionality(n))
                for n in SWEPT
                if evidence.pairs(n).mean() >= 14
            }
            or {"none learns 14": mean_of(evidence.pairs("16pa")[:0])}
        ),
    ),
    Claim(
        "5",
        "Dimensionality can rise while learning falls",
        "opposite trends",
        "φᴬ from θ = 3 to θ = 5",
        above(),
        _opposite_trends,
    ),
    *(
        _learns(f"τ_g = {tau:g} s", TD_TIME[tau], *p)
        for tau, *p in ((0.1, 0.1, 0.3), (3.981, 14.5, 1.2), (10, 10.3, 1.7))
    ),
    _compare(
        "Learning does not fall as τ_g grows to 3.981 s",
        "monotonic",
        above(-1),
        *((longer, shorter) for shorter, longer in pairwise(list(TD_TIME.values())[:-1])),
    ),
    _compare(
        "At τ_g = 10 s, η = 7.5e-6 restores learning",
        "alike",
        _SAME,
        (SLOWER_LONG_HORIZON, TD_TIME[3.981]),
    ),
]
# Pairs and dimensions are counts.
CLAIMS = [replace(claim, step=1) for claim in _CLAIMS]
