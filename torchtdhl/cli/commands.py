"""The subcommands. Each imports what it needs only when it runs."""

import itertools
import re
import sys
from dataclasses import dataclass, fields, make_dataclass
from typing import Annotated, Any

import tyro
from tyro.conf import Positional

import torchtdhl
from torchtdhl._base.text import counted
from torchtdhl.cli.flags import (
    SETTINGS_WITH_FLAGS,
    AllSettings,
    ModelFile,
    Out,
    Quiet,
    Scheduler,
    flag,
    given_options,
    setting_flags,
)
from torchtdhl.cli.track_commands import (
    READING_FLAGS,
    REPLAY_SETTINGS,
    Compare,
    Fit,
    Measure,
    Replay,
)
from torchtdhl.errors import InputError
from torchtdhl.models.declarations import declared_settings
from torchtdhl.options.resolve import resolve
from torchtdhl.settings.schema import EXECUTION
from torchtdhl.settings.task import TASK_FILES
from torchtdhl.usercode.model_file import load_model, names_a_file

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
    model: ModelFile = None
    scheduler: Scheduler = None
    quiet: Quiet = False
    settings: Execution

    def run(self) -> int:
        options = given_options(self.settings) | _own_model(self.model)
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
    model: ModelFile = None

    def run(self) -> int:
        from torchtdhl.training.redraw import redraw

        paths = redraw(self.folders, self.out, _own_model(self.model))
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
_TAKING_SETTINGS = dict.fromkeys(("train", "sweep", "fit"), SETTINGS_WITH_FLAGS) | {
    "replay": REPLAY_SETTINGS
}


def _own_model(flag: str | None) -> dict[str, Any]:
    if flag is None:
        return {}
    if not names_a_file(flag):
        raise InputError(f"--model {flag}: a stored run keeps its model. Leave the flag out.")
    return {"model": load_model(flag)}


def _with_flags_of_the_model(arguments: list[str]) -> dict[str, Any]:
    """The commands. If --model names a file, that model's settings become flags too."""
    words = [word for argument in arguments for word in re.split("(?<=^--model)=", argument)]
    flags = [word for before, word in itertools.pairwise(words) if before == "--model"]
    name = arguments[0] if arguments else ""
    if name not in _TAKING_SETTINGS or not any(map(names_a_file, flags)):
        return COMMANDS
    if len(flags) > 1:
        raise InputError("Give --model only once. From Python, you can compare several of yours.")
    command, model = COMMANDS[name], load_model(flags[0])
    taken = {field.name for field in fields(command)} | {"help"}
    if name in ("replay", "fit"):
        taken |= READING_FLAGS
    if clash := taken & declared_settings(type(model)).keys():
        raise InputError(f"Your model's setting {min(clash)} is also a flag of {name}. Rename it.")
    settings = [("settings", setting_flags(_TAKING_SETTINGS[name], model))]
    extended = make_dataclass(command.__name__, settings, bases=(command,), kw_only=True)
    extended.__doc__ = command.__doc__
    return COMMANDS | {name: extended}


def parse(arguments: list[str]) -> Any:
    if arguments == ["--version"]:
        print(f"torchtdhl {torchtdhl.__version__}")
        sys.exit(0)
    return tyro.extras.subcommand_cli_from_dict(
        _with_flags_of_the_model(arguments),
        prog="torchtdhl",
        description="Actor-critic agents that learn to navigate to cued goals, by local rules.",
        args=arguments or ["--help"],
    )
