"""An agent's place in its protocol."""

from collections.abc import Callable
from dataclasses import dataclass

from torchtdhl.circuit.agent import Agent
from torchtdhl.engines.records import AgentRecord
from torchtdhl.models.stages import enter_stage, load_weights, remap_learned_fields
from torchtdhl.settings.schema import Settings
from torchtdhl.world.protocol import Schedule, Trial

# Asked between blocks of steps. Once it is true an engine returns, and drops unfinished trials.
StopTest = Callable[[], bool]


def never() -> bool:
    return False


@dataclass
class Learner:
    record: AgentRecord
    schedule: Schedule | list[Trial]
    entered_stage: str | None = None

    @property
    def finished(self) -> bool:
        return self.record.diverged or len(self.record.rows) == len(self.schedule)

    @property
    def trial(self) -> Trial:
        """The first trial that is not finished."""
        return self.schedule[len(self.record.rows)]

    def enter_stage(self, settings: Settings, agent: Agent, slot: int) -> bool:
        """Give the slot the weights and lesions of the next trial's stage, if that is new."""
        stage = self.trial.stage
        if stage.name == self.entered_stage:
            return False
        self.entered_stage = stage.name
        enter_stage(agent, slot, settings, self.record.agent, stage)
        if (weights := self.record.starting_weights(stage)) is not None:
            load_weights(agent, slot, weights)
        if stage.name not in self.record.weights:
            remap_learned_fields(agent, slot, settings, self.record.agent, stage)
        return True
