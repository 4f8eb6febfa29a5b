"""Learning curves and probe scores."""

import json
import math
from functools import cache
from typing import Any

import pandas as pd

from torchtdhl.analysis.chance import compares_places, learned_thresholds
from torchtdhl.errors import InputError
from torchtdhl.settings.task import Stage
from torchtdhl.storage.run import Run
from torchtdhl.storage.tables import STANDARD_COLUMNS

SESSION = ["stage", "session"]
TRAINING_MEASURES = ("latency_s", "duration_s", "rewarded", "mean_abs_td_error", "path_length_m")
PROBE_MEASURES = ("time_at_goal_s", "time_at_goal_share", "visit_ratio", "pairs_learned")


def check_measure(measure: str, allowed: tuple[str, ...]) -> None:
    if measure not in allowed:
        raise InputError(f"measure = {measure!r}: should be one of {', '.join(allowed)}.")


def own_measures(run: Run) -> list[str]:
    """The names that the agent's `measures` gave."""
    return [name for name in run.trials if name not in STANDARD_COLUMNS and name.isidentifier()]


def _at_ends_of_sessions(run: Run, measure: str) -> pd.DataFrame:
    return run.trials[[*SESSION, "agent", measure]].dropna()


def scored_trials(run: Run, probe: bool) -> pd.DataFrame:
    """The trials of scored cues, from sessions that the agent completed."""
    trials, kept = run.trials, []
    for stage in run.settings.stages:
        in_stage = trials[trials["stage"] == stage.name]
        shown = in_stage.groupby(["agent", "session"])["trial"].transform("size")
        is_wanted = (in_stage["probe"] == int(probe)) & in_stage["cue"].isin(stage.scored_cues)
        kept.append(in_stage[is_wanted & (shown == stage.trials_per_session)])
    return pd.concat(kept).sort_values("session", kind="stable")


def _in_protocol_order(run: Run, table: pd.DataFrame) -> pd.DataFrame:
    order = {stage.name: index for index, stage in enumerate(run.settings.stages)}
    ordered = table.sort_values("stage", key=lambda names: names.map(order), kind="stable")
    return ordered.reset_index(drop=True)


def session_means(run: Run) -> pd.DataFrame:
    """A row per agent and training session."""
    groups = scored_trials(run, probe=False).groupby([*SESSION, "agent"], as_index=False)
    return _in_protocol_order(run, groups[list(TRAINING_MEASURES)].mean())


def across_agents(
    run: Run, table: pd.DataFrame, measure: str, by: list[str] = SESSION
) -> pd.DataFrame:
    values = table.groupby(by)[measure]
    statistics = values.agg(mean="mean", sd="std", sem="sem", n="count").assign(
        q25=values.quantile(0.25), q75=values.quantile(0.75), diverged=len(run.diverged)
    )
    return _in_protocol_order(run, statistics.reset_index())


def latency_curve(run: Run, measure: str = "latency_s") -> pd.DataFrame:
    """Give a learning curve, session by session.

    Args:
        run: A run, from `train` or `load`.
        measure: "latency_s", "duration_s", "rewarded", "mean_abs_td_error" or "path_length_m". The
            paper's "latency" is "duration_s", which includes consuming the reward. One of your
            agent's own `measures` has a value for probe sessions too.

    Returns:
        A table with a row for each training session. It has the `mean`, `sd`, `sem`, the quartiles
        `q25` and `q75`, and the number of agents `n` that completed the session.

    Example:
        >>> run = torchtdhl.train("1pa", agents=2, quiet=True)
        >>> analysis.latency_curve(run)["session"].tolist()  # Sessions 2, 5 and 10 are probes.
        [1, 3, 4, 6, 7, 8, 9]
    """
    check_measure(measure, (*TRAINING_MEASURES, *own_measures(run)))
    if measure not in TRAINING_MEASURES:
        return across_agents(run, _at_ends_of_sessions(run, measure), measure)
    return across_agents(run, session_means(run), measure)


