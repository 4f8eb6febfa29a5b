"""t-tests on probe scores."""

import pandas as pd

from torchtdhl.analysis.learning import PROBE_MEASURES, SESSION, check_measure, probe_scores
from torchtdhl.errors import InputError
from torchtdhl.storage.run import Run


def t_test_against_chance(run: Run) -> pd.DataFrame:
    """Per probe: a two-sided test of the agents' visit ratios against 1 / number of goals."""
    from scipy import stats

    rows = []
    for (stage, session), own in probe_scores(run).groupby(SESSION, sort=False):
        chance, ratios = 1 / len(run.stage(stage).goals), own["visit_ratio"]
        test = stats.ttest_1samp(ratios, chance)
        rows.append((stage, session, ratios.mean(), chance, len(own), test.statistic, test.pvalue))
    return pd.DataFrame(rows, columns=[*SESSION, "mean", "chance", "n", "t", "p"])


def t_test_between(first: Run, second: Run, measure: str = "visit_ratio") -> pd.DataFrame:
    """Per probe that both runs have: Welch's two-sided test of first − second."""
    from scipy import stats

    check_measure(measure, PROBE_MEASURES)
    others = dict(iter(probe_scores(second).groupby(SESSION)[measure]))
    rows = []
    for probe, own in probe_scores(first).groupby(SESSION, sort=False)[measure]:
        if (other := others.get(probe)) is not None:
            test = stats.ttest_ind(own, other, equal_var=False)
            difference = own.mean() - other.mean()
            rows.append((*probe, difference, len(own), len(other), test.statistic, test.pvalue))
    if not rows:
        raise InputError(f"{first.path} and {second.path} have no probe session in common.")
    return pd.DataFrame(rows, columns=[*SESSION, "difference", "n_first", "n_second", "t", "p"])
