"""Train a run per condition, and compare them."""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchtdhl._base.text import counted, for_file_name
from torchtdhl.analysis.learning import PROBE_MEASURES, final_scores
from torchtdhl.errors import InputError
from torchtdhl.options.conditions import Condition
from torchtdhl.options.grid import expand, names_its_model
from torchtdhl.options.resolve import merged, read_options
from torchtdhl.storage.config import CONFIG
from torchtdhl.storage.disk import check_unused, lock_folder, unless_in_use
from torchtdhl.storage.folders import PathLike, claim, new_folder
from torchtdhl.storage.manifest import write_sweep
from torchtdhl.storage.run import FIGURES, Run, load
from torchtdhl.storage.tables import trials_table, write_csv
from torchtdhl.training.scheduling.active_run import RunRequest
from torchtdhl.training.scheduling.cluster import cluster_pool
from torchtdhl.training.scheduling.dispatch import train_all
from torchtdhl.training.scheduling.interrupts import quoted, resume_command
from torchtdhl.training.scheduling.placement import choose_engine, describe
from torchtdhl.training.scheduling.pools import Pool
from torchtdhl.training.scheduling.sizes import check_disk

log = logging.getLogger("torchtdhl")
RESULTS = "results.csv"


@dataclass(frozen=True, eq=False)
class Sweep:
    """The outcome of `sweep`.

    Attributes:
        path: The sweep's folder, which has a run folder for each condition.
        results: A table with a row for each condition, stage and agent, as in results.csv.
        failures: The error message of each condition that failed, by its name.

    Example:
        >>> description = {"task": "1pa", "sessions": 2, "grid": {"actor_noise": [0.1, 0.25]}}
        >>> sweep = torchtdhl.sweep(description, agents=2, quiet=True)
        >>> sweep.failures
        {}
    """

    path: Path
    results: pd.DataFrame
    failures: dict[str, str]


def sweep(
    description: PathLike | Mapping[str, Any],
    *,
    out: PathLike | None = None,
    scheduler: Any = None,
    quiet: bool = False,
    **settings: Any,
) -> Sweep:
    """Train a run for each condition of a sweep.

    Args:
        description: A sweep file, or a dict of the same shape. It has settings, and a `grid` of
            values to cross, a list of `conditions`, or both.
        out: A new or empty folder. By default it is a dated one under runs/.
        scheduler: The address of a Dask scheduler, or a Client. By default this machine does the
            work.
        quiet: Whether to print only warnings.
        **settings: Settings, modules or a model for all conditions, as in `train`. They win over
            `description`, whose grid and conditions may also hold modules and models.

    Returns:
        The sweep, with its table of results.

    Example:
        >>> description = {"task": "1pa", "sessions": 2, "grid": {"actor_noise": [0.1, 0.25]}}
        >>> sweep = torchtdhl.sweep(description, agents=2, quiet=True)
        >>> sweep.results["actor_noise"].tolist()  # a row for each agent
        [0.1, 0.1, 0.25, 0.25]
    """
    source = None
    if not isinstance(description, Mapping):
        source = Path(description).expanduser()
        description = read_options(source)
    conditions = expand(merged(description, settings), source)
    clash = settings.keys() & _swept_names(conditions)
    if names_its_model(description, settings.get("model")):
        clash -= {"model"}
    if clash:
        raise InputError(f"{min(clash)} is swept, so it cannot also be set for all conditions.")
    for index, condition in enumerate(conditions):
        try:
            chosen = choose_engine(condition.settings, condition.parts, scheduler is not None)
        except InputError as error:
            raise InputError(f"Condition {condition.name}: {error}") from None
        conditions[index] = replace(condition, settings=chosen)
    folder = new_folder(out, source.stem if source else "sweep")
    check_disk(folder, [condition.settings for condition in conditions])
    with cluster_pool(scheduler) as cluster:
        folder = claim(folder) if out is None else folder
        return run_sweep(folder, conditions, cluster, scheduler, quiet, new=True)


def train_conditions(
    folder: Path, conditions: list[Condition], cluster: Pool | None, quiet: bool, resume_with: str
) -> dict[str, str]:
    """Start or continue each condition. Report those that fail, and return their errors."""
    requests = [RunRequest(folder / condition.name, condition) for condition in conditions]
    failures = {
        path.name: f"{type(error).__name__}: {error}"
        for path, error in train_all(requests, cluster, quiet, resume_with).items()
    }
    for name, message in failures.items():
        log.error("Condition %s failed: %s", name, message)
    return failures


def run_sweep(
    folder: Path,
    conditions: list[Condition],
    cluster: Pool | None,
    scheduler: Any,
    quiet: bool,
    new: bool,
) -> Sweep:
    with lock_folder(folder):
        if new:
            check_unused(folder)
            write_sweep(folder, conditions)
        if not quiet:
            places = Counter(describe(condition.settings) for condition in conditions)
            where = "; ".join(f"{count} with {place}" for place, count in places.items())
            print(f"Sweep of {counted(len(conditions), 'condition')}: {where}.", flush=True)
        how_to_resume = resume_command(folder, scheduler, conditions)
        failures = train_conditions(folder, conditions, cluster, quiet, how_to_resume)
        results = results_table(folder, conditions, failures)
        with unless_in_use():
            write_csv(folder / RESULTS, results)
        if conditions[0].settings.figures:
            with unless_in_use():
                save_sweep_figures(folder / FIGURES, conditions, results)
    if not quiet:
        diverged = results.drop_duplicates(["condition", "agent"])["diverged"].sum()
        print(
            f"{len(conditions) - len(failures)} of {len(conditions)} conditions finished; "
            f"{counted(diverged, 'agent')} diverged.\n"
            f"Table: {quoted(folder / RESULTS)}\n"
            f"To compare: tensorboard --logdir {quoted(folder)}, under HParams"
        )
    return Sweep(folder, results, failures)


def _swept_names(conditions: list[Condition]) -> list[str]:
    return list(dict.fromkeys(name for condition in conditions for name in condition.swept))


def results_table(
    folder: Path, conditions: list[Condition], failed: Mapping[str, str]
) -> pd.DataFrame:
    """A row per condition, stage and agent."""
    tables, names = [], _swept_names(conditions)
    for condition in conditions:
        path = folder / condition.name
        state = {"finished": False, "diverged_agents": []}
        run = Run(path, condition.settings, trials_table(condition.settings, {}), state)
        if (path / CONFIG).exists():
            try:
                run = load(path)
            except InputError as error:
                log.warning("%s", error)
        status = (
            "failed" if condition.name in failed else "finished" if run.finished else "unfinished"
        )
        scores = final_scores(run)
        labels = {"condition": condition.name} | {name: condition.swept.get(name) for name in names}
        heading = pd.DataFrame(labels | {"status": status}, scores.index, dtype=object)
        tables.append(heading.join(scores))
    return pd.concat(tables, ignore_index=True).infer_objects()


def save_sweep_figures(
    folder: Path, conditions: list[Condition], results: pd.DataFrame
) -> list[Path]:
    from torchtdhl.plots.style import save
    from torchtdhl.plots.sweep import plot_setting

    names = _swept_names(conditions)
    many_goals = any(condition.settings.many_goals for condition in conditions)
    paths, last_standard = [], results.columns.get_loc(PROBE_MEASURES[-1])
    measures = list(results.columns[last_standard + 1 :])
    for name in names:
        applying = results[results[name].notna()]
        others = [n for n in names if n != name and applying[n].nunique(dropna=False) > 1]
        figure = plot_setting(applying, name, others, many_goals, measures)
        paths += save(figure, folder, for_file_name(name))
    return paths
