"""Bring a stored agent back as modules."""

from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.custom import Parts, check_same_parts
from torchtdhl.errors import InputError
from torchtdhl.storage.agent_files import AgentFiles
from torchtdhl.storage.config import read_config
from torchtdhl.storage.run import Run, check_agent


def rebuild_agent(run: Run, agent: int, parts: Parts) -> Agent:
    """A naive agent with the run's fixed weights, proven by their checksum."""
    check_agent(run, agent)
    if run.settings.model == "a2c":
        raise InputError("model = 'a2c' has no circuit modules to look inside; see run.weights().")
    check_same_parts(read_config(run.path)[1].get("modules", {}), parts, run.path)
    module = Agent(run.settings, [agent], parts)
    AgentFiles(run.path, run.settings).progress(agent).confirm_checksum(module.checksums()[0])
    return module
