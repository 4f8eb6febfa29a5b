"""What a user's modules compute when a plain loop calls them, with no engine around them."""

import numpy as np
import torch

from torchtdhl.engines.noise import numpy_noise
from torchtdhl.engines.records import POSITION, REWARD
from torchtdhl.models.build import build_agent
from torchtdhl.population import buffers_by_role


@torch.no_grad()
def weights_from_plain_loop(settings, parts, finished_trials):
    """Agent 0's plastic buffers after it is led along these trials. Every tensor is a new one."""
    agent = build_agent(settings, [0], parts)
    for _, trial, steps in finished_trials:
        noise = np.zeros((len(steps) + 1, sum(agent.noise_sizes)), dtype=np.float32)
        numpy_noise(settings.seed)(0, trial)(noise)
        before = {name: kept.clone() for name, kept in buffers_by_role(agent, "plastic").items()}
        agent.reset()
        position, reward, pre = trial.start, 0.0, torch.zeros(1, settings.hidden_units)
        for step, draws in zip(steps, noise[1:], strict=True):
            draws = agent.split_noise(torch.from_numpy(draws)[None])
            inputs = agent.senses(torch.tensor([position]), None, torch.tensor([trial.cue]))
            features = agent.hidden.activation(inputs @ agent.hidden.weight[0])
            td_error = agent.td_error(
                agent.critic(features, draws["critic"]), torch.tensor([reward])
            )
            if not trial.probe:
                post = agent.actor.rates.clone()
                agent.critic_rule(agent.critic.weight, pre.clone(), td_error.clone())
                agent.actor_rule(agent.actor.weight, pre.clone(), post, td_error.clone())
            agent.actor(features, draws["actor"])
            position, reward, pre = step[POSITION].tolist(), float(step[REWARD]), features.clone()
            if trial.probe:
                for name, values in before.items():
                    agent.get_buffer(name).copy_(values)
    return {name: values[0].numpy() for name, values in buffers_by_role(agent, "plastic").items()}


@torch.no_grad()
def plain_loop_over_the_step(settings, parts, finished_trials):
    """Agent 0's moves and plastic buffers, when its whole step is called along these trials."""
    agent, moves = build_agent(settings, [0], parts), []
    for _, trial, steps in finished_trials:
        noise = np.zeros((len(steps) + 1, sum(agent.noise_sizes)), dtype=np.float32)
        numpy_noise(settings.seed)(0, trial)(noise)
        before = {name: kept.clone() for name, kept in buffers_by_role(agent, "plastic").items()}
        agent.reset()
        position, reward = trial.start, 0.0
        for step, draws in zip(steps, noise[1:], strict=True):
            given = (torch.tensor([position]), torch.tensor([trial.cue]), torch.tensor([reward]))
            response = agent(*given, not trial.probe, None, torch.from_numpy(draws)[None])
            moves.append(response.displacement[0].numpy())
            position, reward = step[POSITION].tolist(), float(step[REWARD])
            for name, values in before.items() if trial.probe else ():
                agent.get_buffer(name).copy_(values)
    plastic = buffers_by_role(agent, "plastic")
    return np.array(moves), {name: values[0].numpy() for name, values in plastic.items()}
