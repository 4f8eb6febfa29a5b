"""The subcommands. Each imports what it needs only when it runs."""

import sys
from dataclasses import dataclass
from typing import Annotated, Any

import tyro
from tyro.conf import Positional

import torchtdhl
from torchtdhl._base.text import counted
from torchtdhl.cli.flags import (
    AllSettings,
    Out,
    Quiet,
    Scheduler,
    flag,
    given_options,
    setting_flags,
)
from torchtdhl.cli.track_commands import Compare, Fit, Measure, Replay
from torchtdhl.options.resolve import resolve
from torchtdhl.settings.schema import EXECUTION
from torchtdhl.settings.task import TASK_FILES

Execution: Any = setting_flags(EXECUTION)
Machine: Any = setting_flags(["device", "workers"])
Folder = Annotated[Positional[str], flag("a run, sweep or fit folder", "DIR")]


@dataclass(kw_only=True)
class Train:
    """Train agents on a task. To begin, try `torchtdhl train 6pa`."""

    task: Annotated[
        Positional[str | None], flag(f"{', '.join(TASK_FILES)}, or a task file", "TASK")
    ] = None
    out: Out = None
    config: Annotated[str | None, flag("a settings file; flags win over it", "FILE")] = None
    scheduler: Scheduler = None
    quiet: Quiet = False
    settings: AllSettings

    def run(self) -> int:
        options = given_options(self.settings)
        # Most mistakes show here, before the seconds that importing torch takes.
        resolve({**options, "task": self.task}, self.config)
        torchtdhl.train(
            self.task,
            out=self.out,
            config=self.config,
            scheduler=self.scheduler,
            quiet=self.quiet,
            **options,
        )
        return 0


@dataclass(kw_only=True)
class Sweep:
    """Train a run for each condition of a sweep file."""

    file: Annotated[Positional[str], flag("settings, with a [grid] or [[conditions]]", "FILE")]
    out: Out = None
    scheduler: Scheduler = None
    quiet: Quiet = False
    settings: AllSettings

    def run(self) -> int:
        options = given_options(self.settings)
        result = torchtdhl.sweep(
            self.file, out=self.out, scheduler=self.scheduler, quiet=self.quiet, **options
        )
        return int(bool(result.failures))


@dataclass(kw_only=True)
class Resume:
    """Finish a run, a sweep or a fit from its checkpoints."""

    folder: Folder
    scheduler: Scheduler = None
    quiet: Quiet = False
    settings: Execution

    def run(self) -> int:
        options = given_options(self.settings)
        result = torchtdhl.resume(
            self.folder, scheduler=self.scheduler, quiet=self.quiet, **options
        )
        return int(bool(getattr(result, "failures", None)))


@dataclass(kw_only=True)
class Plot:
    """Draw one run's or one sweep's figures, or compare several runs, as PNG and PDF."""

    folders: Annotated[
        Positional[tuple[str, ...]], flag("run folders, or a sweep", "DIR [DIR ...]")
    ]
    out: Annotated[str | None, flag("where to write (default: the first's figures/)", "DIR")] = None

    def run(self) -> int:
        from torchtdhl.training.redraw import redraw

        paths = redraw(self.folders, self.out)
        print(f"Wrote {len(paths)} files in {paths[0].parent}" if paths else "Nothing to draw.")
        return 0


@dataclass(kw_only=True)
class Reproduce:
    """Redraw the paper's figures and check its claims. Run it again to resume."""

    figures: Annotated[
        Positional[tuple[str, ...]],
        flag("1 to 6, 6b, s1, s2, robustness, a2c or variants (default: all)", "[FIGURE ...]"),
    ] = ()
    agents: Annotated[
        str | None, flag("agents for each condition (default: the paper's 200 or 40)", "N")
    ] = None
    reduced: Annotated[
        tyro.conf.FlagCreatePairsOff[bool], flag("train as many agents as our reproduction did")
    ] = False
    out: Annotated[str, flag("where runs are kept (default: runs/paper)", "DIR")] = "runs/paper"
    report: Annotated[str | None, flag("where the report goes (default: --out)", "DIR")] = None
    combine: Annotated[
        tuple[str, ...],
        flag("use the finished runs in these folders, and train only the rest", "DIR [DIR ...]"),
    ] = ()
    scheduler: Scheduler = None
    quiet: Quiet = False
    settings: Machine

    def run(self) -> int:
        options: dict[str, Any] = given_options(self.settings) | {"agents": self.agents}
        result = torchtdhl.reproduce(
            self.figures,
            reduced=self.reduced,
            out=self.out,
            report=self.report,
            combine=self.combine,
            scheduler=self.scheduler,
            quiet=self.quiet,
            **options,
        )
        return int(bool(result.failures))


@dataclass(kw_only=True)
class Export:
    """Write a run's trials and steps as NWB, CSV or Parquet."""

    folder: Annotated[Positional[str], flag("a run folder", "DIR")]
    format: Annotated[str, flag("nwb, csv or parquet (default: nwb)", "NAME")] = "nwb"
    out: Annotated[str | None, flag("a new folder (default: one inside the run's)", "DIR")] = None

    def run(self) -> int:
        paths = torchtdhl.export(self.folder, self.out, self.format)
        print(f"Wrote {counted(len(paths), 'file')} in {paths[0].parent}")
        return 0


@dataclass
class Doctor:
    """Describe this machine, check and time each engine on it, and say what auto will choose."""

    def run(self) -> int:
        return int(not torchtdhl.doctor())


COMMANDS: dict[str, Any] = {
    "train": Train,
    "resume": Resume,
    "plot": Plot,
    "sweep": Sweep,
    "reproduce": Reproduce,
    "export": Export,
    "measure": Measure,
    "compare": Compare,
    "replay": Replay,
    "fit": Fit,
    "doctor": Doctor,
}


def parse(arguments: list[str]) -> Any:
    if arguments == ["--version"]:
        print(f"torchtdhl {torchtdhl.__version__}")
        sys.exit(0)
    return tyro.extras.subcommand_cli_from_dict(
        COMMANDS,
        prog="torchtdhl",
        description="Actor-critic agents that learn to navigate to cued goals, by local rules.",
        args=arguments or ["--help"],
    )
