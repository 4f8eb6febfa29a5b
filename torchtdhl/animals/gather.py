"""The one reader: tracks, tables of measures and runs become one list of trials."""

import logging
import os
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from torchtdhl._base.text import counted
from torchtdhl.analysis.paths import LABELS, TrialPath, agent_paths, group_names
from torchtdhl.analysis.track import Track, trial_name
from torchtdhl.animals import reading_messages as messages
from torchtdhl.animals.days import cut_trials_into_sessions, place_in_task
from torchtdhl.animals.names_of_animals import (
    doubts_about_animals,
    use_one_spelling,
    what_was_understood,
)
from torchtdhl.animals.sources import Source, find_sources, is_run, read_source
from torchtdhl.animals.tables.names import check_given_names
from torchtdhl.animals.tables.read import MeasuredTrial, table_trials
from torchtdhl.animals.tables.shapes import MeasureTable
from torchtdhl.animals.tables.times import settle_times
from torchtdhl.animals.tracks.cells import column_cells
from torchtdhl.animals.tracks.labels import Labels
from torchtdhl.animals.tracks.reading import FileReport, Samples, checked_reading
from torchtdhl.animals.tracks.sheet import Sheet
from torchtdhl.animals.tracks.track import OutsideArena, as_track, goals_of
from torchtdhl.errors import InputError, StorageError
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.validation import stage_named
from torchtdhl.storage.folders import PathLike, as_folder
from torchtdhl.storage.run import Run, load
from torchtdhl.training.monitor.progress import Progress

log = logging.getLogger("torchtdhl")
Sources: TypeAlias = PathLike | Run | pd.DataFrame | Iterable[PathLike | Run | pd.DataFrame]


@dataclass
class Gathered:
    trials: list[TrialPath | MeasuredTrial] = field(default_factory=list)
    # Why each file or trial is left out, by its name.
    failures: dict[str, str] = field(default_factory=dict)
    # The tracks that are left out for lying outside the arena.
    outside: list[Track] = field(default_factory=list)
    # The names of the tables of measures that were asked for, whether or not they could be used.
    tables: list[str] = field(default_factory=list)

    @property
    def paths(self) -> list[TrialPath]:
        return [trial for trial in self.trials if isinstance(trial, TrialPath)]

    def table(self) -> pd.DataFrame:
        """A row for each of `trials`."""
        table = pd.DataFrame([trial.row() for trial in self.trials])
        for name in ("session", "trial", "cue", "probe", "reached", "crossings"):
            # A table of session means has fractions.
            if not (table[name].dropna() % 1).any():
                table[name] = table[name].astype("Int64")
        table.attrs["failures"] = self.failures
        return table


@dataclass
class _UnplacedTrack:
    """It becomes a track once its stage, and so its goal, is known."""

    labels: Labels
    samples: Samples
    number_in_file: int | None


def gather(
    sources: Sources,
    task: Settings | None,
    sheet: PathLike | None,
    quiet: bool,
    options: dict[str, Any],
) -> Gathered:
    """Raises InputError if no trial at all can be read."""
    gathered = gather_what_can_be_read(sources, task, sheet, quiet, options)
    if not gathered.trials:
        raise nothing_was_read(gathered)
    return gathered


def gather_what_can_be_read(
    sources: Sources,
    task: Settings | None,
    sheet: PathLike | None,
    quiet: bool,
    options: dict[str, Any],
) -> Gathered:
    return _Reader(task, sheet, options).read(sources, quiet)


def nothing_was_read(gathered: Gathered, advice: str = "") -> InputError:
    failures = (f"{name}: {error}{advice}" for name, error in gathered.failures.items())
    return InputError(next(failures, "There is no finished trial."))


class _NoTaskError(Exception):
    """Unlike the fault of one file, it stops the whole call."""


