"""The trials table, and CSV files."""

from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from torchtdhl._base.text import for_csv, from_csv
from torchtdhl.engines.records import NORM, Measures, TrialRow
from torchtdhl.errors import InputError
from torchtdhl.settings.schema import Settings
from torchtdhl.storage.disk import write_atomically

STANDARD_COLUMNS = ("agent", *TrialRow._fields)
_WHOLE = {name: "int64" for name, kind in TrialRow.__annotations__.items() if kind is int}
_REAL = {name: "float64" for name in TrialRow._fields if name not in _WHOLE}


def trials_table(
    settings: Settings,
    rows_by_agent: Mapping[int, np.ndarray],
    measures: Mapping[int, Measures] | None = None,
    with_norms: bool = False,
) -> pd.DataFrame:
    """A user's `measures` are the last columns. Only TensorBoard wants the norms among them."""
    agents = sorted(rows_by_agent)
    blocks = [rows_by_agent[agent] for agent in agents]
    matrix = np.concatenate([np.empty((0, len(TrialRow._fields))), *blocks])
    table = pd.DataFrame(matrix, columns=TrialRow._fields).astype(_WHOLE)
    names = np.array([stage.name for stage in settings.stages], dtype=object)
    table["stage"] = pd.Series(names[table["stage"]], dtype=str)
    table.insert(0, "agent", np.repeat(agents, [len(block) for block in blocks]).astype("int64"))
    measures = measures or {}
    for name in sorted({name for of_agent in measures.values() for name in of_agent}):
        if with_norms or not name.startswith(NORM):
            table[name] = [
                measures[agent].get(name, {}).get(row, np.nan)
                for agent in agents
                for row in range(len(rows_by_agent[agent]))
            ]
    return table


def write_csv(path: Path, table: pd.DataFrame) -> None:
    safe = table.copy(deep=False)
    for column in table.select_dtypes(exclude=["number", "bool"]):
        safe[column] = table[column].map(lambda v: for_csv(v) if isinstance(v, str) else v)
    text = safe.to_csv(index=False, float_format="%.9g", lineterminator="\n")
    write_atomically(path, text.encode())


def read_trials(path: Path) -> pd.DataFrame:
    """The columns that format 1 did not have are left empty."""
    measures = [name for name in pd.read_csv(path, nrows=0) if name not in STANDARD_COLUMNS]
    real = _REAL | dict.fromkeys(measures, "float64")
    kinds = {"agent": "int64", **_WHOLE, **real, "stage": str}
    empty = {name: [""] for name in real}
    table = pd.read_csv(path, dtype=kinds, keep_default_na=False, na_values=empty)
    table["stage"] = table["stage"].map(from_csv).astype(str)
    if not table.columns.isin(TrialRow._field_defaults).any():
        table = table.assign(**TrialRow._field_defaults)
    return table[[*STANDARD_COLUMNS, *measures]]


def check_parquet() -> None:
    if find_spec("pyarrow") is None:
        raise InputError("Parquet needs pyarrow: install torchtdhl with its parquet extra.")


def write_table(path: Path, table: pd.DataFrame) -> None:
    if path.suffix.lower() == ".parquet":
        write_atomically(path, table.to_parquet(index=False))
    else:
        write_csv(path, table)
