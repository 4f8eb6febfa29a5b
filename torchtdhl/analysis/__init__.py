"""Numbers from a stored run. The agent is the unit of every mean, error and test."""

from torchtdhl.analysis.activity import record_probe
from torchtdhl.analysis.differences import group_difference
from torchtdhl.analysis.hidden_layer import dimensionality, rate_maps
from torchtdhl.analysis.learning import (
    choice_curve,
    latency_curve,
    probe_scores,
    probe_summary,
    trial_curve,
)
from torchtdhl.analysis.maps import spatial_maps
from torchtdhl.analysis.navigation import coordinate_maps, recalled_goals
from torchtdhl.analysis.significance import t_test_against_chance, t_test_between

__all__ = [
    "choice_curve",
    "coordinate_maps",
    "dimensionality",
    "group_difference",
    "latency_curve",
    "probe_scores",
    "probe_summary",
    "rate_maps",
    "recalled_goals",
    "record_probe",
    "spatial_maps",
    "t_test_against_chance",
    "t_test_between",
    "trial_curve",
]
