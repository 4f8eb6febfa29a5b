"""A fingerprint of the weights that are rebuilt from the seed instead of stored."""

import hashlib

import torch
from torch import Tensor, nn

from torchtdhl.circuit.agent import Agent
from torchtdhl.population import buffers_by_role


def agent_checksums(agent: Agent) -> list[str]:
    modules = (agent.hidden, agent.actor_rule, agent.critic_rule)
    return fixed_weight_checksums(len(agent.started), *modules)


def fixed_weight_checksums(agents: int, *modules: nn.Module) -> list[str]:
    """SHA-256, for each agent, of its fixed buffers and of all that the modules share."""
    shared = hashlib.sha256()
    own: list[Tensor] = []
    for module in modules:
        per_agent = buffers_by_role(module, "fixed", "plastic", "state", "condition")
        own += buffers_by_role(module, "fixed").values()
        for name, values in module.state_dict().items():
            if name not in per_agent:
                shared.update(_raw(values))
    checksums = []
    for slot in range(agents):
        digest = shared.copy()
        for values in own:
            digest.update(_raw(values[slot]))
        checksums.append(digest.hexdigest())
    return checksums


def _raw(values: Tensor) -> memoryview:
    return values.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data