def trial_curve(run: Run, measure: str = "latency_s") -> pd.DataFrame:
    """Give a learning curve by a trial's place in its session, to show learning within a session.

    Args:
        run: A run, from `train` or `load`.
        measure: "latency_s", "duration_s", "rewarded", "mean_abs_td_error" or "path_length_m".

    Returns:
        A table with a row for each stage and trial number, averaged over the training sessions. It
        has the `mean`, `sd`, `sem`, the quartiles `q25` and `q75`, and the number of agents `n`.

    Example:
        >>> run = torchtdhl.train("1pa", agents=2, quiet=True)
        >>> analysis.trial_curve(run)["trial"].tolist()
        [1, 2, 3, 4, 5, 6]
    """
    check_measure(measure, TRAINING_MEASURES)
    groups = scored_trials(run, probe=False).groupby(["stage", "trial", "agent"], as_index=False)
    return across_agents(run, groups[[measure]].mean(), measure, ["stage", "trial"])


def choice_curve(run: Run) -> pd.DataFrame:
    """Give each goal's share of the choices, session by session.

    A choice is a training trial in which a cue has several goals, and the agent reaches one of them
    without a guide.

    Args:
        run: A run, from `train` or `load`.

    Returns:
        A table with a row for each stage, session, cue and goal. It has the `mean`, `sd`, `sem`,
        the quartiles `q25` and `q75`, and the number of agents `n`. Shares are from 0 to 1.

    Example:
        >>> run = torchtdhl.train("t-maze", model="classic", agents=2, sessions=2, quiet=True)
        >>> analysis.choice_curve(run)["goal"].unique().tolist()
        [1, 2]
    """
    trials, tables = scored_trials(run, probe=False).query("guided == 0 and goal > 0"), []
    for stage in run.settings.stages:
        cues = [goal.cue for goal in stage.goals]
        for number, cue in enumerate(cues, start=1):
            if cues.count(cue) > 1:
                with_cue = trials[(trials["stage"] == stage.name) & (trials["cue"] == cue)]
                chosen = with_cue.assign(share=with_cue["goal"] == number, goal=number)
                tables.append(chosen.groupby([*SESSION, "cue", "goal", "agent"])["share"].mean())
    if not tables:
        raise InputError(f"{run.path} has no choices: no cue has several goals.")
    return across_agents(run, pd.concat(tables).reset_index(), "share", [*SESSION, "cue", "goal"])


def probe_scores(run: Run, learned_above: float | None = None) -> pd.DataFrame:
    """Score each agent in each probe session.

    Args:
        run: A run, from `train` or `load`.
        learned_above: The visit ratio, from 0 to 1, above which a pair counts as learned. The
            default is the paper's 0.4 with six or more places. It is higher with fewer places, up
            to 0.77 with two.

    Returns:
        A table with a row for each probe session and agent. It has the time near the cued goal as
        `time_at_goal_s` and as `time_at_goal_share` of the trial. `visit_ratio` is that time over
        the time near any goal, and `pairs_learned` is a count.

    Example:
        >>> run = torchtdhl.train("6pa", agents=2, sessions=10, hidden_units=512, quiet=True)
        >>> analysis.probe_scores(run)[["session", "agent"]].values.tolist()
        [[10, 0], [10, 1]]
    """
    if learned_above is not None and not 0 <= learned_above <= 1:
        raise InputError(f"learned_above = {learned_above!r}: should be from 0 to 1.")
    groups = scored_trials(run, probe=True).groupby([*SESSION, "agent", "cue"])
    by_cue = groups[["time_at_goal_s", "visit_ratio"]].mean()
    by_cue["threshold"] = _thresholds(run, by_cue.index) if learned_above is None else learned_above
    by_cue["learned"] = by_cue["visit_ratio"] > by_cue["threshold"]
    scores = by_cue.groupby([*SESSION, "agent"]).agg(
        time_at_goal_s=("time_at_goal_s", "mean"),
        visit_ratio=("visit_ratio", "mean"),
        pairs_learned=("learned", "sum"),
        pairs_judged=("threshold", "count"),
    )
    scores["pairs_learned"] = scores["pairs_learned"].where(scores.pop("pairs_judged") > 0)
    lengths = {s.name: run.settings.in_stage(s).probe_time for s in run.settings.stages}
    seconds = [lengths[stage] for stage in scores.index.get_level_values("stage")]
    scores.insert(1, "time_at_goal_share", scores["time_at_goal_s"] / seconds)
    return _in_protocol_order(run, scores.reset_index())


