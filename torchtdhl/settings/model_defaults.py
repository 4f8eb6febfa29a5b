"""The defaults that a built-in model's settings share with its modules in `circuit/`.

Those that all models share are in `schema.py`.
"""

from torchtdhl.settings.values import Association


class OneShotDefaults:
    dt = 0.02
    membrane_time_constant = 0.1
    association: Association = "hebbian"
    coordinate_rate = 0.01
    goal_rate = 0.0075
    goal_noise = 0.05
    forgetting = 5e-5
    navigation_gain = 30.0


class SequentialDefaults:
    acetylcholine_rate = 0.3
    dopamine_rate = 1.0
    weight_limit = 0.1
    trace_time_constant = 2.0
