"""The probe scores of an agent that has learned nothing. Goals count by their places."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from torchtdhl.analysis.naive_paths import naive_paths
from torchtdhl.settings.geometry import near_and_in_sight, share_of_floor
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage
from torchtdhl.settings.values import Point
from torchtdhl.world.draws import spot
from torchtdhl.world.protocol import counted_goals, place_goals

# The paper calls a pair learned above this visit ratio, in a task whose chance is 1/6.
LEARNED_ABOVE, _PAPERS_CHANCE = 0.4, 1 / 6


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


def chance_level(settings: Settings, stage: Stage, session: int, agents: Sequence[int]) -> Chance:
    """Of the visit ratio or, in a stage that compares no places, of the share of time at the goal.

    It is the score of an agent that visits all places alike. Naive agents do not, as they begin at
    the starts and follow the walls. Where that can raise their score, they are simulated, and the
    higher of the two levels counts.
    """
    in_stage, compares = settings.in_stage(stage), compares_places(settings, stage)
    layouts = [layout_of(settings, agent, stage, session) for agent in agents]
    if compares:
        even = {layout: _share_of_places(layout) for layout in set(layouts)}
    else:
        even = {layout: _share_of_floor(in_stage, layout) for layout in set(layouts)}
    even_levels = np.array([even[layout] for layout in layouts])
    if compares and all(_is_balanced(in_stage, layout) for layout in even):
        return Chance(even_levels)

    paths = naive_paths(settings, stage)
    scores = _scores_of_paths(in_stage, paths, set(layouts), compares)
    naive_levels = np.array([scores[layout].mean() for layout in layouts])
    if naive_levels.mean() <= even_levels.mean():
        return Chance(even_levels)
    trial_variance = np.mean([scores[layout].var(axis=1).mean() for layout in layouts])
    scored_trials = stage.trials_per_session / len(stage.cues) * len(stage.scored_cues)
    return Chance(naive_levels, trial_variance / scored_trials, trial_variance / len(paths))


@lru_cache(maxsize=64)
def chance_visit_ratio(settings: Settings, stage: Stage) -> float:
    """One level for a stage's probes, to print or to draw beside the agents' mean."""
    agents = range(settings.agents if any(goal.draw for goal in stage.goals) else 1)
    return float(chance_level(settings, stage, stage.probes[-1], agents).levels.mean())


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
