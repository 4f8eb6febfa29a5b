"""Settle the times that a table leaves open: of trials that ran out of time, and of percentages."""

import math
from collections import Counter

from torchtdhl._base.text import counted
from torchtdhl.analysis.path_measures import SHARE_OF
from torchtdhl.animals.tables.read import MeasuredTrial, is_known
from torchtdhl.animals.tracks.reading import FileReport, Reading
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.validation import stage_named

_HOW_TO_SAY = "To decide, give --empty-latency missing, or --empty-latency SECONDS."


def settle_times(
    trials: list[MeasuredTrial], task: Settings | None, reading: Reading, report: FileReport
) -> None:
    """The trials are those of one table, and have their stages and probes by now."""
    for stage in dict.fromkeys(trial.labels.get("stage") for trial in trials):
        in_stage = [trial for trial in trials if trial.labels.get("stage") == stage]
        settings = None if task is None else task.in_stage(stage_named(task, str(stage)))
        timed = [trial for trial in in_stage if "latency_s" in trial.measures]
        for trial in timed:
            # A probe keeps a limit that is written out, as in `>60`.
            if (
                trial.labels["probe"]
                and _lacks_a_latency(trial)
                and not trial.is_marked_as_time_out
            ):
                trial.measures["latency_s"] = math.nan
        training = [trial for trial in timed if not trial.labels["probe"]]
        _TimeOuts(training, settings, reading, report).count()
        _turn_shares_into_seconds(in_stage, settings, report)
        for trial in in_stage:
            _add_shares_of_time(trial)


def _lacks_a_latency(trial: MeasuredTrial) -> bool:
    """Only an animal that was put on the goal has a true latency of 0."""
    is_zero = trial.measures["latency_s"] == 0 and trial.measures.get("reached") != 1
    return trial.is_marked_as_time_out or is_zero or not is_known(trial, "latency_s")


