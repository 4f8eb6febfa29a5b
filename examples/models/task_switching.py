"""Each cue is shown as two things at once: one of two contexts, and one of two stimuli."""

import torch

import torchtdhl

# A row for each cue. The cells are context A, context B, stimulus X and stimulus Y.
PATTERNS = [
    [0, 0, 0, 0],  # Cue 0 means that nothing is shown.
    [1, 0, 1, 0],
    [1, 0, 0, 1],
    [0, 1, 1, 0],
    [0, 1, 0, 1],
]


class ContextAndStimulus(torch.nn.Module):
    def __init__(self, gain):
        super().__init__()
        self.register_buffer("rates", gain * torch.tensor(PATTERNS))

    def forward(self, cue):
        return self.rates[cue]


class TaskSwitching(torchtdhl.Model):
    """It has no hidden layer, like `classic`, unless a run gives `hidden_units`."""

    hidden_units = None
    learning_rate = 1e-3

    def check(self, settings):
        for stage in settings.stages:
            if any(goal.cue >= len(PATTERNS) for goal in stage.goals):
                raise torchtdhl.InputError("TaskSwitching has only the cues 1 to 4.")

    def build(self, context):
        return super().build(context, cue_cells=ContextAndStimulus(context.settings.cue_gain))
