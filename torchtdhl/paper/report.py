"""The report. Each figure stores its own tables, so figures can be run on different days."""

import math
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
    UNDECIDED,
    Claim,
    Estimate,
    overall,
)
from torchtdhl.paper.words import in_words
from torchtdhl.plots.style import save
from torchtdhl.settings.files import read_toml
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
REPORT, ASSETS, NOTES, CAUSES = "reproduction.md", "reproduction", "notes.md", "causes.toml"
_MOST_CASES_SHOWN = 4

_METHOD = f"""\
`torchtdhl reproduce [FIGURE...]` writes this page from stored runs, with seed 0. With
`--report DIR` it updates the figures that it ran in a report kept there. It takes the paper's
numbers of agents, unless `--agents N` or `--reduced` is given.

Each claim has a band of values that would bear it out. It **{AGREES}** if the 95% interval lies
inside the band, and **{DIFFERS}** if it lies outside. Otherwise, or with under
{FEWEST_AGENTS} agents, it is **{UNDECIDED}**, and we give the number of agents that would settle it
if our mean and spread stayed as they are. A claim with several cases differs if any case does, and
agrees only if all do. Bands
are ±15% around a time or share that the paper states, ±1 around a number of pairs, ±20% around
chance, and one side of zero for a direction.

Intervals are Student's or Welch's over agents, with no correction for the number of claims. For a
count, the interval is never narrower than Clopper and Pearson's limit on the share of agents that
could differ by one. Where the paper gives a spread over its 40 agents, the half-width of its own
interval is added to ours in quadrature.

Times are whole trials, as in the paper. "Final" is the last tenth of the training sessions.
Curves show means and quartiles, and error bars standard errors. Maps pool all agents and leave
unvisited bins blank. Paths are agent 0's, from × to □. Where the paper shows examples, we test a
measure of the same thing over all agents. An agent that diverged counts as having learned no
pair, and is left out of other measures from then on."""


def judged(claim: Claim, evidence: Evidence) -> list[dict[str, object]]:
    estimates = claim.estimate(evidence)
    cases = estimates if isinstance(estimates, dict) else {"all": estimates}
    return [verdict_row(claim, case, ours) for case, ours in cases.items()]


def verdict_row(claim: Claim, case: str, ours: Estimate) -> dict[str, object]:
    interval = claim.widened(ours)
    verdict = claim.band.judge(interval)
    needed = claim.agents_needed(ours) if verdict == UNDECIDED else math.nan
    return {
        "claim": claim.words,
        "case": case,
        **interval._asdict(),
        "verdict": verdict,
        "agents_needed": needed,
    }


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
    assets, sections, verdicts, differences = folder / ASSETS, [], [], []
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
            if verdicts[-1] == DIFFERS:
                differences.append((claim, own[own["verdict"] == DIFFERS]))
            cells = (
                in_words(claim.words),
                claim.paper,
                f"{claim.measure}: {claim.band}",
                *_ours(claim, own),
                _verdict(verdicts[-1], own),
            )
            lines.append(f"| {' | '.join(cells)} |")
        sections.append("\n".join(lines))
    headline = _headline(assets, verdicts)
    notes = [(assets / NOTES).read_text("utf-8").strip()] if (assets / NOTES).exists() else []
    opening = ["# Reproduction of Kumar et al.", headline, *_differences(assets, differences)]
    page = "\n\n".join([*opening, "## Method", _METHOD, *notes, *sections])
    write_atomically(folder / REPORT, f"{page}\n".encode())
    return headline


def _verdict(verdict: str, cases: pd.DataFrame) -> str:
    if verdict != UNDECIDED:
        return f"**{DIFFERS}**" if verdict == DIFFERS else verdict
    open_cases = cases[cases["verdict"] == UNDECIDED]
    needed = open_cases.get("agents_needed", pd.Series([math.nan])).max(skipna=False)
    return f"{UNDECIDED}: " + (
        "no number of agents is foreseen" if math.isnan(needed) else f"about {needed:,.0f} agents"
    )


def _differences(assets: Path, differences: list[tuple[Claim, pd.DataFrame]]) -> list[str]:
    """Causes come from a file beside the figures."""
    causes = read_toml(assets / CAUSES) if (assets / CAUSES).exists() else {}
    rows = [
        f"| {in_words(claim.words)} | {claim.paper} | "
        f"{claim.measure}<br>{_ours(claim, cases)[0]} | "
        f"{' '.join(causes.get(claim.words, 'Not looked into.').split())} |"
        for claim, cases in differences
    ]
    heading = ["| claim | paper | ours [95% interval] | cause and evidence |", "|---" * 4 + "|"]
    return ["## Where we differ", "\n".join(heading + rows)] * bool(rows)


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
        f"{in_words(str(case))}: " * (len(estimates) > 1)
        + "{:.3g} [{:.3g}, {:.3g}]".format(*estimates[case][:3])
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
        f"differ, {verdicts.count(UNDECIDED)} are {UNDECIDED} and {verdicts.count(NOT_RUN)} are "
        f"{NOT_RUN}. The runs took {hours:.1f} core-hours, and {diverged:.0f} agents diverged."
    )
