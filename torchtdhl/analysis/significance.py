"""t-tests on probe scores."""

import numpy as np
import pandas as pd

from torchtdhl.analysis.learning import SESSION, chosen_scores, probe_scores
from torchtdhl.errors import InputError
from torchtdhl.settings.geometry import share_of_floor
from torchtdhl.storage.run import Run
from torchtdhl.world.protocol import draw_session


def t_test_against_chance(run: Run) -> pd.DataFrame:
    """Per probe: a two-sided test of the agents' scores against chance.

    For the visit ratio, chance is 1 / number of goals. With one goal the measure is the share of
    time at it, and chance is the share of the floor that counts as being there.
    """
    from scipy import stats

    rows, table = [], chosen_scores(run, None).dropna(subset="score")
    for (name, session, measure), probe in table.groupby([*SESSION, "measure"], sort=False):
        stage, scores = run.stage(name), probe["score"]
        chance = np.array(stage.chance_visit_ratio)
        if measure != "visit_ratio":
            trials = [draw_session(run.settings, a, stage, session)[0] for a in probe["agent"]]
            places = [tuple(target.position for target in trial.counted) for trial in trials]
            settings = trials[0].settings
            shares = {p: share_of_floor(settings, p, settings.visit_radius) for p in set(places)}
            chance = np.array([shares[place] for place in places])
        test = stats.ttest_1samp(scores - chance, 0)
        rows.append((name, session, scores.mean(), chance.mean(), len(probe), *test[:2], measure))
    return pd.DataFrame(rows, columns=[*SESSION, "mean", "chance", "n", "t", "p", "measure"])


def t_test_between(first: Run, second: Run, measure: str | None = None) -> pd.DataFrame:
    """Per probe that both runs have: Welch's two-sided test of first − second.

    The default measure is the visit ratio or, in a stage with one goal, `time_at_goal_share`.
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
