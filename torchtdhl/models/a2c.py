"""The paper's deep-RL baseline. Its network and its engine are in `engines/a2c/`."""

from typing import Any, NoReturn

from torchtdhl.errors import InputError
from torchtdhl.models.model import Model
from torchtdhl.settings.anatomy import Anatomy
from torchtdhl.settings.description import setting
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.values import NonNegative, Positive, Share


class A2C(Model):
    activation = "phi_a"

    discount: Share = setting(0.99, "γ per step", usually="0.98 from 16 goals on, else 0.99")
    entropy_bonus: NonNegative = setting(0.001, "weight of the policy's entropy")
    a2c_speed: Positive = setting(0.7, "top speed (m/s)")
    a2c_smoothing: Share = setting(0.25, "share of a move taken from the new direction")
    rmsprop_decay: Share = setting(0.9, "decay of RMSprop's mean square")
    rmsprop_epsilon: Positive = setting(1e-7, "ε of RMSprop")

    def anatomy(self) -> Anatomy:
        return Anatomy(learns_by_gradient=True)

    def defaults(self, settings: Settings) -> dict[str, Any]:
        goals = max(len(stage.cues) for stage in settings.stages)
        return super().defaults(settings) | {
            "learning_rate": 3.5e-5 if settings.many_goals else 7e-4,
            "discount": 0.98 if goals >= 16 else 0.99,
        }

    def build(self, context: Any, **modules: Any) -> NoReturn:
        raise InputError("model = 'a2c' has no circuit modules to look inside; see run.weights().")

    def stored_shapes(self, settings: Settings) -> dict[str, tuple[int, ...]]:
        weights = super().stored_shapes(settings)
        weights["hidden.weight"] = (settings.inputs, settings.features)
        return weights | {f"{name}.mean_square": shape for name, shape in weights.items()}
