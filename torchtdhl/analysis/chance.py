"""The probe scores of an agent that has learned nothing. Goals count by their places."""

import math
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from torchtdhl.analysis.naive_paths import naive_paths, own_naive_paths
from torchtdhl.errors import StorageError, warn_once
from torchtdhl.models.model import Parts
from torchtdhl.settings.geometry import near_and_in_sight, share_of_floor
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage
from torchtdhl.settings.values import Point
from torchtdhl.storage.config import read_config
from torchtdhl.storage.disk import write_atomically
from torchtdhl.world.draws import spot
from torchtdhl.world.protocol import counted_goals, place_goals

# The paper calls a pair learned above this visit ratio, in a task whose chance is 1/6.
LEARNED_ABOVE, _PAPERS_CHANCE = 0.4, 1 / 6
NAIVE_PATHS = "naive-paths.safetensors"
# With the standard actor, body and step, a naive agent's other parts have no say in its moves.
_MAY_CHANGE_NAIVE_PATHS = {"model", "actor", "body"}


class Layout(NamedTuple):
    """The different spots that have a goal, and those that count for each scored cue."""

    spots: frozenset[Point]
    counted: tuple[frozenset[Point], ...]


class Chance(NamedTuple):
    """`levels` has a score for each agent. The variances are 0 unless those were simulated."""

    levels: np.ndarray
    # Of one naive agent's score in a session, and of the estimate of its mean.
    agent_variance: float = 0.0
    level_variance: float = 0.0


def layout_of(settings: Settings, agent: int, stage: Stage, session: int) -> Layout:
    targets = place_goals(settings.in_stage(stage), agent, stage, session)
    counted = (counted_goals(targets, cue) for cue in stage.scored_cues)
    return Layout(
        frozenset(spot(target.position) for target in targets),
        tuple(frozenset(spot(target.position) for target in goals) for goals in counted),
    )


def compares_places(settings: Settings, stage: Stage) -> bool:
    """The visit ratio means nothing where there is no other place to visit than the cued ones."""
    layout = layout_of(settings, 0, stage, 1)
    return any(counted != layout.spots for counted in layout.counted)


def learned_thresholds(settings: Settings, agent: int, stage: Stage, session: int) -> list[float]:
    """For each scored cue, the visit ratio above which its pair is learned, or NaN for none.

    It asks for the same odds over chance as the paper's 40% does, and is never under 40%.
    """
    if len(stage.goals) <= 1:
        return [LEARNED_ABOVE]
    layout, thresholds = layout_of(settings, agent, stage, session), []
    for counted in layout.counted:
        # A visit to a place whose circle overlaps a cued one can count for that cue too.
        chance = len(_overlapping(settings, layout.spots, counted)) / len(layout.spots)
        if chance == 1:
            thresholds.append(math.nan)
        elif chance <= _PAPERS_CHANCE:
            thresholds.append(LEARNED_ABOVE)
        else:
            odds = _odds(chance) * _odds(LEARNED_ABOVE) / _odds(_PAPERS_CHANCE)
            thresholds.append(odds / (1 + odds))
    return thresholds


def chance_level(
    settings: Settings,
    stage: Stage,
    session: int,
    agents: Sequence[int],
    folder: Path | None = None,
) -> Chance:
    """Of the visit ratio or, in a stage that compares no places, of the share of time at the goal.

    It is the score of an agent that visits all places alike. Naive agents do not, as they begin at
    the starts and follow the walls. Where that can raise their score, they are simulated, and the
    higher of the two levels counts. The run's `folder` has the paths of a user's own agents.
    """
    in_stage, compares = settings.in_stage(stage), compares_places(settings, stage)
    layouts = [layout_of(settings, agent, stage, session) for agent in agents]
    if compares:
        even = {layout: _share_of_places(layout) for layout in set(layouts)}
    else:
        even = {layout: _share_of_floor(in_stage, layout) for layout in set(layouts)}
    even_levels = np.array([even[layout] for layout in layouts])
    if not _depends_on_paths(in_stage, compares, even):
        return Chance(even_levels)

    paths = None if folder is None else _stored_paths(folder, settings, stage)
    if paths is None:
        paths = naive_paths(settings, stage)
    scores = _scores_of_paths(in_stage, paths, set(layouts), compares)
    naive_levels = np.array([scores[layout].mean() for layout in layouts])
    if naive_levels.mean() <= even_levels.mean():
        return Chance(even_levels)
    trial_variance = np.mean([scores[layout].var(axis=1).mean() for layout in layouts])
    probes = len(stage.probes_in(session)) or stage.trials_per_session
    scored_trials = max(1, probes / len(stage.cues) * len(stage.scored_cues))
    return Chance(naive_levels, trial_variance / scored_trials, trial_variance / len(paths))


