"""Figures 3 to 6, Supplementary Figure 2, and the comparisons that the paper only describes."""

from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from torchtdhl.paper import conditions, distractor
from torchtdhl.paper.claims_one_goal import EXAMPLES
from torchtdhl.paper.claims_six_pairs import CHANCE, RESERVOIR
from torchtdhl.paper.claims_sixteen_pairs import SWEPT, WITH_DIMENSIONALITY
from torchtdhl.paper.evidence import Evidence
from torchtdhl.paper.panels import FigureSheet
from torchtdhl.paper.words import in_words
from torchtdhl.plots.curves import draw_chance
from torchtdhl.plots.style import colour

_CUES = range(1, 7)


def _visit_ratios(sheet: FigureSheet, axes: Axes, title: str, names: Iterable[str]) -> None:
    scores = {n: {f"PS{p + 1}": sheet.evidence.visit_ratio(n, p) for p in range(3)} for n in names}
    sheet.bars(axes, title, "Visit ratio (%)", scores)
    draw_chance(axes, CHANCE)


def _whole_paths(
    sheet: FigureSheet, heading: str, name: str, probe: int, cues: range = _CUES
) -> None:
    for axes, cue in zip(sheet.row(len(cues), heading), cues, strict=True):
        sheet.paths(axes, f"Cue {cue}", [(name, "train", probe)], cue=cue)


def _cue_maps(
    sheet: FigureSheet, heading: str, name: str, probe: int, cues: Iterable[int] = _CUES
) -> None:
    sheet.maps(heading, [(f"Cue {cue}", (name, "train", probe), cue) for cue in cues])


def figure_3(evidence: Evidence) -> FigureSheet:
    sheet, names = FigureSheet(evidence, 12, [3.3, 3.9]), list(conditions.SIX_PAIRS)
    long_limit, short_limit, bars = sheet.row(3)
    sheet.curves(long_limit, "B  600 s limit", names)
    sheet.curves(short_limit, "B  300 s limit", list(conditions.SHORT_LIMIT))
    short_limit.sharey(long_limit)
    _visit_ratios(sheet, bars, "C", names)
    row = sheet.row(3, "D  Paths in PS3, in the colour of their cue")
    for axes, model in zip(row, ("classic", "linear", "nonlinear"), strict=True):
        sheet.paths(axes, model, [(f"6pa-{model}", "train", 2)])
    sheet.legend(names)
    return sheet


def figure_4(evidence: Evidence) -> FigureSheet:
    sheet = FigureSheet(evidence, 12, [2.25] * 12)
    for model in EXAMPLES:
        for p in range(3):
            _whole_paths(sheet, f"A  Paths, {model}, PS{p + 1}", f"6pa-{model}", p)
    for letter, model in zip("BC", EXAMPLES, strict=True):
        for p in range(3):
            _cue_maps(sheet, f"{letter}  Value and policy, {model}, PS{p + 1}", f"6pa-{model}", p)
    return sheet


def _variant_label(options: dict) -> str:
    forms = {"learning_rate": "η = {:g}", "linear_gain": "gain {:g}", "sessions": "{} sessions"}
    changes = (form.format(options[key]) for key, form in forms.items() if key in options)
    return ", ".join([options["model"], *changes])


def robustness(evidence: Evidence) -> FigureSheet:
    sheet = FigureSheet(evidence, 7, [4])
    (axes,) = sheet.row(1)
    variants = sorted(conditions.ROBUSTNESS.items())
    ratios = {
        _variant_label(recipe.options): evidence.visit_ratio(name) for name, recipe in variants
    }
    table = sheet.note("robustness", "visit ratio", pd.DataFrame(ratios))
    axes.errorbar(table["mean"], table.index, xerr=table["sem"], fmt="o", color=colour(0))
    axes.axvline(CHANCE, color="0.3", ls="--", lw=1)
    sheet.chart(axes, "Linear models on six pairs", "Last visit ratio (%); dashed: chance", "")
    axes.set_xlim(left=0)
    axes.invert_yaxis()
    return sheet


def _sweep(sheet: FigureSheet, axes: Axes, letter: str, sweep: dict) -> None:
    """Pairs learned on the left axis, and any dimensionality on the right."""
    line = "" if sweep is conditions.ACTIVATION else "-"

    def draw(panel: Axes, measure: str, values: Callable, top: float = 0, **style: Any) -> None:
        table = sheet.note(letter, measure, pd.DataFrame({x: values(n) for x, n in sweep.items()}))
        panel.errorbar(table.index, table["mean"], table["sem"], ls=line, **style)
        panel.set_ylabel(measure, color=style["color"])
        panel.spines["top"].set_visible(False)
        top = top or max(table["mean"].max(), 1)
        panel.set_ylim(-0.04 * top, 1.06 * top)

    draw(axes, "Pairs learned", sheet.evidence.pairs, top=16, color=colour(2), marker="o", ms=4)
    axes.set_yticks(range(0, 17, 4))
    if letter in WITH_DIMENSIONALITY:
        hollow: dict[str, Any] = {"marker": "s", "ms": 7, "mfc": "none", "lw": 1}
        draw(
            axes.twinx(), "Dimensionality", sheet.evidence.dimensionality, color=colour(1), **hollow
        )


