"""Figures 1 and 2, and Supplementary Figure 1."""

from torchtdhl.paper.claims_one_goal import EXAMPLES
from torchtdhl.paper.conditions import ONE_GOAL, PLASTIC_MODELS
from torchtdhl.paper.evidence import Evidence
from torchtdhl.paper.panels import FigureSheet
from torchtdhl.plots.style import colour, cue_colour

_AT_GOAL = "Time at goal (%)"
_MOVED = (2, 4, 7)


def figure_1(evidence: Evidence) -> FigureSheet:
    sheet, names = FigureSheet(evidence, 8.5, [3.2, 3.8]), list(ONE_GOAL)
    curves, bars = sheet.row(2)
    sheet.curves(curves, "C", names)
    scores = {
        name: {f"PT{p + 1}": evidence.time_at_goal(name, p) for p in range(3)} for name in names
    }
    sheet.bars(bars, "D", _AT_GOAL, scores)
    heading = "E  First paths in PT1 (light grey), PT2 (dark grey) and PT3 (green)"
    for axes, model in zip(sheet.row(2, heading), EXAMPLES, strict=True):
        probes = [(f"one-goal-{model}", "train", p) for p in range(3)]
        sheet.paths(axes, model, probes, ["0.75", "0.35", colour(2)])
    sheet.legend(names)
    return sheet


def figure_2(evidence: Evidence) -> FigureSheet:
    sheet, names = (
        FigureSheet(evidence, 12, [3, 2.25, 2.25, 3.8]),
        [f"one-goal-{m}" for m in PLASTIC_MODELS],
    )
    for p, (axes, letter) in enumerate(zip(sheet.row(3, sharey=True), "BCD", strict=True)):
        scores = {
            name: {f"PT{p + 1}": evidence.time_at_goal(name, p)}
            | {at: evidence.time_at_goal(name, p, f"location-{at}") for at in range(1, 8)}
            for name in names
        }
        sheet.bars(axes, f"{letter}  PT{p + 4}", _AT_GOAL if p == 0 else "", scores)
        axes.set_xlabel("First learning, then goal location")
    for model in EXAMPLES:
        panels = [
            (f"location {at}, PT{p + 4}", (f"one-goal-{model}", f"location-{at}", p), None)
            for at in (2, 4)
            for p in range(3)
        ]
        sheet.maps(f"E  Value and policy, {model}", panels)
    heading = "F  First paths in PT6 to locations 2, 4 and 7, marked by their cues"
    for axes, model in zip(sheet.row(2, heading), EXAMPLES, strict=True):
        probes = [(f"one-goal-{model}", f"location-{at}", 2) for at in _MOVED]
        sheet.paths(axes, model, probes, [cue_colour(2 * at - 1) for at in _MOVED])
    sheet.legend(names)
    return sheet


def supplementary_1(evidence: Evidence) -> FigureSheet:
    sheet = FigureSheet(evidence, 12, [2.25] * 8)
    stages = {"train": "first goal"} | {f"location-{at}": f"location {at}" for at in _MOVED}
    for letter, (stage, words) in zip("ABCD", stages.items(), strict=True):
        first = 1 if stage == "train" else 4
        panels = [
            (f"{model}, PT{first + p}", (f"one-goal-{model}", stage, p), None)
            for model in EXAMPLES
            for p in range(3)
        ]
        sheet.maps(f"{letter}  Value and policy, {words}", panels)
        sheet.maps(f"{letter}  TD error, {words}", panels, "td_error")
    return sheet
