"""The brain, as PyTorch modules. Each holds a whole population, and none uses autograd."""

from torchtdhl.circuit.actor import Actor
from torchtdhl.circuit.agent import Agent, Response
from torchtdhl.circuit.bump import BumpAttractor
from torchtdhl.circuit.coordinates import Coordinates
from torchtdhl.circuit.critic import Critic
from torchtdhl.circuit.cue_cells import CueCells
from torchtdhl.circuit.goal_memory import GoalMemory
from torchtdhl.circuit.hidden import FeedforwardLayer
from torchtdhl.circuit.navigate import Navigate
from torchtdhl.circuit.place_cells import PlaceCells
from torchtdhl.circuit.reservoir import Reservoir
from torchtdhl.circuit.reward_onset import RewardOnset
from torchtdhl.circuit.rules import ThreeFactorRule, TwoFactorRule
from torchtdhl.circuit.sequential_rule import SequentialRule
from torchtdhl.circuit.td_error import TDError

__all__ = [
    "Actor",
    "Agent",
    "BumpAttractor",
    "Coordinates",
    "Critic",
    "CueCells",
    "FeedforwardLayer",
    "GoalMemory",
    "Navigate",
    "PlaceCells",
    "Reservoir",
    "Response",
    "RewardOnset",
    "SequentialRule",
    "TDError",
    "ThreeFactorRule",
    "TwoFactorRule",
]
