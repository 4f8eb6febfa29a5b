"""Where a stage's goals stand: each drawn goal has a spot of its own, and tells nothing of another.

Draws are balanced: they come in rounds, and in a round a goal has each place of its list once.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchtdhl._base.randomness import generator
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage
from torchtdhl.settings.values import Point

Places = tuple[Point, ...]
# Places and lists of places, by the goal's index in its stage.
Layout = dict[int, Point]
Lists = dict[int, Places]


class Rounds(NamedTuple):
    """The seeded orders in which the places of a list, or a task's starts, take their turns."""

    seed: int
    agent: int | None
    purpose: tuple[str | int, ...]
    # Whether a choice may never come twice running.
    always_changes: bool = True

    def choice(self, count: int, turn: int) -> int:
        """Each of `count` choices comes once in a round."""
        number, within = divmod(turn, count)
        if self.always_changes and count == 2:
            # Two choices can only alternate.
            return int(self._shuffled(count, 0)[within])
        order = self._shuffled(count, number)
        could_repeat = self.always_changes and number > 0 and count > 2
        if could_repeat and order[0] == self._shuffled(count, number - 1)[-1]:
            order[:2] = order[1], order[0]
        return int(order[within])

    def different_choices(self, count: int, turn: int, goals: int) -> list[int]:
        """The first is `choice`. The others follow it round a ring that is shuffled each round."""
        first = self.choice(count, turn)
        if goals == 1:
            return [first]
        ring = self._shuffled(count, turn // count, "ring").tolist()
        return [ring[(ring.index(first) + goal) % count] for goal in range(goals)]

    def _shuffled(self, count: int, *key: str | int) -> np.ndarray:
        return generator(self.seed, self.agent, *self.purpose, count, *key).permutation(count)


def goal_places(settings: Settings, agent: int, stage: Stage, session: int) -> list[Point]:
    """The place of each of the stage's goals, for one agent in one session."""
    if settings.began_before_format_3:
        return _places_before_format_3(settings, agent, stage, session)
    layout = fixed_places(settings, stage)
    if any(goal.draw == "agent" for goal in stage.goals):
        layout |= _drawn_for_agent(settings, agent, stage)
    if any(goal.draw == "session" for goal in stage.goals):
        layout |= _drawn_for_session(settings, agent, stage, session, taken=layout)
    return [layout[index] for index in range(len(stage.goals))]


def spot(place: Point) -> Point:
    """Equal for two places that differ only by rounding, such as a site and its position."""
    return round(place[0], 9), round(place[1], 9)


def fixed_places(settings: Settings, stage: Stage) -> Layout:
    goals = enumerate(stage.goals)
    return {index: goal.location(settings.arena) for index, goal in goals if not goal.draw}


def free_lists(settings: Settings, stage: Stage, draws: Sequence[str], taken: Layout) -> Lists:
    """The lists of the goals that are drawn in these ways, less the places that are taken."""
    return {
        index: _less(goal.candidates(settings.arena), list(taken.values()))
        for index, goal in enumerate(stage.goals)
        if goal.draw in draws
    }


def _less(places: Places, taken: Sequence[Point]) -> Places:
    taken_spots = set(map(spot, taken))
    return tuple(place for place in places if spot(place) not in taken_spots)


def _in_any_order(places: Places) -> Places:
    return tuple(sorted(map(spot, places)))


def all_differ(places: Sequence[Point]) -> bool:
    return len(set(map(spot, places))) == len(places)


def _goals_by_list(lists: Lists) -> dict[Places, list[int]]:
    sharing: dict[Places, list[int]] = defaultdict(list)
    for index, places in lists.items():
        sharing[_in_any_order(places)].append(index)
    return sharing


def _rounds_of_list(number: int, count: int, first_lists: Rounds) -> Rounds:
    """Each list has orders of its own. If two lists both alternated, they would keep in step."""
    if number == 0:
        return first_lists
    return first_lists._replace(purpose=(*first_lists.purpose, number), always_changes=count > 2)


def _take_turn(places: Places, goals: list[int], rounds: Rounds, turn: int) -> Layout:
    choices = rounds.different_choices(len(places), turn, len(goals))
    return {index: places[choice] for index, choice in zip(goals, choices, strict=True)}


def _drawn_for_agent(settings: Settings, agent: int, stage: Stage) -> Layout:
    """Nothing here is keyed by stage, so an agent keeps its place in a list between stages."""
    # For each of the task's lists: the spots that fixed goals take wherever that list is used.
    always_taken: dict[Places, set[Point]] = {}
    for other in settings.stages:
        fixed = set(map(spot, fixed_places(settings, other).values()))
        for name in _goals_by_list(free_lists(settings, other, ["agent"], {})):
            always_taken[name] = always_taken.get(name, fixed) & fixed

    lists = free_lists(settings, stage, ["agent"], {})
    layout: Layout = {}
    for name, goals in _goals_by_list(lists).items():
        places = _less(lists[goals[0]], list(always_taken[name]))
        number = list(always_taken).index(name)
        rounds = _rounds_of_list(number, len(places), Rounds(settings.seed, None, ("places",)))
        layout |= _take_turn(places, goals, rounds, agent)

    # These goals must also leave room for those that are drawn each session.
    free = free_lists(settings, stage, ("agent", "session"), fixed_places(settings, stage))
    settled = without_clashes(layout, free, generator(settings.seed, agent, "clashes"))
    return {index: settled[index] for index in layout}


def _drawn_for_session(
    settings: Settings, agent: int, stage: Stage, session: int, taken: Layout
) -> Layout:
    lists = free_lists(settings, stage, ["session"], taken)
    layout: Layout = {}
    first_lists = Rounds(settings.seed, agent, ("places", stage.name))
    for number, goals in enumerate(_goals_by_list(lists).values()):
        places = lists[goals[0]]
        rounds = _rounds_of_list(number, len(places), first_lists)
        layout |= _take_turn(places, goals, rounds, session - 1)
    rng = generator(settings.seed, agent, "clashes", stage.name, session)
    return without_clashes(layout, lists, rng)


def without_clashes(wanted: Layout, lists: Lists, rng: np.random.Generator) -> Layout:
    """A spot for each goal from its list. As few goals as possible lose the one that they wanted.

    Raises ValueError if there is no such layout.
    """
    is_complete = wanted.keys() == lists.keys() and all_differ(list(wanted.values()))
    if is_complete and all(place in lists[index] for index, place in wanted.items()):
        return wanted
    from scipy.optimize import linear_sum_assignment

    spots = dict.fromkeys(spot(place) for places in lists.values() for place in places)
    columns = {free_spot: column for column, free_spot in enumerate(spots)}
    if len(columns) < len(lists):
        raise ValueError("too few places")
    cost = np.full((len(lists), len(columns)), np.inf)
    for row, (index, places) in enumerate(lists.items()):
        for place in places:
            is_a_move = index in wanted and spot(place) != spot(wanted[index])
            # The random part is too small to add a move, and only breaks ties.
            tie_break = rng.random() / len(lists)
            cost[row, columns[spot(place)]] = 1 + tie_break if is_a_move else tie_break
    layout = {}
    for index, column in zip(lists, linear_sum_assignment(cost)[1], strict=True):
        layout[index] = next(place for place in lists[index] if columns[spot(place)] == column)
    return layout


def _places_before_format_3(
    settings: Settings, agent: int, stage: Stage, session: int
) -> list[Point]:
    """A run of an older format keeps these draws, in which the goals move in step."""
    layout = []
    drawn_from: Counter[Places] = Counter()
    for goal in stage.goals:
        places, index = goal.candidates(settings.arena), 0
        if goal.draw == "session":
            rounds = Rounds(settings.seed, agent, ("places", stage.name))
            index = rounds.choice(len(places), session - 1)
        elif goal.draw == "agent":
            index = Rounds(settings.seed, None, ("places",)).choice(len(places), agent)
        if goal.draw:
            index += drawn_from[places]
            drawn_from[places] += 1
        layout.append(places[index % len(places)])
    return layout
