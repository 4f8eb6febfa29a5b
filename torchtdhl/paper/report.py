"""The report. Each figure stores its own tables, so figures can be run on different days."""

from pathlib import Path

import pandas as pd

from torchtdhl.paper import (
    claims_one_goal,
    claims_six_pairs,
    claims_sixteen_pairs,
    figures_many_goals,
    figures_one_goal,
)
from torchtdhl.paper.evidence import Evidence
from torchtdhl.paper.verdicts import (
    AGREES,
    DIFFERS,
    FEWEST_AGENTS,
    NOT_RUN,
    TOO_FEW,
    Claim,
    Estimate,
    overall,
)
from torchtdhl.plots.style import save
from torchtdhl.storage.disk import write_atomically
from torchtdhl.storage.tables import write_csv

CLAIMS = [*claims_one_goal.CLAIMS, *claims_six_pairs.CLAIMS, *claims_sixteen_pairs.CLAIMS]
FIGURES = {
    "1": ("Figure 1: one goal", figures_one_goal.figure_1),
    "2": ("Figure 2: a displaced goal", figures_one_goal.figure_2),
    "s1": ("Supplementary Figure 1: maps while relearning", figures_one_goal.supplementary_1),
    "3": ("Figure 3: six pairs", figures_many_goals.figure_3),
    "4": ("Figure 4: maps for six pairs", figures_many_goals.figure_4),
    "robustness": ("The linear models under other settings", figures_many_goals.robustness),
    "5": ("Figure 5: sixteen pairs", figures_many_goals.figure_5),
    "6b": ("Figure 6B: the bump and a distractor", figures_many_goals.figure_6b),
    "6": ("Figure 6C and D: transient cues", figures_many_goals.figure_6),
    "s2": ("Supplementary Figure 2: maps of the reservoir", figures_many_goals.supplementary_2),
    "a2c": ("The A2C baseline", figures_many_goals.a2c),
}
REPORT, ASSETS, NOTES = "reproduction.md", "reproduction", "notes.md"
_MOST_CASES_SHOWN = 4

_METHOD = f"""\
`torchtdhl reproduce [FIGURE...]` writes this page from stored runs, with seed 0. With
`--report DIR` it updates the figures that it ran in a report kept there. It takes the paper's
numbers of agents, unless `--agents N` or `--reduced` is given.

Each claim has a band of values that would bear it out. It **{AGREES}** if our 95% interval over
agents lies inside the band, and **{DIFFERS}** if the interval lies outside. Otherwise, or with
under {FEWEST_AGENTS} agents, there are **{TOO_FEW}**. A claim with several cases differs if any
case does, and agrees only if all do. Bands are ±15% around a time or share that the paper
states, ±1 around a number of pairs, ±20% around chance, and one side of zero for a direction.
The tables give every band. Intervals are Student's or Welch's, with no correction for the
number of claims.

Times are whole trials, as in the paper. "Final" is the last tenth of the training sessions.
Curves show means and quartiles, and error bars standard errors. Maps pool all agents and leave
unvisited bins blank. Paths are agent 0's, from × to □. Where the paper shows examples, we test a
measure of the same thing over all agents. An agent that diverged counts as having learned no
pair, and is left out of other measures from then on."""


def judged(claim: Claim, evidence: Evidence) -> list[dict[str, object]]:
    estimates = claim.estimate(evidence)
    cases = estimates if isinstance(estimates, dict) else {"all": estimates}
    return [
        {"claim": claim.words, "case": case, **own._asdict(), "verdict": claim.band.judge(own)}
        for case, own in cases.items()
    ]


