"""Give each of the animals' trials its stage and session, and say whether it is a probe."""

from collections import defaultdict
from typing import Any

from torchtdhl.animals.tracks.labels import Labels, name_key
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage


def place_in_task(trials: list[Labels], task: Settings | None) -> list[str]:
    """The labels are changed in place. Returns warnings."""
    warnings = _number_the_dates(trials) + _about_added_days(trials)
    if task is not None:
        stage_names = {name_key(stage.name): stage.name for stage in task.stages}
        for trial in trials:
            if "stage" in trial and trial["stage"] not in stage_names.values():
                trial["stage"] = stage_names.get(name_key(trial["stage"]), trial["stage"])
        warnings += _restart_days_in_each_stage(trials, task)
        warnings += _give_days_their_stages(trials, task)
        for stage in task.stages:
            _mark_probes([trial for trial in trials if trial["stage"] == stage.name], stage)
    for trial in trials:
        trial["probe"] = int(bool(trial.get("probe")))
    return warnings


def _number_the_dates(trials: list[Labels]) -> list[str]:
    """Cohorts may have different dates, so each animal's are numbered on their own.

    An animal that has only some of another's dates has missed the rest, and keeps their numbers.
    """
    dated = [trial for trial in trials if isinstance(trial.get("session"), tuple)]
    dates: dict[Any, set[tuple[int, ...]]] = defaultdict(set)
    is_crossover = len({(t.get("animal"), t["session"]) for t in dated}) == len(
        {(t.get("animal"), t["session"], t.get("group")) for t in dated}
    )

    def owner(trial: Labels) -> tuple[Any, ...]:
        return trial.get("stage"), trial.get("animal"), None if is_crossover else trial.get("group")

    for trial in dated:
        dates[owner(trial)].add(trial["session"])
    calendars = {}
    for who, own in dates.items():
        fuller = [other for key, other in dates.items() if key[0] == who[0] and other >= own]
        calendars[who] = sorted(max(fuller, key=lambda other: (min(other) == min(own), len(other))))
    sessions_of_date = defaultdict(set)
    for trial in dated:
        session = calendars[owner(trial)].index(trial["session"]) + 1
        sessions_of_date[trial.get("stage"), trial["session"]].add(session)
        trial["session"] = session
    if not dated:
        return []
    most = max(map(len, calendars.values()))
    warning = f"Each animal's sessions are numbered in the order of their days, from 1 to {most}."
    if any(len(sessions) > 1 for sessions in sessions_of_date.values()):
        warning += (
            " So one date is a different session for different animals. If that is because some "
            "missed a day, number the days yourself."
        )
    return [warning]


def _about_added_days(trials: list[Labels]) -> list[str]:
    def who_and_when(trial: Labels) -> tuple[Any, ...]:
        return tuple(map(trial.get, ("animal", "group", "stage", "session")))

    numbered = {who_and_when(trial) for trial in trials if "follows_day" not in trial}
    for trial in trials:
        if "follows_day" in trial and who_and_when(trial) in numbered:
            return [
                f"The day called Probe is taken as day {trial['session']}, and another day has "
                "that number too. Number every day, and mark the probe in a column named probe."
            ]
    return []


def _stages_in_a_row(task: Settings) -> list[Stage]:
    """From the first stage, for as long as only one can come next."""
    stages = [task.stages[0]]
    while len(following := [s for s in task.stages if s.after == stages[-1].name]) == 1:
        stages += following
    return stages


def cut_trials_into_sessions(trials: list[Labels], task: Settings) -> None:
    """For a table whose trials are numbered through the experiment, and that has no days."""
    if any("session" in trial or "stage" in trial or "trial" not in trial for trial in trials):
        return
    sizes = [s.trials_per_session for s in _stages_in_a_row(task) for _ in range(s.sessions)]
    for trial in trials:
        trial["session"] = 1
        while trial["trial"] > (size := sizes[min(trial["session"], len(sizes)) - 1]):
            trial["session"], trial["trial"] = trial["session"] + 1, trial["trial"] - size


