"""Every claim, and every figure with its title."""

from torchtdhl.paper import (
    claims_one_goal,
    claims_six_pairs,
    claims_sixteen_pairs,
    figures_many_goals,
    figures_one_goal,
)

CLAIMS = [*claims_one_goal.CLAIMS, *claims_six_pairs.CLAIMS, *claims_sixteen_pairs.CLAIMS]
FIGURES = {
    "1": ("Figure 1: one goal", figures_one_goal.figure_1),
    "2": ("Figure 2: a displaced goal", figures_one_goal.figure_2),
    "s1": ("Supplementary Figure 1: maps while relearning", figures_one_goal.supplementary_1),
    "3": ("Figure 3: six pairs", figures_many_goals.figure_3),
    "4": ("Figure 4: maps for six pairs", figures_many_goals.figure_4),
    "robustness": ("The linear models under other settings", figures_many_goals.robustness),
    "5": ("Figure 5: sixteen pairs", figures_many_goals.figure_5),
    "6b": ("Figure 6B: the bump and a distractor", figures_many_goals.figure_6b),
    "6": ("Figure 6C and D: transient cues", figures_many_goals.figure_6),
    "s2": ("Supplementary Figure 2: maps of the reservoir", figures_many_goals.supplementary_2),
    "a2c": ("The A2C baseline", figures_many_goals.a2c),
}