def write_figure(folder: Path, key: str, evidence: Evidence) -> None:
    assets, sheet = folder / ASSETS, FIGURES[key][1](evidence)
    save(sheet.figure, assets, f"figure-{key}")
    runs = [
        (name, run.settings.agents, len(run.diverged), run.summary["worker_seconds"] / 3600)
        for name, run in evidence.runs.items()
    ]
    tables = {
        "numbers": pd.DataFrame(sheet.numbers),
        "runs": pd.DataFrame(runs, columns=["run", "agents", "diverged", "core_hours"]),
        "claims": pd.DataFrame(
            [row for c in CLAIMS if c.figure == key for row in judged(c, evidence)]
        ),
    }
    for kind, table in tables.items():
        if len(table):
            write_csv(assets / f"figure-{key}-{kind}.csv", table.round(5))


def write_report(folder: Path) -> str:
    """Write the page from the figures stored so far, and return its headline."""
    assets, sections, verdicts = folder / ASSETS, [], []
    for key, (title, _) in FIGURES.items():
        stored = assets / f"figure-{key}-claims.csv"
        cases = (
            pd.read_csv(stored) if stored.exists() else pd.DataFrame(columns=["claim", "verdict"])
        )
        lines = [f"## {title}", ""]
        if stored.exists():
            links = [
                f"[{path.stem.rpartition('-')[2]}]({ASSETS}/{path.name})"
                for path in sorted(assets.glob(f"figure-{key}-*.csv"))
            ]
            lines += [
                f"![{title}]({ASSETS}/figure-{key}.png)",
                "",
                f"Tables: {', '.join(links)}.",
                "",
            ]
        else:
            lines += [f"Not run. Use `torchtdhl reproduce {key}`.", ""]
        lines += [
            "| claim | paper | measure and band | ours [95% interval] | n | verdict |",
            "|---" * 6 + "|",
        ]
        for claim in (claim for claim in CLAIMS if claim.figure == key):
            own = cases[cases["claim"] == claim.words]
            verdicts.append(overall(list(own["verdict"])))
            verdict = f"**{DIFFERS}**" if verdicts[-1] == DIFFERS else verdicts[-1]
            cells = (
                claim.words,
                claim.paper,
                f"{claim.measure}: {claim.band}",
                *_ours(claim, own),
                verdict,
            )
            lines.append(f"| {' | '.join(cells)} |")
        sections.append("\n".join(lines))
    headline = _headline(assets, verdicts)
    notes = [(assets / NOTES).read_text("utf-8").strip()] if (assets / NOTES).exists() else []
    page = "\n\n".join(["# Reproduction of Kumar et al.", headline, _METHOD, *notes, *sections])
    write_atomically(folder / REPORT, f"{page}\n".encode())
    return headline


def _ours(claim: Claim, cases: pd.DataFrame) -> tuple[str, str]:
    if cases.empty:
        return "", ""
    estimates = {
        row.case: Estimate(row.mean, row.low, row.high, row.n) for row in cases.itertuples()
    }
    shown, lead = list(estimates), []
    if len(shown) > _MOST_CASES_SHOWN:
        lead = [f"{(cases['verdict'] == AGREES).sum()} of {len(cases)} cases agree. The weakest:"]
        shown = sorted(shown, key=lambda case: claim.band.margin(estimates[case]))[:2]
    lines = [
        f"{case}: " * (len(estimates) > 1) + "{:.3g} [{:.3g}, {:.3g}]".format(*estimates[case][:3])
        for case in shown
    ]
    counts = sorted({cases["n"].min(), cases["n"].max()})
    return "<br>".join(lead + lines), "–".join(map(str, counts))


def _headline(assets: Path, verdicts: list[str]) -> str:
    tables = [pd.read_csv(path) for path in assets.glob("figure-*-runs.csv")]
    runs = pd.concat(tables).drop_duplicates(["run", "agents"]) if tables else None
    hours, diverged = (0, 0) if runs is None else runs[["core_hours", "diverged"]].sum()
    return (
        f"Of {len(verdicts)} claims, {verdicts.count(AGREES)} agree, {verdicts.count(DIFFERS)} "
        f"differ, {verdicts.count(TOO_FEW)} have {TOO_FEW} and {verdicts.count(NOT_RUN)} are "
        f"{NOT_RUN}. The runs took {hours:.1f} core-hours, and {diverged:.0f} agents diverged."
    )