def _restart_days_in_each_stage(trials: list[Labels], task: Settings) -> list[str]:
    """For trials that name their stage, but count their days through the experiment."""
    warnings, days_before, last_day_seen = [], 0, 0
    for stage in _stages_in_a_row(task):
        in_stage = [t for t in trials if t.get("stage") == stage.name and "session" in t]
        days = [trial["session"] for trial in in_stage]
        if days and days_before:
            follows_on = min(days) == last_day_seen + 1 > 1
            if follows_on or (min(days) > days_before and max(days) > stage.sessions):
                offset = last_day_seen if follows_on else days_before
                for trial in in_stage:
                    trial["session"] -= offset
                warnings.append(_as_sessions(days, offset, stage))
        days_before += stage.sessions
        last_day_seen = max(days, default=last_day_seen)
    return warnings


def _give_days_their_stages(trials: list[Labels], task: Settings) -> list[str]:
    warnings, days_before, stages = [], 0, _stages_in_a_row(task)
    waiting = [trial for trial in trials if "stage" not in trial]
    for stage in stages:
        last_day = days_before + stage.sessions
        in_stage = [trial for trial in waiting if stage is stages[-1] or _day_of(trial) <= last_day]
        days = [trial["session"] for trial in in_stage if "session" in trial]
        for trial in in_stage:
            trial["stage"] = stage.name
            if days_before:
                trial["session"] -= days_before
        if days and days_before:
            warnings.append(
                f"{_as_sessions(days, days_before, stage)} If that is wrong, give each trial a "
                "stage, or use a task with your own schedule."
            )
        if max(days, default=0) > last_day:
            warnings.append(
                f"The days go on to {max(days)}, but stage {stage.name!r} of the task ends with "
                f"day {last_day}. The later days count as that stage's too."
            )
        waiting, days_before = [trial for trial in waiting if "stage" not in trial], last_day
    return warnings


def _day_of(trial: Labels) -> int:
    """The day that decides its stage."""
    return trial["follows_day"] if "follows_day" in trial else trial.get("session", 0)


def _as_sessions(days: list[int], days_before: int, stage: Stage) -> str:
    first, last = min(days), max(days)
    if first == last:
        return f"Day {first} is session {first - days_before} of stage {stage.name!r}."
    return (
        f"Days {first} to {last} are sessions {first - days_before} to {last - days_before} of "
        f"stage {stage.name!r}."
    )


def _mark_probes(trials: list[Labels], stage: Stage) -> None:
    """A trial that does not say whether it is a probe is one if the task makes it one."""
    for session in stage.sessions_with_a_probe:
        in_session = [trial for trial in trials if trial.get("session") == session]
        if session in stage.probes:
            for trial in in_session:
                trial.setdefault("probe", 1)
        elif not any(trial.get("probe") for trial in in_session):
            for trial, place in zip(in_session, _places(in_session, stage), strict=True):
                trial.setdefault("probe", int(place in stage.probes_in(session)))


def _places(trials: list[Labels], stage: Stage) -> list[int | None]:
    """Each trial's place in its session: by its number, or else by the order of a whole session."""
    numbers = [trial["trial"] for trial in trials if "trial" in trial]
    # The numbers may go on from one session to the next.
    before = min(numbers) - 1 if max(numbers, default=0) > stage.trials_per_session else 0
    by_animal = defaultdict(list)
    for index, trial in enumerate(trials):
        by_animal[trial.get("group"), trial.get("animal")].append(index)
    places = [trial["trial"] - before if "trial" in trial else None for trial in trials]
    for indices in by_animal.values():
        if not numbers and len(indices) == stage.trials_per_session:
            for place, index in enumerate(indices, start=1):
                places[index] = place
    return places
