"""Bring a stored agent back as modules."""

from pathlib import Path

from torchtdhl._base.torch_state import standard_tensors
from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.membrane import noise_source
from torchtdhl.engines.records import Weights
from torchtdhl.models.build import build_agent
from torchtdhl.models.model import Parts
from torchtdhl.models.stages import enter_stage, load_weights
from torchtdhl.settings.parts import usual_name
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage
from torchtdhl.storage.agent_files import AgentFiles
from torchtdhl.storage.config import read_config
from torchtdhl.usercode.check import Stored, check_users_code
from torchtdhl.usercode.checksum import FixedWeights


def check_code_of(folder: Path, settings: Settings, parts: Parts) -> Parts:
    """The code that is given for an analysis, under its usual names."""
    parts = {usual_name(name): part for name, part in parts.items()}
    check_users_code(settings, parts, Stored(folder, read_config(folder)[1]), trains=False)
    return parts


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
    module = build_agent(settings, [agent], check_code_of(folder, settings, parts))
    AgentFiles(folder, settings).progress(agent).confirm_fixed_weights(FixedWeights.of(module), 0)
    for stream, membrane in module.noise_streams.items():
        if membrane is not None:
            membrane.generator = noise_source(settings.seed, None, stream.replace("_", " "), agent)
    if stage is not None:
        enter_stage(module, 0, settings, agent, stage)
    if weights is not None:
        load_weights(module, 0, weights)
    return module
