"""Claims judged again under a change that the authors' program once had."""

from typing import NamedTuple

from torchtdhl.analysis.chance import LEARNED_ABOVE
from torchtdhl.paper.catalogue import CLAIMS
from torchtdhl.paper.conditions import CHANGES
from torchtdhl.paper.evidence import Evidence
from torchtdhl.paper.verdicts import Claim


class Variant(NamedTuple):
    """`change` is a key of CHANGES, or None if the faithful runs are only scored anew."""

    words: str
    claims: list[Claim]
    change: str | None = None
    learned_above: float = LEARNED_ABOVE

    def evidence(self, whole: Evidence) -> Evidence:
        """The variant's runs, under the names of the faithful ones that they stand for."""
        ending = f"-{self.change}" if self.change else ""
        runs = {n.removesuffix(ending): run for n, run in whole.runs.items() if n.endswith(ending)}
        return Evidence(runs, learned_above=self.learned_above)

    def how(self) -> str:
        if self.change is None:
            return f"`probe_scores(run, learned_above={self.learned_above:g})`"
        options = CHANGES[self.change].items()
        return ", ".join(f"`{name} = {str(value).lower()}`" for name, value in options)


def _claims(*words: str) -> list[Claim]:
    by_words = {claim.words: claim for claim in CLAIMS}
    return [by_words[wording] for wording in words]


_SHORT_TRIALS = "The nonlinear model ends with short trials"
_PAIRS = "Pairs learned with τ_g = 3.981 s"
VARIANTS = (
    Variant(
        "Square goals and visit zones, as discs of the same area",
        _claims("The three linear models level off, with a 600 s limit", _SHORT_TRIALS, _PAIRS),
        "square-goals",
    ),
    Variant(
        "Plasticity in probes",
        _claims(
            "At locations 1–4, PT6 matches or beats PT3",
            "At locations 5–7, PT6 is worse than PT3",
            _SHORT_TRIALS,
            _PAIRS,
        ),
        "plastic-probes",
    ),
    Variant("A trial ends later in its reward", _claims(_SHORT_TRIALS), "longer-reward"),
    Variant(
        "A pair is learned above 62.5%, not 40%",
        _claims(
            "Pairs learned with the relu activation",
            "Pairs learned with the leaky_relu activation",
            "Pairs learned with φᴬ at θ = 3",
            _PAIRS,
        ),
        learned_above=0.625,
    ),
)
