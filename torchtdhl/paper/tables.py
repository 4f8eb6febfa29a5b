"""What a report stores. Each figure has its own files, so figures can be run on different days."""

import math
from pathlib import Path

import numpy as np
import pandas as pd

from torchtdhl.paper.catalogue import CLAIMS, FIGURES
from torchtdhl.paper.evidence import Evidence
from torchtdhl.paper.variants import VARIANTS
from torchtdhl.paper.verdicts import UNDECIDED, Claim, Estimate
from torchtdhl.plots.style import save
from torchtdhl.storage.tables import write_csv

ASSETS = "reproduction"
Rows = list[dict[str, object]]


def table_path(folder: Path, key: str, kind: str) -> Path:
    prefix = "figure-" if key in FIGURES else ""
    return folder / ASSETS / f"{prefix}{key}-{kind}.csv"


def judged(claim: Claim, evidence: Evidence) -> Rows:
    estimates = claim.estimate(evidence)
    cases = estimates if isinstance(estimates, dict) else {"all": estimates}
    return [_verdict_row(claim, case, ours) for case, ours in cases.items()]


def _verdict_row(claim: Claim, case: str, ours: Estimate) -> dict[str, object]:
    interval = claim.widened(ours)
    verdict = claim.band.judge(interval)
    low, high = np.clip([interval.low, interval.high], *claim.possible)
    return {
        "claim": claim.words,
        "case": case,
        **interval._replace(low=low, high=high)._asdict(),
        "verdict": verdict,
        "agents_needed": claim.agents_needed(ours) if verdict == UNDECIDED else math.nan,
    }


def write_results(folder: Path, key: str, evidence: Evidence) -> None:
    """Store a figure and its tables, or the variants' tables."""
    tables = _figure(folder, key, evidence) if key in FIGURES else _variants(evidence)
    tables["runs"] = [
        {
            "run": name,
            "agents": run.settings.agents,
            "diverged": len(run.diverged),
            "core_hours": run.summary["worker_seconds"] / 3600,
        }
        for name, run in evidence.runs.items()
    ]
    (folder / ASSETS).mkdir(parents=True, exist_ok=True)
    for kind, rows in tables.items():
        if rows:
            write_csv(table_path(folder, key, kind), pd.DataFrame(rows).round(5))


def _figure(folder: Path, key: str, evidence: Evidence) -> dict[str, Rows]:
    sheet = FIGURES[key][1](evidence)
    save(sheet.figure, folder / ASSETS, f"figure-{key}")
    claims = [row for claim in CLAIMS if claim.figure == key for row in judged(claim, evidence)]
    return {"numbers": sheet.numbers, "agents": sheet.agents, "claims": claims}


def _variants(evidence: Evidence) -> dict[str, Rows]:
    rows: Rows = []
    for variant in VARIANTS:
        variant_evidence = variant.evidence(evidence)
        rows += [
            {"variant": variant.words, **row}
            for c in variant.claims
            for row in judged(c, variant_evidence)
        ]
    return {"verdicts": rows}
