"""Per-agent numbers from the stored runs, by the name of their condition."""

from collections.abc import Callable
from functools import cache, cached_property
from itertools import count, takewhile
from typing import Any

import pandas as pd

from torchtdhl.analysis.behaviour import probe_behaviour
from torchtdhl.analysis.chance import LEARNED_ABOVE
from torchtdhl.analysis.hidden_layer import dimensionality
from torchtdhl.analysis.learning import final_scores, probe_scores, session_means
from torchtdhl.paper.conditions import with_seed
from torchtdhl.paper.distractor import distractor_table
from torchtdhl.storage.run import Run

_AGENTS_FOR_DIMENSIONALITY = 10


class Evidence:
    """Probes are counted from 0 within a stage. Shares are in percent.

    A condition with several seeds is pooled, and its index is the run and then the agent.
    """

    def __init__(
        self, runs: dict[str, Run], distractor_runs: int = 30, learned_above: float = LEARNED_ABOVE
    ) -> None:
        self.runs = runs
        self.distractor_runs = distractor_runs
        self._scores = cache(lambda run: probe_scores(runs[run], learned_above))
        self._sessions = cache(lambda run: session_means(runs[run]))
        self._behaviour = cache(lambda run, *probe: probe_behaviour(runs[run], *probe))
        self.dimensionality = cache(self._dimensionality)

    def runs_of(self, name: str) -> list[str]:
        return list(takewhile(self.runs.__contains__, (with_seed(name, n) for n in count())))

    def agents(self, name: str) -> int:
        return sum(self.runs[run].settings.agents for run in self.runs_of(name))

    def _pooled(self, name: str, values: Callable[[str], Any]) -> Any:
        runs = self.runs_of(name)
        return pd.concat({run: values(run) for run in runs}) if len(runs) > 1 else values(name)

    def session_of(self, name: str, probe: int, stage: str = "train") -> int:
        return self.runs[name].stage(stage).probes[probe]

    def _score(self, measure: str, run: str, probe: int, stage: str = "train") -> pd.Series:
        table, session = self._scores(run), self.session_of(run, probe, stage)
        chosen = (table["stage"] == stage) & (table["session"] == session)
        return table[chosen].set_index("agent")[measure]

    def time_at_goal(self, name: str, probe: int = -1, stage: str = "train") -> pd.Series:
        return 100 * self._pooled(
            name, lambda run: self._score("time_at_goal_share", run, probe, stage)
        )

    def visit_ratio(self, name: str, probe: int = -1) -> pd.Series:
        return 100 * self._pooled(name, lambda run: self._score("visit_ratio", run, probe))

    def pairs(self, name: str, probe: int = 0) -> pd.Series:
        """An agent that diverged has learned none."""
        agents = range(self.runs[name].settings.agents)
        return self._pooled(
            name, lambda run: self._score("pairs_learned", run, probe).reindex(agents, fill_value=0)
        )

    def durations(self, name: str) -> pd.DataFrame:
        """Mean trial duration, with a row per agent and a column per training session."""
        return self._pooled(
            name,
            lambda run: _first_stage(self._sessions(run)).pivot(
                index="agent", columns="session", values="duration_s"
            ),
        )

    def final_duration(self, name: str) -> pd.Series:
        return self._pooled(
            name,
            lambda run: _first_stage(final_scores(self.runs[run])).set_index("agent")["duration_s"],
        )

    def behaviour(
        self, measure: str, name: str, probe: int = -1, stage: str = "train"
    ) -> pd.Series:
        session = self.session_of(name, probe, stage)
        return self._pooled(name, lambda run: self._behaviour(run, stage, session)[measure])

    def _dimensionality(self, name: str) -> pd.Series:
        run = self.runs[name]
        agents = range(min(run.settings.agents, _AGENTS_FOR_DIMENSIONALITY))
        return pd.Series([dimensionality(run, agent) for agent in agents])

    @cached_property
    def bump_held(self) -> pd.DataFrame:
        return distractor_table(self.distractor_runs)


def _first_stage(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["stage"] == "train"]
