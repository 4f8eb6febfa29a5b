"""The report's page, written from the tables that are stored so far."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from torchtdhl._base.text import counted
from torchtdhl.paper.catalogue import CLAIMS, FIGURES
from torchtdhl.paper.tables import ASSETS, table_path
from torchtdhl.paper.variants import VARIANTS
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
from torchtdhl.settings.files import read_toml
from torchtdhl.storage.disk import write_atomically

REPORT, NOTES, CAUSES = "reproduction.md", "notes.md", "causes.toml"
_MOST_CASES_SHOWN = 4
_OURS = "ours [95% interval]"

# An agreement is narrow if its gap to the band's edge is under this share of its half-width.
_NARROW = 0.05

_METHOD = f"""\
## Method

`torchtdhl reproduce` writes this page from the tables beside it, and those from stored runs. The
seed is 0. The agents of one run share their reservoir's W_rec, so each reservoir condition pools
three runs, with that seed and the next two.

**Verdicts.** Each claim has a band of values that would bear it out. The band is ±15% around a time
or a share that the paper states, ±1 around a number of pairs, and ±20% around chance. If the paper
gives only a direction, the band is that side of zero.

- A claim **{AGREES}** if our 95% interval lies inside the band. The agreement is **narrow** if the
  gap between the interval and the band's edge is under {_NARROW:.0%} of the interval's half-width.
- A claim **{DIFFERS}** if the interval lies outside the band.
- Any other claim is **{UNDECIDED}**, and so is one with fewer than {FEWEST_AGENTS} agents.
  We then give the number of agents that would settle it, if our mean and spread stayed
  as they are.

A claim with several cases, such as one for each model, differs if any case does. It agrees only if
all do.

**Intervals** are Student's or Welch's over agents, with no correction for the number of claims. If
all our agents learn the same number of pairs, further agents might still learn one more or fewer.
Clopper and Pearson's limit on the share of such agents sets the least width of a count's interval.
The paper's own mean is uncertain too. Where it gives a spread over its 40 agents, the half-width of
its interval is added to ours in quadrature. No number of our agents shrinks that part, so it can
keep a claim undecided for good.

**Measures.** Times are those of whole trials, as in the paper. PT1–6 are the probe sessions of the
tasks with one goal, and PS1–3 those of the tasks with six. "Final" means the last tenth of the
training sessions. "Points" are percentage points. Where the paper shows only examples, we test a
measure of the same thing over all agents. An agent whose numbers overflow has "diverged". It counts
as having learned no pair, and is left out of the other measures from then on.

**Figures.** Curves show means and quartiles, and error bars show standard errors. Maps pool a run's
agents, and leave unvisited bins blank. Paths are those of agent 0, and run from × to □."""


def write_report(folder: Path) -> str:
    """Write the page, and return its headline."""
    assets = folder / ASSETS
    stored = {key: _read(table_path(folder, key, "claims")) for key in FIGURES}
    cases = {claim.words: _cases_of(claim, stored[claim.figure]) for claim in CLAIMS}
    headline = _headline(assets, [_overall_verdict(claim_cases) for claim_cases in cases.values()])
    caveat, note_sections = _read_notes(assets)
    parts = [
        "# Reproduction of Kumar et al.",
        headline,
        caveat,
        *_narrow_agreements(cases),
        *_differences(assets, cases),
        _METHOD,
        note_sections,
        *_variants(folder),
        *(part for key in FIGURES for part in _figure(folder, key, cases)),
    ]
    text = "\n\n".join(part for part in parts if part)
    write_atomically(folder / REPORT, f"{text}\n".encode())
    return headline


def _read_notes(assets: Path) -> tuple[str, str]:
    """The text before the notes' first heading, which qualifies the tally, and the rest."""
    if not (assets / NOTES).exists():
        return "", ""
    notes = (assets / NOTES).read_text("utf-8")
    first_heading = re.search("^## ", notes, re.MULTILINE)
    if first_heading is None:
        return notes.strip(), ""
    return notes[: first_heading.start()].strip(), notes[first_heading.start() :].strip()


def _overall_verdict(cases: pd.DataFrame) -> str:
    return overall(list(cases["verdict"]))


def _read(path: Path) -> pd.DataFrame:
    if path.exists():
        return pd.read_csv(path)
    return pd.DataFrame(columns=["variant", "claim", "verdict"])


def _cases_of(claim: Claim, table: pd.DataFrame) -> pd.DataFrame:
    return table[table["claim"] == claim.words]


def _table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    heading, *lines = (f"| {' | '.join(cells)} |" for cells in (columns, *rows))
    return "\n".join([heading, "|---" * len(columns) + "|", *lines])


def _links(folder: Path, key: str) -> str:
    paths = sorted((folder / ASSETS).glob(table_path(folder, key, "*").name))
    links = [f"[{path.stem.rpartition('-')[2]}]({ASSETS}/{path.name})" for path in paths]
    return f"Tables: {', '.join(links)}." if links else f"Not run. Use `torchtdhl reproduce {key}`."


def _figure(folder: Path, key: str, cases: dict[str, pd.DataFrame]) -> list[str]:
    title, picture = FIGURES[key][0], f"{ASSETS}/figure-{key}.png"
    rows = [_claim_row(claim, cases[claim.words]) for claim in CLAIMS if claim.figure == key]
    parts = [f"## {title}"]
    if (folder / picture).exists():
        parts.append(f"![{title}]({picture})")
    columns = ("claim", "paper", "measure and band", _OURS, "n", "verdict")
    return [*parts, _links(folder, key), _table(columns, rows)]


