"""Per-agent numbers from the stored runs, by the name of their condition."""

from functools import cache, cached_property

import pandas as pd

from torchtdhl.analysis.behaviour import probe_behaviour
from torchtdhl.analysis.hidden_layer import dimensionality
from torchtdhl.analysis.learning import final_scores, probe_scores, session_means
from torchtdhl.paper.distractor import distractor_table
from torchtdhl.storage.run import Run

_AGENTS_FOR_DIMENSIONALITY = 10


class Evidence:
    """Probes are counted from 0 within a stage. Shares are in percent."""

    def __init__(self, runs: dict[str, Run], distractor_runs: int = 30) -> None:
        self.runs = runs
        self.distractor_runs = distractor_runs
        self._scores = cache(lambda name: probe_scores(runs[name]))
        self._sessions = cache(lambda name: session_means(runs[name]))
        self._behaviour = cache(lambda name, *probe: probe_behaviour(runs[name], *probe))
        self.dimensionality = cache(self._dimensionality)

    def session_of(self, name: str, probe: int, stage: str = "train") -> int:
        return self.runs[name].stage(stage).probes[probe]

    def _score(self, measure: str, name: str, probe: int, stage: str) -> pd.Series:
        table = self._scores(name)
        chosen = (table["stage"] == stage) & (
            table["session"] == self.session_of(name, probe, stage)
        )
        return table[chosen].set_index("agent")[measure]

    def time_at_goal(self, name: str, probe: int = -1, stage: str = "train") -> pd.Series:
        return 100 * self._score("time_at_goal_share", name, probe, stage)

    def visit_ratio(self, name: str, probe: int = -1) -> pd.Series:
        return 100 * self._score("visit_ratio", name, probe, "train")

    def pairs(self, name: str, probe: int = 0) -> pd.Series:
        """An agent that diverged has learned none."""
        agents = range(self.runs[name].settings.agents)
        return self._score("pairs_learned", name, probe, "train").reindex(agents, fill_value=0)

    def durations(self, name: str) -> pd.DataFrame:
        """Mean trial duration, with a row per agent and a column per training session."""
        table = self._sessions(name)
        return table[table["stage"] == "train"].pivot(
            index="agent", columns="session", values="duration_s"
        )

    def final_duration(self, name: str) -> pd.Series:
        table = final_scores(self.runs[name])
        return table[table["stage"] == "train"].set_index("agent")["duration_s"]

    def behaviour(
        self, measure: str, name: str, probe: int = -1, stage: str = "train"
    ) -> pd.Series:
        return self._behaviour(name, stage, self.session_of(name, probe, stage))[measure]

    def _dimensionality(self, name: str) -> pd.Series:
        run = self.runs[name]
        agents = range(min(run.settings.agents, _AGENTS_FOR_DIMENSIONALITY))
        return pd.Series([dimensionality(run, agent) for agent in agents])

    @cached_property
    def bump_held(self) -> pd.DataFrame:
        return distractor_table(self.distractor_runs)
