"""The lines printed before and after a run."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from torchtdhl._base.text import counted
from torchtdhl.analysis.chance import chance_visit_ratio
from torchtdhl.analysis.learning import choice_curve, stage_results, usual_measure
from torchtdhl.settings.schema import Settings
from torchtdhl.storage.run import Run
from torchtdhl.training.scheduling.chunks import chunk_size, worker_count
from torchtdhl.training.scheduling.gpus import usable_gpus
from torchtdhl.training.scheduling.interrupts import quoted
from torchtdhl.training.scheduling.placement import describe


def speaker(quiet: bool) -> Callable[[str], None] | None:
    return None if quiet else partial(print, flush=True)


def opening_line(settings: Settings, remote: bool) -> str:
    where = describe(settings)
    if remote:
        where += ", on the cluster"
    elif settings.device == "cpu":
        where += f", {counted(worker_count(settings), 'thread')}"
    elif settings.device == "cuda":
        jobs = math.ceil(settings.agents / chunk_size(settings))
        where += f", {counted(min(jobs, len(usable_gpus())), 'GPU')}"
    return f"{settings.task}: {counted(settings.agents, f'{settings.model} agent')}, {where}."


def _spread(statistics: dict[str, Any], scale: float = 1) -> str:
    if statistics["mean"] is None:
        return "none"
    spread = "" if statistics["sd"] is None else f" ± {statistics['sd'] * scale:.1f}"
    return f"{statistics['mean'] * scale:.1f}{spread}"


def closing_lines(run: Run) -> str:
    lines = ["Result (mean ± SD over agents):"]
    choices: Any = choice_curve(run) if run.settings.has_choices else None
    for stage, result in zip(run.settings.stages, stage_results(run), strict=True):
        lead, final = f"  {stage.name}: " if len(run.settings.stages) > 1 else "  ", result["final"]
        if not stage.goals:
            continue
        if final["duration_s"]["n"]:
            lines.append(
                f"{lead}ends at {_spread(final['duration_s'])} s per trial "
                f"(latency {_spread(final['latency_s'])} s, n = {final['duration_s']['n']})"
            )
        if stage.has_choices and len(in_stage := choices[choices["stage"] == stage.name]):
            last = in_stage[in_stage["session"] == in_stage["session"].max()]
            shares = (f"goal {row.goal} {100 * row.mean:.0f}%" for row in last.itertuples())
            lines.append(
                f"{lead}choices in session {in_stage['session'].max()}: {', '.join(shares)}"
            )
        if probes := result["probes"]:
            measure, name = usual_measure(run, stage), "time at goal"
            if measure == "visit_ratio":
                chance = chance_visit_ratio(run.settings, stage, run.path)
                name = f"visit ratio (chance {100 * chance:.1f}%)"
            scores = (f"{_spread(p[measure], 100)}% in session {p['session']}" for p in probes)
            lines.append(f"{lead}{name}: {', '.join(scores)}")
            if len(stage.cues) > 1 and probes[-1]["pairs_learned"]["n"]:
                learned = _spread(probes[-1]["pairs_learned"])
                lines.append(f"{lead}pairs learned: {learned} of {len(stage.scored_cues)}")
    if len(lines) == 1:
        lines.clear()
    lines.append(f"Saved in {quoted(run.path)}")
    if run.settings.tensorboard:
        lines.append(f"To look: tensorboard --logdir {quoted(run.path)} (or make tensorboard)")
    return "\n".join(lines)
