import pytest

import torchtdhl
from torchtdhl.settings.task import TASK_FILES


@pytest.mark.parametrize("task", TASK_FILES)
def test_gymnasium_accepts_the_environments(task):
    import gymnasium
    from gymnasium.utils.env_checker import check_env

    environment = gymnasium.make(f"torchtdhl.gym:torchtdhl/{task}-v0")
    check_env(environment.unwrapped)
    assert environment.observation_space.shape == (67,)


def test_walking_to_the_goal_earns_the_reward():
    import gymnasium

    environment = gymnasium.make("torchtdhl.gym:torchtdhl/6pa-v0", reward=4, max_time=10)
    (_, info), earned, ended = environment.reset(seed=0, options={"cue": 2}), 0, [False]
    while not any(ended):
        _, reward, *ended, info = environment.step(((0.6, 0.4) - info["position"]) * 10)
        earned += reward
    assert ended == [True, False]
    assert earned == pytest.approx(4, rel=2e-4)


def test_with_a_body_an_action_only_steers_and_each_episode_starts_at_rest():
    import gymnasium

    for options in ({"cruise_speed": 0.3, "speed_time": 0.2}, {"body": torchtdhl.Body(0.3, 0.2)}):
        arena = {"starts": [[0, 0]], "size": 4}
        environment = gymnasium.make("torchtdhl.gym:torchtdhl/1pa-v0", arena=arena, **options)
        for _ in range(2):
            environment.reset(seed=0)
            east = [environment.step([push, 0])[-1]["position"][0] for push in (0.01, 1, 0)]
            assert east == pytest.approx([0.015, 0.0375, 0.06375])


def test_frames_show_the_path_and_actions_reach_max_speed():
    import gymnasium

    options = {"render_mode": "rgb_array", "max_speed": 2.5, "arena": {"starts": [[0, 0]]}}
    environment = gymnasium.make("torchtdhl.gym:torchtdhl/1pa-v0", **options)
    environment.reset(seed=0)
    before = environment.render()
    assert environment.step([3, 4])[-1]["position"] == pytest.approx([0.15, 0.2])
    rows, columns = (environment.render() != before).any(axis=2).nonzero()
    assert (before.shape, before.dtype) == ((320, 320, 3), "uint8")
    assert rows.mean() < 160 < columns.mean()
