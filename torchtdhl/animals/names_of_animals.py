"""Make sure that one animal counts once, and say who was found."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import pandas as pd

from torchtdhl._base.text import counted
from torchtdhl.analysis.subjects import names_in_two_groups_at_once, subjects
from torchtdhl.animals.tracks.columns import listed
from torchtdhl.animals.tracks.labels import Labels, name_key

_WHEN = ("stage", "session", "trial")


def use_one_spelling(trials: list[Labels]) -> list[str]:
    """For each animal and group. Returns warnings."""
    warnings, merged = [], []
    for spellings in _spellings(trials, "animal"):
        if not _are_in_the_same_trials(list(spellings.values())):
            merged.append(_merge(spellings, "animal"))
    for spellings in _spellings(trials, "group"):
        # Capitals matter in a genotype such as Aa.
        animals = [{trial.get("animal") for trial in rows} for rows in spellings.values()]
        differ_in_spaces = len({name.replace(" ", "") for name in spellings}) == 1
        rows = list(spellings.values())
        if differ_in_spaces or (set.intersection(*animals) and not _are_in_the_same_trials(rows)):
            merged.append(_merge(spellings, "group"))
        else:
            warnings.append(
                f"{listed(list(spellings))} are spelled alike, but count as different groups."
            )
    if merged:
        warnings.append(f"These spellings count as one name: {'; '.join(merged[:8])}.")
    return warnings


def _spellings(trials: list[Labels], label: str) -> list[dict[str, list[Labels]]]:
    """Each set of names that differ only in capitals and spaces, with their trials."""
    by_key: dict[str, dict[str, list[Labels]]] = defaultdict(lambda: defaultdict(list))
    for trial in trials:
        if label in trial:
            by_key[name_key(trial[label])][trial[label]].append(trial)
    return [spellings for spellings in by_key.values() if len(spellings) > 1]


def _are_in_the_same_trials(trials_of_each: list[list[Labels]]) -> bool:
    """Then the names are those of different animals, such as a1 and A1."""
    first, *others = (
        Counter(tuple(map(trial.get, _WHEN)) for trial in trials) for trials in trials_of_each
    )
    has_numbers = all("trial" in trial for trials in trials_of_each for trial in trials)
    if has_numbers:
        return any(first.keys() & other.keys() for other in others)
    return first.total() > 1 and any(first == other for other in others)


def _merge(spellings: dict[str, list[Labels]], label: str) -> str:
    usual = max(spellings, key=lambda name: len(spellings[name]))
    for trials in spellings.values():
        for trial in trials:
            trial[label] = usual
    return " and ".join(map(repr, spellings))


def doubts_about_animals(table: pd.DataFrame) -> Iterator[str]:
    """`table` has the labels of each trial that was read."""
    named = table.dropna(subset="animal")
    if names := names_in_two_groups_at_once(table):
        yield (
            f"Different groups have animals of the same name in the same session, such as "
            f"{names[0]!r}. Each such name counts once in each group."
        )
    elif crossing := (named.groupby("animal")["group"].nunique(dropna=False) > 1).sum():
        yield (
            f"The group changes from one trial to another in {counted(crossing, 'animal')}, as in "
            "a crossover design. Each counts as one animal. If they are different animals, give "
            "them different names."
        )
    if 0 < len(named) < len(table):
        yield f"No animal is named in {counted(len(table) - len(named), 'trial')}."
    numbered = table.dropna(subset=["session", "trial"])
    is_twice = numbered.duplicated(["group", "animal", "cue", *_WHEN])
    if is_twice.any():
        first = numbered[is_twice].iloc[0]
        lead = f"Trial {first['trial']:g} of session {first['session']:g} comes more than once"
        if pd.isna(first["animal"]):
            yield (
                f"{lead}, and all trials count as one animal's. Say which column names the animal, "
                "as in --rename Code=animal."
            )
        else:
            yield f"{lead} for animal {first['animal']!r}. In all, {is_twice.sum()} are repeated."


def what_was_understood(table: pd.DataFrame) -> str:
    """The animals by group, and the sessions by trials."""
    table = table.assign(subject=subjects(table))
    line = f"Read {counted(len(table), 'trial')} of {counted(table['subject'].nunique(), 'animal')}"
    if table["animal"].isna().all():
        line += ", as no column names the animal"
    if table["group"].notna().any():
        sizes = (
            table.fillna({"group": "no group"}).groupby("group", sort=False)["subject"].nunique()
        )
        line += f" ({'; '.join(f'{group}: {size}' for group, size in sizes.items())})"
    lines = [f"{line}."]
    for stage, trials in table.dropna(subset="session").groupby("stage", dropna=False, sort=False):
        counts = trials.groupby(["subject", "session"]).size()
        fewest = f"{counts.min()} to " if counts.min() < counts.max() else ""
        lead = "" if pd.isna(stage) else f"{stage}: "
        line = f"  {lead}{counted(trials['session'].nunique(), 'session')} of {fewest}"
        line += counted(counts.max(), "trial")
        if probed := sorted(set(trials["session"][trials["probe"] == 1].astype(int))):
            line += f", with probes in session {', '.join(map(str, probed))}"
        lines.append(line)
    return "\n".join(lines)
