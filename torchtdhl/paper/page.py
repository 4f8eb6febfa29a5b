"""The report's page, written from the tables that are stored so far."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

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

_METHOD = f"""\
## Method

`torchtdhl reproduce [FIGURE...]` writes this page from stored runs, with seed 0. With
`--report DIR` it updates the figures that it ran in a report kept there. It takes the paper's
numbers of agents, unless `--agents N` or `--reduced` is given. A run's reservoir agents share one
W_rec, so each such condition pools three runs, with that seed and the next two.

Each claim has a band of values that would bear it out: ±15% around a time or share that the paper
states, ±1 around a number of pairs, ±20% around chance, and one side of zero for a direction. It
**{AGREES}** if the 95% interval lies inside the band, and **{DIFFERS}** if it lies outside.
Otherwise, or with under {FEWEST_AGENTS} agents, it is **{UNDECIDED}**, and we give the number of
agents that would settle it if our mean and spread stayed as they are. A claim with several cases
differs if any case does, and agrees only if all do.

Intervals are Student's or Welch's over agents, with no correction for the number of claims. For a
count, the interval is never narrower than Clopper and Pearson's limit on the share of agents that
could differ by one. Where the paper gives a spread over its 40 agents, the half-width of its own
interval is added to ours in quadrature. That part stays however many agents we run, and can hold a
claim undecided for good.

Times are whole trials, as in the paper. PT1–6 and PS1–3 are the probe sessions of the tasks with
one goal and with six. "Final" is the last tenth of the training sessions. Curves show means and
quartiles, and error bars standard errors. Maps pool a run's agents and leave unvisited bins blank.
Paths are agent 0's, from × to □. Where the paper shows examples, we test a measure of the same
thing over all agents. An agent that diverged counts as having learned no pair, and is left out of
other measures from then on."""


def write_report(folder: Path) -> str:
    """Write the page, and return its headline."""
    assets = folder / ASSETS
    stored = {key: _read(table_path(folder, key, "claims")) for key in FIGURES}
    cases = {claim.words: _cases_of(claim, stored[claim.figure]) for claim in CLAIMS}
    headline = _headline(
        assets, [overall(list(claim_cases["verdict"])) for claim_cases in cases.values()]
    )
    parts = [
        "# Reproduction of Kumar et al.",
        headline,
        *_differences(assets, cases),
        _METHOD,
        *([(assets / NOTES).read_text("utf-8").strip()] if (assets / NOTES).exists() else []),
        *_variants(folder, cases),
        *(part for key in FIGURES for part in _figure(folder, key, cases)),
    ]
    write_atomically(folder / REPORT, ("\n\n".join(parts) + "\n").encode())
    return headline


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
    rows = [
        (
            in_words(claim.words),
            claim.paper,
            f"{claim.measure}: {claim.band}",
            *_ours(claim, cases[claim.words]),
            _verdict(cases[claim.words]),
        )
        for claim in CLAIMS
        if claim.figure == key
    ]
    parts = [f"## {title}"]
    if (folder / picture).exists():
        parts.append(f"![{title}]({picture})")
    columns = ("claim", "paper", "measure and band", _OURS, "n", "verdict")
    return [*parts, _links(folder, key), _table(columns, rows)]


def _differences(assets: Path, cases: dict[str, pd.DataFrame]) -> list[str]:
    """Causes come from a file beside the figures."""
    causes = read_toml(assets / CAUSES) if (assets / CAUSES).exists() else {}
    rows = []
    for claim in CLAIMS:
        claim_cases = cases[claim.words]
        if len(differing := claim_cases[claim_cases["verdict"] == DIFFERS]):
            ours = f"{claim.measure}<br>{_ours(claim, differing, named=len(claim_cases) > 1)[0]}"
            cause = " ".join(causes.get(claim.words, "Not looked into.").split())
            rows.append((in_words(claim.words), claim.paper, ours, cause))
    table = _table(("claim", "paper", _OURS, "cause and evidence"), rows)
    return ["## Where we differ", table] if rows else []


def _variants(folder: Path, faithful: dict[str, pd.DataFrame]) -> list[str]:
    stored = _read(table_path(folder, "variants", "verdicts"))
    parts = [
        "## Variants",
        "The authors' program, mgkumar138/TDHL_6PA, had each of these at some time, and it is not "
        "known which commit made which figure. Claims are judged again under each, by the same "
        "rule. The tally counts only the faithful runs, which have the defaults.",
        _links(folder, "variants"),
    ]
    if stored.empty:
        return parts
    for variant in VARIANTS:
        rows = []
        for claim in variant.claims:
            variant_cases = _cases_of(claim, stored[stored["variant"] == variant.words])
            before = _ours(claim, faithful[claim.words])[0]
            rows.append(
                (
                    in_words(claim.words),
                    claim.paper,
                    before,
                    *_ours(claim, variant_cases),
                    _verdict(variant_cases),
                )
            )
        columns = ("claim", "paper", "faithful", "variant", "n", "verdict on the variant")
        parts += [f"**{variant.words}:** {variant.how()}", _table(columns, rows)]
    return parts


def _verdict(cases: pd.DataFrame) -> str:
    verdict = overall(list(cases["verdict"]))
    if verdict != UNDECIDED:
        return f"**{DIFFERS}**" if verdict == DIFFERS else verdict
    if cases["n"].min() < FEWEST_AGENTS:
        return f"{UNDECIDED}: too few agents"
    open_cases = cases[cases["verdict"] == UNDECIDED]
    needed = open_cases.get("agents_needed", pd.Series([math.nan])).max(skipna=False)
    if math.isnan(needed):
        return f"{UNDECIDED}: too near the band's edge for any number of agents"
    return f"{UNDECIDED}: needs about {needed:,.0f} agents"


def _ours(claim: Claim, cases: pd.DataFrame, named: bool = False) -> tuple[str, str]:
    if cases.empty:
        return "", ""
    estimates = {
        row.case: Estimate(row.mean, row.low, row.high, row.n) for row in cases.itertuples()
    }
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
