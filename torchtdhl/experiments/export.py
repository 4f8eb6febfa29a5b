"""Write a run for other programs."""

from pathlib import Path

from torchtdhl.errors import InputError
from torchtdhl.storage.folders import PathLike, new_folder
from torchtdhl.storage.run import Run, load
from torchtdhl.storage.tables import check_parquet, write_table

FORMATS = ("nwb", "csv", "parquet")


def export(run: Run | PathLike, out: PathLike | None = None, format: str = "nwb") -> list[Path]:
    """Write a run into a new folder, by default one inside it that is named after the `format`.

    "nwb" gives a file per agent. "csv" and "parquet" give `trials`, and each agent's `steps`.
    """
    if (kind := str(format).lower()) not in FORMATS:
        raise InputError(f"format = {format!r}: should be one of {', '.join(FORMATS)}.")
    run = run if isinstance(run, Run) else load(run)
    if kind == "nwb":
        from torchtdhl import nwb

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