def _claim_row(claim: Claim, cases: pd.DataFrame) -> tuple[str, ...]:
    ours, agents = _ours(claim, cases)
    if _overall_verdict(cases) == DIFFERS:
        ours = "see [Where we differ](#where-we-differ)"
    measure = f"{claim.measure}: {claim.band}"
    return in_words(claim.words), claim.paper, measure, ours, agents, _verdict(claim, cases)


def _agrees_narrowly(claim: Claim, cases: pd.DataFrame) -> bool:
    if _overall_verdict(cases) != AGREES:
        return False
    return any(
        claim.band.margin(estimate) < _NARROW * (estimate.high - estimate.low) / 2
        for estimate in _estimates(cases).values()
    )


def _narrow_agreements(cases: dict[str, pd.DataFrame]) -> list[str]:
    narrow = [claim for claim in CLAIMS if _agrees_narrowly(claim, cases[claim.words])]
    if not narrow:
        return []
    lead = (
        f"We count {counted(len(narrow), 'narrow agreement')}, which a run with another seed could "
        "well leave undecided:"
    )
    lines = [f"- {in_words(claim.words)} ({FIGURES[claim.figure][0]})" for claim in narrow]
    return [lead, "\n".join(lines)]


def _differences(assets: Path, cases: dict[str, pd.DataFrame]) -> list[str]:
    """Causes come from a file beside the figures."""
    causes = read_toml(assets / CAUSES) if (assets / CAUSES).exists() else {}
    rows = []
    for claim in CLAIMS:
        claim_cases = cases[claim.words]
        differing = claim_cases[claim_cases["verdict"] == DIFFERS]
        if differing.empty:
            continue
        lines = [claim.measure, _ours(claim, differing, named=len(claim_cases) > 1)[0]]
        if len(differing) < len(claim_cases):
            agreeing = (claim_cases["verdict"] == AGREES).sum()
            lines.append(f"{agreeing} of {len(claim_cases)} cases agree.")
        cause = " ".join(causes.get(claim.words, "Not looked into.").split())
        rows.append((in_words(claim.words), claim.paper, "<br>".join(lines), cause))
    table = _table(("claim", "paper", _OURS, "cause and evidence"), rows)
    return ["## Where we differ", table] if rows else []


def _variants(folder: Path) -> list[str]:
    stored = _read(table_path(folder, "variants", "verdicts"))
    parts = [
        "## Variants",
        "The authors' program, mgkumar138/TDHL_6PA, changed over time, and it is not known which "
        "commit made which figure. Each variant below is something that the program once did. We "
        "judge some claims again under it, by the same rule. The tally does not count these "
        "verdicts: it rests on the default settings alone.",
        _links(folder, "variants"),
    ]
    if stored.empty:
        return parts
    for variant in VARIANTS:
        rows = []
        for claim in variant.claims:
            variant_cases = _cases_of(claim, stored[stored["variant"] == variant.words])
            ours, verdict = _ours(claim, variant_cases), _verdict(claim, variant_cases)
            rows.append((in_words(claim.words), claim.paper, *ours, verdict))
        columns = ("claim", "paper", "the variant [95% interval]", "n", "verdict on the variant")
        parts += [f"**{variant.words}:** {variant.how()}", _table(columns, rows)]
    return parts


def _verdict(claim: Claim, cases: pd.DataFrame) -> str:
    verdict = _overall_verdict(cases)
    if verdict == DIFFERS:
        return f"**{DIFFERS}**"
    if _agrees_narrowly(claim, cases):
        return f"{AGREES} narrowly"
    if verdict != UNDECIDED:
        return verdict
    if cases["n"].min() < FEWEST_AGENTS:
        return f"{UNDECIDED}: too few agents"
    open_cases = cases[cases["verdict"] == UNDECIDED]
    needed = open_cases.get("agents_needed", pd.Series([math.nan])).max(skipna=False)
    if math.isnan(needed):
        return f"{UNDECIDED}: too near the band's edge for any number of agents"
    return f"{UNDECIDED}: needs about {needed:,.0f} agents"


def _estimates(cases: pd.DataFrame) -> dict[str, Estimate]:
    return {row.case: Estimate(row.mean, row.low, row.high, row.n) for row in cases.itertuples()}


def _ours(claim: Claim, cases: pd.DataFrame, named: bool = False) -> tuple[str, str]:
    if cases.empty:
        return "", ""
    estimates = _estimates(cases)
    shown, lead = list(estimates), []
    if len(shown) > _MOST_CASES_SHOWN:
        lead = [f"{(cases['verdict'] == AGREES).sum()} of {len(cases)} cases agree. The weakest:"]
        shown = sorted(shown, key=lambda case: claim.band.margin(estimates[case]))[:2]
    lines = []
    for case in shown:
        estimate = estimates[case]
        line = f"{estimate.mean:.3g} [{estimate.low:.3g}, {estimate.high:.3g}]"
        if named or len(estimates) > 1:
            line = f"{in_words(str(case))}: {line}"
        lines.append(line)
    counts = sorted({cases["n"].min(), cases["n"].max()})
    return "<br>".join(lead + lines), "–".join(map(str, counts))


def _headline(assets: Path, verdicts: list[str]) -> str:
    tables = [pd.read_csv(path) for path in sorted(assets.glob("*-runs.csv"))]
    runs = pd.concat(tables).drop_duplicates(["run", "agents"]) if tables else None
    hours, diverged = (0, 0) if runs is None else runs[["core_hours", "diverged"]].sum()
    return (
        f"Of {len(verdicts)} claims, {verdicts.count(AGREES)} agree, {verdicts.count(DIFFERS)} "
        f"differ, {verdicts.count(UNDECIDED)} are {UNDECIDED} and {verdicts.count(NOT_RUN)} are "
        f"{NOT_RUN}. The runs took {hours:.1f} core-hours, and {diverged:.0f} agents diverged."
    )
