"""Intervals, tests and ranks, on a stand-in for the agents whose truth is known."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from torchtdhl.animals.fitting import calibration
from torchtdhl.animals.fitting.animals import Animals, Sample, yardstick
from torchtdhl.animals.fitting.estimates import fixed_combinations, interval_of, note_on, width_of
from torchtdhl.animals.fitting.free import FitCondition, Range
from torchtdhl.animals.fitting.groups import LEVEL, explanations, least_p, p_of_no_difference
from torchtdhl.animals.fitting.inference import Budget, Inference, Posterior
from torchtdhl.animals.fitting.sampler import Effort, sample_posterior
from torchtdhl.animals.fitting.scoring import half_against_half, ranks, split_in_halves
from torchtdhl.animals.fitting.simulator import Simulated
from torchtdhl.options.resolve import resolve

RANGES = tuple(Range(name, 0.1, 10) for name in ("speed", "noise", "rate", "idle"))
SESSIONS, GROUPS = np.arange(3), np.repeat([0, 1], 12)


def true_means(point):
    """Only speed × noise matters to the first measure, and only the rate to the second."""
    speed, noise, rate, _ = point
    return np.array([np.full(3, 12 * (speed + noise)), 10 * np.sin(2 * rate) * SESSIONS])


def animals_at(random, *points, bias=0):
    """The groups share the points."""
    means = np.array([true_means(points[group % len(points)]) for group in GROUPS]) + bias
    means += random.normal(size=means.shape) + 0.5 * random.normal(size=(len(means), 2, 1))
    return Sample(means, yardstick(means), np.arange(len(means)), GROUPS)


class StandIn:
    """Agents diverge at the highest rates."""

    def __init__(self):
        self.random = np.random.default_rng(0)

    def simulate(self, condition, requests, any_point=False):
        simulations = []
        for request in requests:
            means = animals_at(self.random, request.point).means[request.lives]
            diverged = np.full(len(means), request.point[2] > 0.75)
            means[diverged] = np.nan
            simulations.append(Simulated(request.point, request.lives, means, diverged))
        return simulations

    agents = simulate

    def check_not_stopped(self):
        pass


TRUTH = np.array([0.45, 0.55, 0.3, 0.5])


@pytest.fixture(scope="module")
def inference():
    settings = resolve({"task": "1pa", "agents": 4})
    condition = FitCondition("stand-in", settings, default_settings=settings, ranges=RANGES)
    animals = Animals.__new__(Animals)
    animals.everyone = animals_at(np.random.default_rng(1), TRUTH)
    animals.lives, animals.group_names = list(GROUPS), ["a", "b"]
    budget = Budget(300, 100, 1200, Effort(300, 12), 3, 24, checks=25)
    return Inference(condition, animals, StandIn(), budget, animals.everyone).explore(100)


def test_an_interval_holds_the_middle_90_percent_of_the_draws():
    posterior = SimpleNamespace(best=[0.4], draws=np.linspace(0.2, 0.6, 101)[:, None])
    assert interval_of(Range("actor_noise", 0, 10), posterior, 0) == pytest.approx((4, 2.2, 5.8))


def test_the_sampler_finds_a_ridge_and_its_evidence():
    def log_likelihood(points):
        x, y, z = points.T
        return stats.norm.logpdf(x + y, 1, 0.003) + stats.norm.logpdf(z, 0.3, 0.01)

    points, evidence = sample_posterior(
        log_likelihood, 3, Effort(600, 30), np.random.default_rng(0)
    )
    assert np.quantile(points[:, 0], [0.05, 0.5, 0.95]) == pytest.approx(
        [0.05, 0.5, 0.95], abs=0.05
    )
    assert points[:, :2].sum(axis=1).std() == pytest.approx(0.003, rel=0.12)
    assert (points[:, 2].mean(), points[:, 2].std()) == pytest.approx((0.3, 0.01), abs=0.0015)
    assert evidence == pytest.approx(0, abs=0.35)


def test_a_ridge_is_not_fixed_and_its_product_is(inference):
    posterior = inference.posterior([inference.sample], ())
    (product,) = combinations = fixed_combinations(RANGES, posterior)
    assert product.name == "speed × noise"
    # Sampling alone would give a factor of 1.2.
    assert product.low < 1 < product.high < 1.5 * product.low
    notes = [note_on(posterior, place, combinations) for place in range(4)]
    on_the_ridge = "not fixed by these data; speed × noise is fixed"
    assert notes == [on_the_ridge, on_the_ridge, "", "not fixed by these data"]
    two = [product, product._replace(name="speed / rate")]
    assert note_on(posterior, 0, two).endswith("speed × noise and speed / rate are fixed")
    assert width_of(posterior, 2) < 0.05
    at_the_edge = Posterior(np.linspace(0.9, 1, 50)[:, None], None, None)
    assert "reaches the high edge" in note_on(at_the_edge, 0, [])


def test_the_intervals_hold_the_truth_and_a_misfit_widens_them(inference):
    checks = calibration.check_calibration(inference)
    assert checks["data_set"].nunique() == 25
    assert 0.82 <= checks["covered"].mean() <= 0.98
    random = np.random.default_rng(0)
    biased = animals_at(random, TRUTH, bias=np.array([[1, -1, 0.5], [1.5, -1, 1]]))
    plain, misfit = (inference.posterior([each], ()) for each in (inference.sample, biased))
    assert np.median(plain.misfits) < 0.3 < 0.6 < np.median(misfit.misfits)
    assert width_of(misfit, 2) > 2 * width_of(plain, 2)


@pytest.mark.parametrize(("place", "listed"), [(0, {"speed", "noise"}), (2, {"rate"})])
def test_a_difference_lists_the_settings_that_could_explain_it(inference, place, listed):
    random = np.random.default_rng(0)
    sample = animals_at(random, TRUTH, TRUTH + 0.15 * np.eye(4)[place])
    groups = list(inference.animals.by_group(sample).values())
    assert p_of_no_difference(groups, random) < 0.01
    found = explanations(inference, groups, sample)
    assert {each.setting for each in found if each.is_listed} == listed
    assert found[0].values[1] / found[0].values[0] == pytest.approx(100**0.15, rel=0.25)


@pytest.mark.parametrize("sizes", [(17, 20), (4, 9, 6)])
def test_equal_groups_differ_in_one_data_set_of_twenty(sizes, monkeypatch):
    monkeypatch.setattr("torchtdhl.animals.fitting.groups._PERMUTATIONS", 199)
    random, labels, found = np.random.default_rng(0), np.repeat(range(len(sizes)), sizes), 0
    for _ in range(500):
        means = random.lognormal(size=(len(labels), 2, 3)) + random.normal(size=(len(labels), 1, 1))
        means[random.random(means.shape) < 0.1] = np.nan
        sample = Sample(means, yardstick(means), labels, labels)
        groups = [sample.of(labels == group) for group in range(len(sizes))]
        found += p_of_no_difference(groups, random) < LEVEL
    assert 10 <= found <= 38


@pytest.mark.parametrize(("offset", "least", "most"), [(0.5, 0, 0.08), (1.2, 0.8, 1)])
def test_models_tie_unless_one_is_closer(offset, least, most):
    """One model is 0.5 SD too low. The other is too high, by as much or by more."""
    random, ranked_apart = np.random.default_rng(0), []
    for _ in range(200):
        sample, truth = animals_at(random, TRUTH), true_means(TRUTH)
        halves = split_in_halves(sample, 10, random)
        distances = [
            [half.held_out.distance(truth + shift * 1.118) for half in halves]
            for shift in (-0.5, offset)
        ]
        first, second = ranks(np.array(distances))
        ranked_apart.append(first.rank != second.rank)
    print(f"Ranked apart: {np.mean(ranked_apart):.1%}")
    assert least <= np.mean(ranked_apart) <= most


def test_the_distance_between_halves_does_not_rest_on_one_split():
    sample = animals_at(np.random.default_rng(0), TRUTH)
    distances = [half_against_half(sample, np.random.default_rng(seed)) for seed in range(3)]
    assert distances == pytest.approx(3 * [2 / np.sqrt(24)], rel=0.15)
    assert np.ptp(distances) < 0.02


def test_the_least_p_of_small_groups():
    assert [least_p(sizes) for sizes in ([3, 3], [3, 4], [4, 4])] == [1 / 10, 1 / 35, 1 / 35]


def test_each_whole_number_of_a_range_is_as_likely_as_its_neighbours():
    shares, free = (np.arange(400) + 0.5) / 400, Range("n", 0, 3, is_whole=True)
    assert np.bincount([free.value_at(share) for share in shares]).tolist() == [100] * 4
    for free in (Range("n", 0, 3, is_whole=True), Range("n", 1, 6, is_whole=True)):
        moved = free.nearest_whole(np.linspace(0, 1, 50))
        assert list(map(free.value_at, moved)) == list(map(free.value_at, np.linspace(0, 1, 50)))