@lru_cache(maxsize=64)
def chance_visit_ratio(settings: Settings, stage: Stage, folder: Path | None = None) -> float:
    """One level for a stage's probes, to print or to draw beside the agents' mean."""
    agents = range(settings.agents if any(goal.draw for goal in stage.goals) else 1)
    session = stage.sessions_with_a_probe[-1]
    return float(chance_level(settings, stage, session, agents, folder).levels.mean())


def store_own_naive_paths(folder: Path, settings: Settings, parts: Parts) -> None:
    """An analysis has no code of the user's, so the run keeps what chance will need of it."""
    if not parts.keys() & _MAY_CHANGE_NAIVE_PATHS or (folder / NAIVE_PATHS).exists():
        return
    stages = []
    for stage in settings.stages:
        if (sessions := stage.sessions_with_a_probe) and stage.goals:
            agents = range(settings.agents if any(goal.draw for goal in stage.goals) else 1)
            layouts = {layout_of(settings, a, stage, s) for a in agents for s in sessions}
            if _depends_on_paths(
                settings.in_stage(stage), compares_places(settings, stage), layouts
            ):
                stages.append(stage)
    paths = own_naive_paths(settings, stages, parts)
    numbered = {str(settings.stages.index(stage)): paths[stage] for stage in paths}
    write_atomically(folder / NAIVE_PATHS, safetensors.numpy.save(numbered))


def _stored_paths(folder: Path, settings: Settings, stage: Stage) -> np.ndarray | None:
    """None if the run's naive agents move as the standard ones do."""
    if not (folder / NAIVE_PATHS).exists():
        if read_config(folder)[1].get("modules", {}).keys() & _MAY_CHANGE_NAIVE_PATHS:
            warn_once(
                f"Chance in {folder} is that of the standard agent, as the run has no paths of "
                "your own naive agents. To add them, resume the run with your model."
            )
        return None
    try:
        return safetensors.numpy.load_file(folder / NAIVE_PATHS).get(
            str(settings.stages.index(stage))
        )
    except (SafetensorError, OSError) as error:
        raise StorageError(
            f"{folder / NAIVE_PATHS} is damaged ({error}). Delete it, and resume the run."
        ) from None


def _depends_on_paths(in_stage: Settings, compares: bool, layouts: Iterable[Layout]) -> bool:
    return not (compares and all(_is_balanced(in_stage, layout) for layout in layouts))


def _odds(share: float) -> float:
    return share / (1 - share)


def _overlapping(
    settings: Settings, spots: frozenset[Point], others: frozenset[Point]
) -> list[Point]:
    # Circles that only touch, as those of neighbouring sites do, share no floor.
    apart = 2 * settings.visit_radius * (1 - 1e-6)
    return [place for place in spots if any(math.dist(place, other) < apart for other in others)]


def _share_of_places(layout: Layout) -> float:
    return sum(map(len, layout.counted)) / (len(layout.counted) * len(layout.spots))


def _share_of_floor(settings: Settings, layout: Layout) -> float:
    return share_of_floor(settings, list(layout.spots), settings.visit_radius)


def _is_balanced(settings: Settings, layout: Layout) -> bool:
    """Whether all places count for equally many cues. No liking for a place can then pay off."""
    cues_of_place = {sum(place in counted for counted in layout.counted) for place in layout.spots}
    return len(cues_of_place) == 1 and all(
        _overlapping(settings, layout.spots, frozenset([place])) == [place]
        for place in layout.spots
    )


def _scores_of_paths(
    settings: Settings, paths: np.ndarray, layouts: set[Layout], as_ratio: bool
) -> dict[Layout, np.ndarray]:
    """For each layout, the score [cues, paths] that each path would get under each cue."""

    @cache
    def is_near(place: Point) -> np.ndarray:
        near = near_and_in_sight(settings, paths.reshape(-1, 2), place, settings.visit_radius)
        return near.reshape(paths.shape[:2])

    def steps_near(places: frozenset[Point]) -> np.ndarray:
        return np.any([is_near(place) for place in places], axis=0).sum(axis=1)

    scores = {}
    for layout in layouts:
        at_goal = np.array([steps_near(counted) for counted in layout.counted])
        if as_ratio:
            scores[layout] = at_goal / np.maximum(steps_near(layout.spots), 1)
        else:
            scores[layout] = at_goal * settings.dt / settings.probe_time
    return scores
