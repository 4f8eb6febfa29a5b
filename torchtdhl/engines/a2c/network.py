"""The A2C network and its loss."""

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor, nn

from torchtdhl.circuit.activation import Activation
from torchtdhl.circuit.hidden import draw_input_weights
from torchtdhl.population import Population
from torchtdhl.settings.schema import Settings


class _Matrix(nn.Module):
    def __init__(self, weight: Tensor) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight)


class Network(nn.Module):
    """One trained hidden layer, with policy and value heads that start at zero. No biases."""

    def __init__(self, settings: Settings, agent: int) -> None:
        super().__init__()
        self.entropy_bonus = settings.model_settings["entropy_bonus"]
        self.activation = Activation(settings.activation, settings.threshold, settings.leak)
        shape = (settings.inputs, settings.hidden_units)
        kind = (settings.excitatory_inputs, settings.standardise_weights)
        self.hidden = _Matrix(
            draw_input_weights(Population(settings.seed, (agent,)), *shape, *kind)[0]
        )
        self.actor = _Matrix(torch.zeros(settings.hidden_units, settings.actor_units))
        self.critic = _Matrix(torch.zeros(settings.hidden_units))

    def forward(self, inputs: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
        """The policy's logits and the value. `units` lists the hidden units that can fire."""
        hidden = self.activation(inputs @ self.hidden.weight.index_select(1, units))
        heads = torch.cat([self.actor.weight, self.critic.weight[:, None]], dim=1)
        outputs = hidden @ heads.index_select(0, units)
        return outputs[:, :-1], outputs[:, -1]

    def summed_loss(
        self, inputs: Tensor, actions: Tensor, returns: Tensor, units: Tensor
    ) -> Tensor:
        """Σ 0.5·A² − log π·A − β·entropy over steps, with A held constant in the policy term."""
        logits, value = self(inputs, units)
        log_policy, advantage = logits.log_softmax(dim=1), returns - value
        chosen = log_policy.gather(1, actions[:, None])[:, 0]
        entropy = -(log_policy.exp() * log_policy).sum(dim=1)
        bonus = self.entropy_bonus * entropy
        return (0.5 * advantage.square() - chosen * advantage.detach() - bonus).sum()


def discounted_returns(rewards: np.ndarray, discount: float) -> Tensor:
    returns = lfilter([1.0], [1.0, -discount], rewards[::-1])[::-1]
    # Far from the reward a return underflows, and denormals are slow.
    return torch.from_numpy(np.where(np.abs(returns) < 1e-20, 0, returns).astype(np.float32))
