"""t-tests on probe scores."""

import numpy as np
import pandas as pd

from torchtdhl.analysis.chance import chance_level
from torchtdhl.analysis.learning import SESSION, chosen_scores, probe_scores
from torchtdhl.errors import InputError
from torchtdhl.storage.run import Run


def t_test_against_chance(run: Run) -> pd.DataFrame:
    """Test the agents' scores in each probe against chance, two-sided.

    The score is the visit ratio, and chance is the share of the goals' places that are cued. If
    every place is cued, the score is the share of time at the goal, and chance is the share of the
    floor that counts as being there. Where naive agents would score more than that, as at a goal
    beside a start point, chance is their simulated score.

    Args:
        run: A run, from `train` or `load`.

    Returns:
        A table with a row for each probe session. It has `mean`, `chance`, `n`, `t`, `p` and
        `measure`.

    Example:
        >>> run = torchtdhl.train("6pa", agents=2, sessions=10, hidden_units=512, quiet=True)
        >>> analysis.t_test_against_chance(run)["chance"].round(3).tolist()
        [0.167]
    """
    from scipy import stats

    rows, table = [], chosen_scores(run, None).dropna(subset="score")
    for (name, session, measure), probe in table.groupby([*SESSION, "measure"], sort=False):
        scores, count = probe["score"], len(probe)
        chance = chance_level(
            run.settings, run.stage(name), session, list(probe["agent"]), run.path
        )
        excess = scores - chance.levels
        # By luck, a few agents can vary less than naive agents are known to.
        variance = np.maximum(excess.var(), chance.agent_variance) / count + chance.level_variance
        with np.errstate(divide="ignore", invalid="ignore"):
            t = excess.mean() / np.sqrt(variance)
        p = 2 * stats.t.sf(abs(t), count - 1)
        rows.append((name, session, scores.mean(), chance.levels.mean(), count, t, p, measure))
    return pd.DataFrame(rows, columns=[*SESSION, "mean", "chance", "n", "t", "p", "measure"])


def t_test_between(first: Run, second: Run, measure: str | None = None) -> pd.DataFrame:
    """Compare two runs in each probe that both have, by Welch's two-sided test over agents.

    Args:
        first: A run.
        second: The run to compare it with.
        measure: "time_at_goal_s", "time_at_goal_share", "visit_ratio" or "pairs_learned". By
            default it is the visit ratio or, in a stage where every place is cued, the share of
            time at the goal.

    Returns:
        A table with a row for each probe session. It has the `difference` (first less second),
        `n_first`, `n_second`, `t`, `p` and `measure`.

    Example:
        >>> run = torchtdhl.train("1pa", agents=2, quiet=True)
        >>> control = torchtdhl.train("1pa", model="control", agents=2, quiet=True)
        >>> analysis.t_test_between(run, control)["session"].tolist()
        [2, 5, 10]
    """
    from scipy import stats

    rows, others = [], dict(iter(probe_scores(second).groupby(SESSION)))
    groups = chosen_scores(first, measure).groupby([*SESSION, "measure"], sort=False)["score"]
    for (stage, session, name), scores in groups:
        if (stage, session) in others:
            other = others[stage, session][name]
            test = stats.ttest_ind(scores, other, equal_var=False)
            difference = scores.mean() - other.mean()
            rows.append((stage, session, difference, len(scores), len(other), *test[:2], name))
    if not rows:
        raise InputError(f"{first.path} and {second.path} have no probe session in common.")
    columns = [*SESSION, "difference", "n_first", "n_second", "t", "p", "measure"]
    return pd.DataFrame(rows, columns=columns)