def _thresholds(run: Run, pairs: pd.MultiIndex) -> list[float]:
    """The default `learned_above` for each stage, session, agent and cue."""

    @cache
    def by_cue(name: str, session: int, agent: int) -> dict[int, float]:
        stage = run.stage(name)
        thresholds = learned_thresholds(run.settings, agent, stage, session)
        return dict(zip(stage.scored_cues, thresholds, strict=True))

    drawn = {stage.name for stage in run.settings.stages if any(goal.draw for goal in stage.goals)}
    return [
        by_cue(name, session, agent)[cue] if name in drawn else by_cue(name, 1, 0)[cue]
        for name, session, agent, cue in pairs
    ]


def usual_measure(run: Run, stage: Stage) -> str:
    return "visit_ratio" if compares_places(run.settings, stage) else "time_at_goal_share"


def chosen_scores(run: Run, measure: str | None) -> pd.DataFrame:
    """`probe_scores`, with `measure` naming the one in `score`: by default each stage's usual."""
    if measure is not None:
        check_measure(measure, PROBE_MEASURES)
    names = {stage.name: measure or usual_measure(run, stage) for stage in run.settings.stages}
    table = probe_scores(run)
    table["measure"], table["score"] = table["stage"].map(names), math.nan
    for name in set(names.values()):
        table["score"] = table["score"].mask(table["measure"] == name, table[name])
    return table


def probe_summary(run: Run, measure: str | None = None) -> pd.DataFrame:
    """Summarise a probe score over the agents.

    Args:
        run: A run, from `train` or `load`.
        measure: "time_at_goal_s", "time_at_goal_share", "visit_ratio" or "pairs_learned". By
            default it is the visit ratio or, in a stage where every place is cued, the share of
            time at the goal.

    Returns:
        A table with a row for each probe session. It has the `mean`, `sd`, `sem`, the quartiles
        `q25` and `q75`, and the number of agents `n`.

    Example:
        >>> run = torchtdhl.train("6pa", agents=2, sessions=10, hidden_units=512, quiet=True)
        >>> analysis.probe_summary(run)[["session", "n", "measure"]].values.tolist()
        [[10, 2, 'visit_ratio']]
    """
    table = across_agents(run, chosen_scores(run, measure), "score", [*SESSION, "measure"])
    table["measure"] = table.pop("measure")
    return table


def final_scores(run: Run) -> pd.DataFrame:
    """A row per stage and agent: the last tenth of its training sessions, and its last probe.

    The agent's own measures are those of the last session. An agent that did not get that far has
    a row with empty measures.
    """
    means, probes, tables = session_means(run), probe_scores(run), []
    for stage in run.settings.stages:
        training = [
            session
            for session in range(1, stage.sessions + 1)
            if len(stage.probes_in(session)) < stage.trials_per_session
        ]
        late = training[len(training) - math.ceil(len(training) / 10) :]
        groups = means[(means["stage"] == stage.name) & means["session"].isin(late)].groupby(
            "agent"
        )
        ending = groups[["latency_s", "duration_s", "rewarded"]].mean()[groups.size() == len(late)]
        last_probe = max(stage.sessions_with_a_probe, default=0)
        last = (probes["stage"] == stage.name) & (probes["session"] == last_probe)
        table = pd.DataFrame({"stage": stage.name, "agent": range(run.settings.agents)})
        table["diverged"] = table["agent"].isin(run.diverged).astype(int)
        table = table.join(ending, on="agent")
        table = table.join(probes[last].set_index("agent")[list(PROBE_MEASURES)], on="agent")
        for name in own_measures(run):
            values = _at_ends_of_sessions(run, name)
            at_end = (values["stage"] == stage.name) & (values["session"] == stage.sessions)
            table = table.join(values[at_end].set_index("agent")[name], on="agent")
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def stage_results(run: Run) -> list[dict[str, Any]]:
    """For summary.json: each stage's ending and probes, with None where there is no value."""

    def statistics(values: pd.Series) -> dict[str, Any]:
        described = json.loads(values.astype(float).agg(["mean", "std"]).to_json())
        return {"mean": described["mean"], "sd": described["std"], "n": int(values.count())}

    finals, probes = final_scores(run), probe_scores(run)
    results = []
    for stage in run.settings.stages:
        ending = finals[finals["stage"] == stage.name]
        results.append(
            {
                "name": stage.name,
                "final": {
                    m: statistics(ending[m]) for m in ("latency_s", "duration_s", "rewarded")
                },
                "probes": [
                    {"session": int(session)} | {m: statistics(scores[m]) for m in PROBE_MEASURES}
                    for session, scores in probes[probes["stage"] == stage.name].groupby("session")
                ],
            }
        )
    return results
