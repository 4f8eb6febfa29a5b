"""What a run shows while it trains: TensorBoard's curves and images, and the same figures."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

import tomli_w

from torchtdhl.analysis.chance import compares_places
from torchtdhl.analysis.learning import (
    SESSION,
    choice_curve,
    own_measures,
    probe_scores,
    session_means,
)
from torchtdhl.engines.learner import StopTest
from torchtdhl.engines.records import NORM
from torchtdhl.errors import InputError
from torchtdhl.models.model import Parts
from torchtdhl.options.catalogue import as_options
from torchtdhl.settings.schema import Settings
from torchtdhl.storage.agent_files import AgentFiles
from torchtdhl.storage.disk import unless_in_use
from torchtdhl.storage.run import FIGURES, Run

if TYPE_CHECKING:
    from torchtdhl.training.monitor.events import EventLog

_TRAINING_TAGS = {
    "latency_s": "latency/mean_s",
    "duration_s": "latency/trial_duration_s",
    "rewarded": "trials/share_rewarded",
    "path_length_m": "trials/path_length_m",
    "mean_abs_td_error": "td_error/mean_abs_per_s",
}
_PROBE_TAGS = {
    "visit_ratio": "probe/visit_ratio",
    "time_at_goal_share": "probe/time_at_goal_share",
    "pairs_learned": "probe/pairs_learned",
}
_NORM_TAGS = {"actor_weight_norm": "weight_norm/actor", "critic_weight_norm": "weight_norm/critic"}


def event_log() -> type["EventLog"]:
    """TensorBoard is imported only by the runs that write to it."""
    try:
        from torchtdhl.training.monitor.events import EventLog
    except Exception as error:
        raise InputError(
            f"TensorBoard cannot be imported ({type(error).__name__}: {error}). Reinstall it with "
            "`pip install --upgrade tensorboard`, or pass --no-tensorboard."
        ) from None
    return EventLog


class Board:
    """The step of every point is the session. With several stages, tags start with the stage."""

    def __init__(self, folder: Path, settings: Settings, stop: StopTest, parts: Parts) -> None:
        self._stop, self._parts = stop, parts
        self._settings = settings
        self._events = event_log()(folder) if settings.tensorboard else None
        if self._events:
            options = as_options(settings)
            self._events.text("settings", tomli_w.dumps(options))
            options |= {f"arena.{name}": value for name, value in options["arena"].items()}
            options["sessions"] = max(stage.sessions for stage in settings.stages)
            self._events.hyperparameters(
                {name: v for name, v in options.items() if not isinstance(v, list | dict)}
            )
            self._events.flush()

    def get_ready_to_draw(self) -> None:
        """Matplotlib is slow to import, so this is done once the agents are under way."""
        if self._settings.figures:
            import_module("torchtdhl.plots")

    def show(self, run: Run, first_row: int) -> None:
        """Log from `first_row` of each agent on. `run` has only sessions that are complete."""
        rows = run.trials.groupby("agent").cumcount()
        news = replace(run, trials=run.trials[rows >= first_row])
        if self._events:
            self._log_curves(self._events, news)
            self._log_histograms(self._events, run)
            self._events.flush()
        if self._settings.figures:
            probes = news.trials[news.trials["probe"] == 1]
            for stage, session in probes[SESSION].drop_duplicates().itertuples(index=False):
                if not self._stop():
                    self._draw_probe(run, stage, session)
            for stage, session in news.trials[SESSION].drop_duplicates().itertuples(index=False):
                is_last = session == run.stage(stage).sessions
                if is_last and self._settings.anatomy.has_goal_memory and not self._stop():
                    self._draw_navigation(run, stage, session)

    def _tag(self, stage: str, name: str) -> str:
        return f"{stage}/{name}" if len(self._settings.stages) > 1 else name

    def _log_curves(self, events: "EventLog", run: Run) -> None:
        training = session_means(run).groupby(SESSION)
        curves = {tag: training[measure].mean() for measure, tag in _TRAINING_TAGS.items()}
        curves["latency/lower_quartile_s"] = training["latency_s"].quantile(0.25)
        curves["latency/upper_quartile_s"] = training["latency_s"].quantile(0.75)
        probes, sessions = probe_scores(run).groupby(SESSION), run.trials.groupby(SESSION)
        curves |= {tag: probes[measure].mean() for measure, tag in _PROBE_TAGS.items()}
        comparing = [
            stage.name for stage in run.settings.stages if compares_places(run.settings, stage)
        ]
        for tag in (_PROBE_TAGS["visit_ratio"], _PROBE_TAGS["pairs_learned"]):
            curves[tag] = curves[tag][curves[tag].index.isin(comparing, level="stage")]
        curves |= {tag: sessions[column].mean() for column, tag in _NORM_TAGS.items()}
        curves |= {f"measures/{name}": sessions[name].mean() for name in own_measures(run)}
        for column in run.trials:
            if column.startswith(NORM):
                # The tags of the actor's and the critic's weights have no ".weight" either.
                curves[column.removesuffix(".weight")] = sessions[column].mean()
        curves["trials/agents_not_diverged"] = sessions["actor_weight_norm"].count()
        if self._settings.has_choices:
            for goal, choices in choice_curve(run).set_index(SESSION).groupby("goal"):
                curves[f"choices/share_of_goal_{goal}"] = choices["mean"]
        for tag, curve in curves.items():
            for (stage, session), value in curve.dropna().items():
                events.scalar(self._tag(stage, tag), session, value)

    def _log_histograms(self, events: "EventLog", run: Run) -> None:
        trials = run.trials[run.trials["agent"] == 0]
        stored = AgentFiles(run.path, run.settings).histograms(0) if len(trials) else {}
        for key in sorted(stored, key=lambda key: int(key.partition("/")[0])):
            row, _, name = key.partition("/")
            if int(row) < len(trials):
                stage, session = trials.iloc[int(row)][SESSION]
                tag = self._tag(stage, f"weights_of_agent_0/{name.removesuffix('.weight')}")
                low, high = stored[key][:2]
                events.histogram(tag, session, low, high, stored[key][2:])

    def _draw_probe(self, run: Run, stage: str, session: int) -> None:
        from torchtdhl.plots.cards import probe_cards
        from torchtdhl.plots.gallery import probe_figures, probe_file
        from torchtdhl.plots.style import render, save

        if self._events and self._events.has(self._tag(stage, "images/trajectories"), session):
            return
        for kind, figure in probe_figures(run, stage, session, in_full=False):
            with unless_in_use():
                save(figure, run.path / FIGURES, probe_file(run, stage, session, kind), ["png"])
        if self._events:
            for kind, card in probe_cards(run, stage, session):
                self._events.image(self._tag(stage, f"images/{kind}"), session, render(card, "png"))
            self._events.flush()

    def _draw_navigation(self, run: Run, stage: str, session: int) -> None:
        """At a stage's end, as only its last weights are stored."""
        from torchtdhl.plots.gallery import navigating_agent, stage_file
        from torchtdhl.plots.navigation import navigation_cards, plot_navigation
        from torchtdhl.plots.style import render, save

        shown = self._events and self._events.has(
            self._tag(stage, "images/recalled-goals"), session
        )
        if (agent := navigating_agent(run, stage)) is None or shown:
            return
        figure = plot_navigation(run, agent, stage, **self._parts)
        with unless_in_use():
            save(figure, run.path / FIGURES, stage_file(run, stage, "navigation"), ["png"])
        if self._events:
            for kind, card in navigation_cards(run, agent, stage, self._parts):
                self._events.image(self._tag(stage, f"images/{kind}"), session, render(card, "png"))
            self._events.flush()

    def draw_overview(self, run: Run) -> None:
        if self._settings.figures:
            from torchtdhl.plots.gallery import overview
            from torchtdhl.plots.style import save

            for name, figure in overview(run):
                save(figure, run.path / FIGURES, name, ["png"])