class _Reader:
    def __init__(self, task: Settings | None, sheet: PathLike | None, options: dict[str, Any]):
        self._task, self._reading = task, checked_reading(options)
        check_given_names(self._reading)
        self._sheet = None if sheet is None else Sheet(as_folder(sheet, "sheet"), self._reading)
        self._gathered = Gathered()
        self._reports: dict[str, FileReport] = {}
        # What each source holds, by its name.
        self._contents: dict[str, Run | list[_UnplacedTrack] | list[MeasuredTrial]] = {}

    def read(self, sources: Sources, quiet: bool) -> Gathered:
        sheet, gathered = self._sheet, self._gathered
        found, passed_over = find_sources(_listed(sources), [sheet.path] if sheet else [])
        self._names_of_sources = {source.name for source in found}
        with Progress(len(found), "file", quiet) as progress:
            for source in found:
                try:
                    self._contents[source.name] = self._content_of(source)
                except _NoTaskError:
                    raise InputError(
                        "Tracks need a task, which gives their arena and goals."
                    ) from None
                except (InputError, StorageError) as error:
                    gathered.failures[source.name] = str(error)
                progress.advance()
        warnings = self._settle_labels()
        self._make_trials()
        self._tell(passed_over + warnings, quiet)
        return gathered

    def _content_of(self, source: Source) -> Run | list[_UnplacedTrack] | list[MeasuredTrial]:
        if isinstance(source.content, Path) and is_run(source.content):
            return load(source.content)
        report = FileReport()
        content = read_source(source, self._reading, report)
        trials: list[_UnplacedTrack] | list[MeasuredTrial]
        if isinstance(content, MeasureTable):
            trials = self._trials_of_table(source, content, report)
        else:
            trials = self._tracks(source, content)
        self._reports[source.name] = report
        return trials

    def _trials_of_table(
        self, source: Source, table: MeasureTable, report: FileReport
    ) -> list[MeasuredTrial]:
        # Otherwise the table that `measure` once wrote beside the tracks would double them.
        if source.is_in_a_folder:
            raise InputError("it is a table of measures. To read it, give the file's own name.")
        if table.titles[0] == "source":
            measured = set(column_cells(table.rows, 0)) - {source.name}
            if measured & self._names_of_sources:
                raise InputError("it has the measures of tracks that are given too.")
        self._gathered.tables.append(source.name)
        trials = table_trials(table, self._reading, report)
        for trial in trials:
            trial.labels["source"] = source.name
        if self._task is not None:
            cut_trials_into_sessions([trial.labels for trial in trials], self._task)
        return trials

    def _tracks(self, source: Source, trials: list[Samples]) -> list[_UnplacedTrack]:
        if self._task is None:
            raise _NoTaskError
        rows: list[Labels] = [{}] * len(trials)
        if self._sheet is not None:
            rows = self._sheet.labels(Path(source.name), len(trials))
        tracks = []
        for index, (samples, row) in enumerate(zip(trials, rows, strict=True)):
            number = samples.number or (index + 1 if len(trials) > 1 else None)
            labels = samples.labels | row | {"source": source.name}
            tracks.append(_UnplacedTrack(labels, samples, number))
        return tracks

    def _settle_labels(self) -> list[str]:
        labels = [
            trial.labels
            for content in self._contents.values()
            if not isinstance(content, Run)
            for trial in content
        ]
        if labels and self._sheet is not None:
            labels += self._sheet.other_rows()
        return use_one_spelling(labels) + place_in_task(labels, self._task)

    def _make_trials(self) -> None:
        gathered = self._gathered
        runs = [content for content in self._contents.values() if isinstance(content, Run)]
        groups = iter(group_names(runs))
        for name, content in self._contents.items():
            try:
                if isinstance(content, Run):
                    gathered.trials += list(agent_paths(content, next(groups)))
                    continue
                measured = [trial for trial in content if isinstance(trial, MeasuredTrial)]
                settle_times(measured, self._task, self._reading, self._reports[name])
                gathered.trials += measured
            except (InputError, StorageError) as error:
                gathered.failures[name] = str(error)
                continue
            for trial in content:
                if isinstance(trial, _UnplacedTrack):
                    self._add_track(name, trial)

    def _add_track(self, source: str, unplaced: _UnplacedTrack) -> None:
        """A trial that cannot be used does not take the file's other trials with it."""
        assert self._task is not None
        given, number = unplaced.labels, unplaced.number_in_file
        try:
            stage = stage_named(self._task, given["stage"])
            settings = self._task.in_stage(stage)
            cue, goals = goals_of(given, settings, stage)
            places, report = [goal.position for goal in goals], self._reports[source]
            track = as_track(source, unplaced.samples, self._reading, settings, places, report)
        except InputError as error:
            self._gathered.failures[trial_name(source, number)] = str(error)
            if isinstance(error, OutsideArena):
                self._gathered.outside.append(replace(error.track, number_in_file=number))
            return
        labels = given | {"cue": cue}
        if number is not None:
            labels.setdefault("trial", number)
        track = replace(track, labels=given, number_in_file=number)
        self._gathered.trials.append(TrialPath(labels, settings, goals, track))

    def _tell(self, about_all: list[str], quiet: bool) -> None:
        gathered, reports, sheet = self._gathered, self._reports, self._sheet
        tracked = [path for path in gathered.paths if path.known is None]
        labels = [path.track.labels for path in tracked if path.track is not None]
        labels += [trial.labels for trial in gathered.trials if isinstance(trial, MeasuredTrial)]
        of_animals = pd.DataFrame(labels, columns=list(LABELS))

        warnings = []
        if sheet is not None:
            warnings += [f"In the sheet {sheet.path.name}, {w}" for w in sheet.report.warnings]
        if reports or not gathered.failures:
            warnings += messages.about_unused_options(
                self._reading, sheet, reports, gathered.tables
            )
        warnings += messages.about_files({name: r.warnings for name, r in reports.items()})
        warnings += about_all
        if labels:
            warnings += doubts_about_animals(of_animals)
        warnings += messages.about_lost_samples([path.track for path in tracked if path.track])
        warnings += messages.about_escapes(tracked) + messages.about_the_scale(tracked)
        left_out = [f"{name} is left out: {error}" for name, error in gathered.failures.items()]
        # If nothing could be read, the first failure is the error, and not a warning.
        warnings += left_out if gathered.trials else left_out[1:]
        if not quiet:
            notes = messages.about_files({name: report.notes for name, report in reports.items()})
            if sheet is not None and tracked and (others := sheet.other_rows()):
                notes.append(f"No track was read for {counted(len(others), 'row')} of the sheet.")
            for note in [*notes, what_was_understood(of_animals)] if labels else notes:
                print(note, file=sys.stderr)
        for warning in warnings:
            log.warning("%s", warning)


def _listed(sources: Sources) -> list[Path | pd.DataFrame]:
    if isinstance(sources, str | os.PathLike | Run | pd.DataFrame):
        sources = [sources]
    listed = []
    for source in sources:
        if isinstance(source, Run):
            listed.append(source.path)
        elif isinstance(source, pd.DataFrame):
            listed.append(source)
        else:
            listed.append(Path(source).expanduser())
    return listed