class _TimeOuts:
    def __init__(
        self,
        trials: list[MeasuredTrial],
        settings: Settings | None,
        reading: Reading,
        report: FileReport,
    ) -> None:
        self._trials, self._settings, self._report = trials, settings, report
        self._choice = reading.empty_latency
        self._latencies = [t.measures["latency_s"] for t in trials if not _lacks_a_latency(t)]
        self._stated_limits = [
            trial.measures["latency_s"]
            for trial in trials
            if trial.is_marked_as_time_out and is_known(trial, "latency_s")
        ]
        self._task_limit = None if settings is None else settings.max_time
        self._limit = max(self._stated_limits, default=self._task_limit)
        if isinstance(self._choice, float):
            self._limit = self._choice
        self._other_measures = {name for trial in trials for name in _others_known(trial)}
        if self._choice is not None:
            report.used_options.add("empty_latency")

    def count(self) -> None:
        time_outs, unclear = [], []
        for trial in filter(_lacks_a_latency, self._trials):
            if trial.is_marked_as_time_out and is_known(trial, "latency_s"):
                continue
            trial.measures["latency_s"] = math.nan
            if trial.measures.get("reached", math.nan) > 0:
                continue
            was_run = any(trial.measures[name] > 0 for name in _others_known(trial))
            if trial.is_marked_as_time_out or trial.measures.get("reached") == 0 or was_run:
                time_outs.append(trial)
            elif not self._other_measures or isinstance(self._choice, float):
                unclear.append(trial)
        self._count_as_time_outs(time_outs)
        if unclear:
            self._settle(unclear)
        longest = max(self._latencies, default=0)
        if self._limit is not None and longest > 1.1 * self._limit:
            self._report.warnings.append(
                f"a latency of {longest:g} s is over the time limit of {self._limit:g} s, and is "
                "kept. Check its unit and the task, and leave a missing trial empty."
            )

    def _count_as_time_outs(self, trials: list[MeasuredTrial]) -> None:
        taken = Counter[str]()
        for trial in trials:
            duration = trial.measures.get("duration_s", math.nan)
            if duration > 0:
                trial.measures["latency_s"] = min(duration, self._limit or math.inf)
                taken["its duration" if duration < (self._limit or math.inf) else self._at()] += 1
            elif self._limit is not None:
                trial.measures["latency_s"] = self._limit
                taken[self._at()] += 1
            else:
                taken[""] += 1
        for how, count in taken.items():
            what = f"{counted(count, 'trial')} ran out of time, with no latency."
            if how:
                self._report.warnings.append(f"{what} Each counts at {how}.")
            else:
                self._report.warnings.append(
                    f"{what} Each is left empty, which makes the means too low. Give a task, or "
                    "the time limit as --empty-latency SECONDS."
                )

    def _at(self) -> str:
        text = f"the limit of {self._limit:g} s"
        if self._choice is None and not self._stated_limits and not self._limit_is_approached():
            text += (
                ", the task's max_time. No latency comes near that, so check it, or give "
                "--empty-latency SECONDS"
            )
        return text

    def _limit_is_approached(self) -> bool:
        return self._limit is not None and max(self._latencies, default=0) > self._limit / 2

    def _settle(self, unclear: list[MeasuredTrial]) -> None:
        """The cells that could be either time-outs or missing trials."""
        cells = f"the latency is empty or 0 in {counted(len(unclear), 'cell')}"
        if self._choice == "missing":
            self._report.notes.append(f"{cells}. Each is taken as a missing trial.")
        elif self._choice is None and (reason := self._why_missing()):
            self._report.warnings.append(
                f"{cells}. Each is taken as a missing trial, and not as a time-out, as {reason}. "
                f"{_HOW_TO_SAY}"
            )
        else:
            for trial in unclear:
                trial.measures["latency_s"] = self._limit or math.nan
            message = f"{cells}. Each is taken as a time-out at {self._limit:g} s"
            if self._choice is None:
                self._report.warnings.append(f"{message}, and not as missing. {_HOW_TO_SAY}")
            else:
                self._report.notes.append(f"{message}.")

    def _why_missing(self) -> str | None:
        if self._limit is None:
            return "no task gives the time limit"
        longest = max(self._latencies, default=0)
        if any(t.is_marked_as_time_out for t in self._trials) or longest >= self._limit:
            return "the table shows its time-outs in another way"
        if not self._limit_is_approached():
            return f"no latency comes near the task's max_time of {self._limit:g} s"
        if self._are_means_of_sessions():
            return "each row stands for a whole session"
        return None

    def _are_means_of_sessions(self) -> bool:
        assert self._settings is not None
        labels = [trial.labels for trial in self._trials]
        sessions = {(each.get("group"), each.get("animal"), each.get("session")) for each in labels}
        stage = stage_named(self._settings, labels[0]["stage"])
        return len(sessions) == len(labels) and stage.trials_per_session > 1


def _others_known(trial: MeasuredTrial) -> list[str]:
    return [name for name in trial.measures if name != "latency_s" and is_known(trial, name)]


def _turn_shares_into_seconds(
    trials: list[MeasuredTrial], settings: Settings | None, report: FileReport
) -> None:
    unknown = 0
    for trial in trials:
        shares = {name: x for name, x in trial.shares_of_time.items() if not math.isnan(x)}
        if not shares:
            continue
        if is_known(trial, "duration_s"):
            duration = trial.measures["duration_s"]
        elif trial.labels["probe"] and settings is not None:
            duration = trial.measures["duration_s"] = settings.probe_time
            report.warnings.append(f"a probe is taken to last the task's {duration:g} s.")
        elif not trial.labels["probe"] and is_known(trial, "latency_s"):
            duration = trial.measures["latency_s"]
            report.warnings.append(
                "a percentage of time is taken as a share of the trial's latency. That is wrong "
                "for a probe, so mark probes in a column named probe, or add a column of durations."
            )
        else:
            duration, unknown = math.nan, unknown + 1
        trial.measures |= {name: share * duration for name, share in shares.items()}
    if unknown:
        report.warnings.append(
            f"the percentages of time give no seconds in {counted(unknown, 'trial')}. For those "
            "they need a duration or a latency, or, in a probe, a task."
        )


def _add_shares_of_time(trial: MeasuredTrial) -> None:
    for seconds, share in SHARE_OF.items():
        if is_known(trial, share):
            continue
        if seconds in trial.shares_of_time:
            trial.measures[share] = trial.shares_of_time[seconds]
        elif is_known(trial, seconds) and trial.measures.get("duration_s", 0) > 0:
            trial.measures[share] = trial.measures[seconds] / trial.measures["duration_s"]