def figure_5(evidence: Evidence) -> FigureSheet:
    sheet, best = FigureSheet(evidence, 13, [2.3] * 4 + [3.4, 3]), conditions.PHI_A[3]
    for cues in (range(1, 9), range(9, 17)):
        _whole_paths(sheet, "B  Paths with φᴬ at θ = 3", best, -1, cues)
        _cue_maps(sheet, "C  Value and policy", best, -1, cues)
    sweeps: dict[str, dict] = {**WITH_DIMENSIONALITY, "I": conditions.TD_TIME}
    labels = {
        "D": "Expansion ratio",
        "E": "",
        "F": "θ of φᴬ",
        "G": "θ of φᴮ",
        "H": "Excitatory inputs K",
        "I": "TD time constant (s)",
    }
    panels = [axes for _ in range(2) for axes in sheet.row(3, gridspec_kw={"wspace": 0.08})]
    for axes, (letter, sweep) in zip(panels, sweeps.items(), strict=True):
        sheet.chart(axes, letter, labels[letter], "")
        _sweep(sheet, axes, letter, sweep)
    names = list(conditions.ACTIVATION)
    panels[1].set_xticks(
        names, list(map(in_words, names)), rotation=35, ha="right", rotation_mode="anchor"
    )
    panels[-1].set_xscale("log")
    panels[-1].xaxis.set_major_formatter("{x:g}")
    for name in evidence.runs:
        scores = {"pairs": evidence.pairs(name), "pairs_at_end": evidence.pairs(name, -1)}
        if name in SWEPT:
            scores["dimensionality"] = evidence.dimensionality(name)
        sheet.note_agents(name, **scores)
    return sheet


def figure_6b(evidence: Evidence) -> FigureSheet:
    sheet = FigureSheet(evidence, 12, [2.6, 3.2])
    rates = distractor.distract(distractor.LENGTH_S, distractor.STRENGTH, runs=1).rates[:, 0]
    heading = f"B  Bump rates: a cue for 5 s, and another for {distractor.LENGTH_S:g} s at 30 s"
    row = sheet.row(6, heading, sharey=True)
    for axes, cue in zip(row, _CUES, strict=True):
        extent = (0, distractor.TRIAL_S, 0.5, rates.shape[2] + 0.5)
        image = axes.imshow(
            rates[:, cue - 1].T,
            origin="lower",
            aspect="auto",
            extent=extent,
            vmax=rates.max(),
            interpolation="nearest",
        )
        axes.set_title(f"Cue {cue}", size=9)
        axes.set_xlabel("Time (s)")
    row[0].set_ylabel("Bump unit")
    row[0].figure.colorbar(image, ax=row, label="Rate", pad=0.01)
    (axes,) = sheet.row(1)
    for index, strength in enumerate(distractor.STRENGTHS):
        label = f"{strength:g} × the cue's drive"
        table = sheet.note("held", label, evidence.bump_held.xs(strength, axis=1, level="strength"))
        x = [f"{length:g}" for length in table.index]
        axes.errorbar(x, table["mean"], table["sem"], fmt="o-", color=colour(index), label=label)
    sheet.chart(
        axes, "How the result depends on the distractor", "Distractor's length (s)", "Held (%)"
    )
    axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return sheet


def figure_6(evidence: Evidence) -> FigureSheet:
    sheet, names = FigureSheet(evidence, 10, [4]), list(conditions.TRANSIENT)
    bars, curves = sheet.row(2)
    _visit_ratios(sheet, bars, "C", names)
    sheet.curves(curves, "D", names)
    sheet.legend(names)
    for name in names:
        for run in evidence.runs_of(name):
            alone = Evidence({run: evidence.runs[run]})
            sheet.note_agents(
                run,
                mean_duration_s=alone.durations(run).mean(axis=1),
                **{f"visit_ratio_ps{p + 1}": alone.visit_ratio(run, p) for p in range(3)},
            )
    return sheet


def supplementary_2(evidence: Evidence) -> FigureSheet:
    sheet = FigureSheet(evidence, 12, [2.25] * 6)
    for p in range(3):
        _cue_maps(sheet, f"Value and policy, PS{p + 1}", RESERVOIR, p)
        _whole_paths(sheet, f"Paths, PS{p + 1}", RESERVOIR, p)
    return sheet


def a2c(evidence: Evidence) -> FigureSheet:
    sheet, names = FigureSheet(evidence, 12, [3.6]), ["6pa-nonlinear", "6pa-a2c"]
    one_goal, six_pairs, bars = sheet.row(3)
    sheet.curves(one_goal, "One goal", ["one-goal-nonlinear", "one-goal-a2c"])
    sheet.curves(six_pairs, "Six pairs", names)
    _visit_ratios(sheet, bars, "Six pairs, probes", names)
    sheet.legend(names)
    return sheet
