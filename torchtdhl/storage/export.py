"""Write a run for other programs."""

from pathlib import Path

from torchtdhl.errors import InputError
from torchtdhl.storage.folders import PathLike, new_folder
from torchtdhl.storage.run import Run, load
from torchtdhl.storage.tables import check_parquet, write_table

FORMATS = ("nwb", "csv", "parquet")


def export(run: Run | PathLike, out: PathLike | None = None, format: str = "nwb") -> list[Path]:
    """Write a run's trials and steps in a format that other programs read.

    Args:
        run: A run, or its folder.
        out: A new or empty folder. By default it is inside the run's, and named after the format.
        format: "nwb" gives a file for each agent. "csv" and "parquet" give one table of the trials,
            and a table of each agent's steps.

    Returns:
        The paths of the files.

    Example:
        >>> run = torchtdhl.train("1pa", agents=2, quiet=True)
        >>> [path.name for path in torchtdhl.export(run, format="csv")]
        ['trials.csv', 'steps-00000.csv', 'steps-00001.csv']
    """
    if (kind := str(format).lower()) not in FORMATS:
        raise InputError(f"format = {format!r}: should be one of {', '.join(FORMATS)}.")
    run = run if isinstance(run, Run) else load(run)
    if kind == "nwb":
        from torchtdhl.storage import nwb

        return nwb.export(run, out)
    if kind == "parquet":
        check_parquet()
    if run.trials.empty:
        raise InputError(f"{run.path} has no finished trial to export.")
    folder = new_folder(run.path / kind if out is None else out, "")
    paths = [folder / f"trials.{kind}"]
    write_table(paths[0], run.trials)
    for agent in run.trials["agent"].unique():
        if len(steps := run.steps(int(agent))):
            paths.append(folder / f"steps-{agent:05d}.{kind}")
            write_table(paths[-1], steps)
    return paths
