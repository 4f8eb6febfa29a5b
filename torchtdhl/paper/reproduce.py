"""Run the paper's figures one after another, and write the report as they finish."""

from collections import ChainMap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchtdhl._base.text import counted
from torchtdhl.errors import InputError
from torchtdhl.options.catalogue import settings_from
from torchtdhl.options.conditions import Condition
from torchtdhl.options.resolve import resolve
from torchtdhl.paper.conditions import RECIPES, REDUCED_AGENTS, Recipe, with_seed
from torchtdhl.paper.evidence import Evidence
from torchtdhl.paper.page import REPORT, write_report
from torchtdhl.paper.stored_runs import CONDITIONS, find_stored_runs, stands_for
from torchtdhl.paper.tables import write_results
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.validation import suggestion
from torchtdhl.storage.config import CONFIG
from torchtdhl.storage.disk import check_unused, lock_folder
from torchtdhl.storage.folders import PathLike, as_folder
from torchtdhl.storage.manifest import read_run_condition
from torchtdhl.storage.run import load, read_summary
from torchtdhl.training.resume import ready_to_resume
from torchtdhl.training.scheduling.chunks import worker_count
from torchtdhl.training.scheduling.cluster import cluster_pool
from torchtdhl.training.scheduling.interrupts import quoted
from torchtdhl.training.scheduling.placement import choose_engine, offers_gpu
from torchtdhl.training.scheduling.sizes import check_disk
from torchtdhl.training.sweep import train_conditions


def reproduce(
    figures: str | int | Sequence[str | int],
    out: PathLike,
    report: PathLike | None = None,
    scheduler: Any = None,
    quiet: bool = False,
    adapt: Callable[[dict[str, Any]], dict[str, Any]] = lambda options: options,
    reduced: bool = False,
    combine: PathLike | Sequence[PathLike] = (),
    **common: Any,
) -> dict[str, str]:
    """Return the errors of any conditions that failed. `adapt` may alter each one's options."""
    keys, folder = _chosen(figures), as_folder(out)
    report_folder = folder if report is None else as_folder(report, "report")
    existing = next(path for path in (report_folder, *report_folder.parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file, so the report cannot be written there.")
    given, remote = settings_from(common), scheduler is not None
    agents, gpu = given.agents, offers_gpu(given.device, remote)
    if reduced and "agents" in common:
        raise InputError(f"agents = {agents} does not apply with reduced, which sets their number.")
    if not (folder / CONDITIONS).is_dir():
        check_unused(folder)
    runs_of = {key: _runs(key) for key in keys}
    recipes, conditions = {}, {}
    for run, (name, recipe, offset) in ChainMap(*runs_of.values()).items():
        options = _options(name, recipe, reduced, common, gpu)
        if offset:
            options["seed"] = given.seed + offset
        settings = choose_engine(resolve(adapt(options)), remote=remote)
        recipes[run] = recipe
        conditions[run] = _condition(folder, f"{run}-{settings.agents}-agents", settings, remote)
    stored = find_stored_runs(combine, {name: c.settings for name, c in conditions.items()})
    paths = {name: folder / CONDITIONS / c.name for name, c in conditions.items()} | stored
    left = {
        name: condition.settings
        for name, condition in conditions.items()
        if not read_summary(paths[name]).get("finished")
    }
    check_disk(folder, left.values())

    failures: dict[str, str] = {}
    with cluster_pool(scheduler) as cluster, lock_folder(folder):
        (folder / CONDITIONS).mkdir(exist_ok=True)
        if not quiet:
            for name, path in stored.items():
                print(f"{name}: using {quoted(path)}")
            hours = (
                sum(s.agents * recipes[n].steps * recipes[n].microseconds for n, s in left.items())
                / 3.6e9
            )
            cores = (
                cluster.capacity() // 2
                if cluster
                else min(map(worker_count, left.values()), default=1)
            )
            estimate = "roughly five minutes or less"
            if hours >= 0.1:
                estimate = (
                    f"roughly {hours:.1f} core-hours on a 2 GHz Xeon, or {hours / cores:.1f} hours "
                    f"on {counted(cores, 'such core')}"
                )
            print(f"{counted(len(left), 'run')} to finish: {estimate}.", flush=True)
        for key in keys:
            needed = {name: conditions[name] for name in runs_of[key]}
            unfinished = [condition for name, condition in needed.items() if left.pop(name, None)]
            how_to_resume = "run the same command again."
            failures |= train_conditions(
                folder / CONDITIONS, unfinished, cluster, quiet, how_to_resume
            )
            if any(condition.name in failures for condition in needed.values()):
                continue
            runs = {name: load(paths[name]) for name in needed}
            evidence = Evidence(runs, agents) if "agents" in common else Evidence(runs)
            write_results(report_folder, key, evidence)
            write_report(report_folder)
            if not quiet:
                print(f"Done: {key}.", flush=True)
        headline = write_report(report_folder)
    if not quiet:
        print(f"{headline}\nReport: {quoted(report_folder / REPORT)}")
    return failures


def _chosen(figures: Any) -> list[str]:
    if isinstance(figures, str) or not isinstance(figures, Iterable):
        figures = [figures]
    figures = [str(name) for name in figures]
    keys = [
        name.lower().removeprefix("figure").removeprefix("fig").strip(" .-_") for name in figures
    ]
    for name, key in zip(figures, keys, strict=True):
        if key not in RECIPES:
            raise InputError(f"FIGURE = {name!r} is not known. {suggestion(key, RECIPES)}")
    if "6" in keys:
        keys.append("6b")
    return [key for key in RECIPES if key in keys or not keys]


def _runs(key: str) -> dict[str, tuple[str, Recipe, int]]:
    """A figure's runs by name: each one's condition, recipe and offset from the seed."""
    return {
        with_seed(name, offset): (name, recipe, offset)
        for name, recipe in RECIPES[key].items()
        for offset in range(recipe.seeds)
    }


def _options(
    name: str, recipe: Recipe, reduced: bool, common: dict[str, Any], gpu: bool
) -> dict[str, Any]:
    options = {"agents": recipe.agents, "figures": False, **recipe.options, **common}
    if options.get("model") == "a2c":
        options.pop("device", None)
    if reduced:
        options["agents"] = REDUCED_AGENTS.get(name, recipe.agents)
    if reduced and options.get("model") == "reservoir":
        options["reservoir_precision"] = "bfloat16"
        if not gpu:
            options["engine"] = "fused"
    return options


def _condition(folder: Path, name: str, settings: Settings, remote: bool) -> Condition:
    """A stored run is continued only if it is the same experiment, and on its own engine."""
    path = folder / CONDITIONS / name
    if not (path / CONFIG).exists():
        return Condition(name, settings)
    stored = read_run_condition(path)
    if not stands_for(stored, settings):
        raise InputError(f"{path} holds a run with other settings. Choose another out folder.")
    execution = {"device": settings.device, "workers": settings.workers}
    if stored.settings.engine == "fused":
        execution["device"] = "cpu"
    # The number of workers is this call's, even if it gives none.
    stored = replace(stored, settings=replace(stored.settings, workers=None))
    return ready_to_resume(path, [stored], execution, remote)[0]
