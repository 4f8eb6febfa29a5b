"""Tell animals apart in a table of trials."""

import pandas as pd


def names_in_two_groups_at_once(trials: pd.DataFrame) -> list[str]:
    """No animal is in two groups in one trial, so such a name was given once in each group."""
    keys = [name for name in ("animal", "stage", "session", "trial") if name in trials]
    in_groups = trials.dropna(subset="animal").drop_duplicates([*keys, "group"])
    return list(in_groups["animal"][in_groups.duplicated(keys)].unique())


def subjects(trials: pd.DataFrame) -> pd.Series:
    """A number for each row's animal. It stays the same if the animal changes its group.

    Rows that name no animal are all one animal's, in each group.
    """
    groups = trials["group"].astype(object)
    if not names_in_two_groups_at_once(trials):
        groups = groups.where(trials["animal"].isna())
    who = pd.DataFrame({"group": groups, "animal": trials["animal"]})
    return who.groupby(["group", "animal"], dropna=False, sort=False).ngroup()
