"""The subcommands that read animals' tracks."""

from dataclasses import dataclass, fields
from functools import partial
from typing import Annotated, Any

from tyro.conf import DisallowNone, FlagCreatePairsOff, OmitArgPrefixes, Positional, arg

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
    toml_value,
)
from torchtdhl.options.catalogue import ALL_SETTINGS
from torchtdhl.settings.schema import OUTSIDE_THE_EXPERIMENT

_UNUSED = ("task", "tf32", *OUTSIDE_THE_EXPERIMENT)
REPLAY_SETTINGS = [name for name in ALL_SETTINGS if name not in _UNUSED]
ModelSettings: Any = setting_flags(REPLAY_SETTINGS)
Table = Annotated[str, flag("a new .csv or .parquet file", "FILE")]


@dataclass(kw_only=True)
class _Reading:
    """What the files do not say themselves."""

    unit: Annotated[str | None, flag("m, cm or mm (default: the file's own, or m)", "UNIT")] = None
    scale: Annotated[str | None, flag("metres per pixel, in place of a unit", "N")] = None
    origin: Annotated[
        tuple[str, str] | None,
        DisallowNone,
        flag("the arena's centre in the file's numbers (default: the file's own, or 0 0)", "X Y"),
    ] = None
    flip_y: Annotated[FlagCreatePairsOff[bool], flag("y runs down, as in a video")] = False
    columns: Annotated[
        tuple[str, str, str] | None,
        DisallowNone,
        flag("the columns' names, or numbers from 1; TIME is none if rows are frames", "TIME X Y"),
    ] = None
    time_unit: Annotated[
        str | None, flag("s, ms, us, ns, min, h or frames (default: the file's own, or s)", "UNIT")
    ] = None
    frame_rate: Annotated[str | None, flag("frames per second, for files without times", "N")] = (
        None
    )
    body_part: Annotated[
        str | None, flag("which path, if a file has several: part, or animal/part", "NAME")
    ] = None
    likelihood: Annotated[
        str | None, flag("the lowest confidence that counts (default: 0.6 for DeepLabCut)", "N")
    ] = None
    jump_speed: Annotated[
        str | None,
        flag("m/s above which a step is a tracking error; inf keeps all (default: about 2)", "N"),
    ] = None
    rename: Annotated[
        tuple[str, ...] | None,
        DisallowNone,
        flag("what a table's columns mean, as in Maus=animal Tag=day", "OLD=NEW [OLD=NEW ...]"),
    ] = None
    cells: Annotated[
        str | None, flag("the measure in a wide table's cells (default: latency)", "NAME")
    ] = None
    empty_latency: Annotated[
        str | None, flag("missing, or the seconds at which an empty latency counts", "N")
    ] = None


READING_FLAGS = {field.name for field in fields(_Reading)}


@dataclass(kw_only=True)
class _Tracks:
    files: Annotated[
        Positional[tuple[str, ...]],
        flag("tracks, folders of them, tables of measures, or runs", "FILE [FILE ...]"),
    ]
    task: Annotated[str | None, flag("the task that gives the tracks' arena and goals", "TASK")] = (
        None
    )
    sheet: Annotated[
        str | None, flag("a table of each file's animal, session and so on", "FILE")
    ] = None
    quiet: Quiet = False
    reading: Annotated[_Reading, OmitArgPrefixes, arg(name="track reading")]

    def _call(self, function: Any, **more: Any) -> Any:
        options = {"task": self.task, "sheet": self.sheet, "quiet": self.quiet}
        # A switch that was not given must not override a fit file.
        reading = {name: value for name, value in vars(self.reading).items() if value is not False}
        return function(self.files, **options, **reading, **more)

    def _report(self, table: Any, out: str) -> int:
        failures = len(table.attrs["failures"])
        if not self.quiet:
            left_out = f", leaving out {counted(failures, 'track')}" if failures else ""
            print(f"Wrote {counted(len(table), 'row')} to {out}{left_out}.")
        return int(bool(failures))


@dataclass(kw_only=True)
class Measure(_Tracks):
    """Write a row of measures for each trial of animals' tracks and agents' runs."""

    out: Table = "measures.csv"
    figures: Annotated[
        str | None, flag("a new folder, in which every track is drawn as it was read", "DIR")
    ] = None

    def run(self) -> int:
        table = self._call(torchtdhl.measure, out=self.out, figures=self.figures)
        return self._report(table, self.out)


@dataclass(kw_only=True)
class Compare(_Tracks):
    """Draw animals' and agents' curves, probes and paths together, and test their differences."""

    measure: Annotated[str, flag("what the curves show (default: latency_s)", "NAME")] = "latency_s"
    out: Annotated[str, flag("a new .png or .pdf file", "FILE")] = "comparison.png"

    def run(self) -> int:
        self._call(torchtdhl.compare, measure=self.measure, out=self.out)
        if not self.quiet:
            print(f"Wrote {self.out}.")
        return 0


@dataclass(kw_only=True)
class Replay(_Tracks):
    """Lead an agent along each animal's paths, and write its value and TD error."""

    agent: Annotated[int, flag("the agent whose fixed weights are used (default: 0)", "N")] = 0
    out: Table = "replay.csv"
    settings: ModelSettings

    def run(self) -> int:
        options = given_options(self.settings)
        return self._report(
            self._call(torchtdhl.replay, agent=self.agent, out=self.out, **options), self.out
        )


@dataclass(kw_only=True)
class _FitFile:
    # In a class of its own, so that FIT.toml comes before the FILES of `_Tracks`.
    file: Annotated[Positional[str], flag("settings, with [free] ranges", "FIT.toml")]


@dataclass(kw_only=True)
class Fit(_Tracks, _FitFile):
    """Find the settings at which agents behave most like some animals."""

    out: Out = None
    free: Annotated[str | None, flag("more ranges, as '{actor_noise = [0.1, 1]}'", "TOML")] = None
    measures: Annotated[
        tuple[str, ...] | None, DisallowNone, flag("the measures to fit", "NAME [NAME ...]")
    ] = None
    log_measures: Annotated[
        tuple[str, ...] | None,
        DisallowNone,
        flag(
            "the measures to compare as logarithms (default: those with long tails)", "[NAME ...]"
        ),
    ] = None
    generations: Annotated[
        str | None,
        flag("the budget of simulations (default: 4 + 3 × free settings, and at least 10)", "N"),
    ] = None
    recover: Annotated[str | None, flag("also fit this many simulated data sets", "N")] = None
    scheduler: Scheduler = None
    settings: AllSettings

    def run(self) -> int:
        names = ("out", "measures", "log_measures", "generations", "recover", "scheduler")
        options = {name: getattr(self, name) for name in names} | given_options(self.settings)
        if self.free is not None:
            options["free"] = toml_value("free", self.free)
        self._call(partial(torchtdhl.fit, self.file), **options)
        return 0
