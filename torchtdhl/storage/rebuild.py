"""Bring a stored agent back as modules."""

from pathlib import Path

from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.assembly import build_agent
from torchtdhl.circuit.checksum import FixedWeights
from torchtdhl.circuit.custom import Parts
from torchtdhl.circuit.identity import check_same_parts
from torchtdhl.circuit.stages import enter_stage, load_weights
from torchtdhl.errors import InputError
from torchtdhl.records import Weights
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage
from torchtdhl.storage.agent_files import AgentFiles
from torchtdhl.storage.config import read_config
from torchtdhl.torch_state import standard_tensors


@standard_tensors()
def rebuild_agent(
    folder: Path,
    settings: Settings,
    agent: int,
    parts: Parts,
    stage: Stage | None = None,
    weights: Weights | None = None,
) -> Agent:
    """The fixed weights are proven by their checksum. Without `weights`, the agent is naive."""
    if settings.model == "a2c":
        raise InputError("model = 'a2c' has no circuit modules to look inside; see run.weights().")
    check_same_parts(read_config(folder)[1], parts, folder)
    module = build_agent(settings, [agent], parts)
    AgentFiles(folder, settings).progress(agent).confirm_fixed_weights(FixedWeights.of(module), 0)
    if stage is not None:
        enter_stage(module, 0, settings, agent, stage)
    if weights is not None:
        load_weights(module, 0, weights)
    return module
