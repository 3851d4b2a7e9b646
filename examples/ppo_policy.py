"""Reinforcement learning of your own: Stable-Baselines3's PPO plays the paper's game.

pip install stable-baselines3 supersuit
python ppo_policy.py cells.h5 ppo.onnx 20000
"""

import sys

import supersuit
from stable_baselines3 import PPO
from torch import nn

from ddcbf_simulator import BeamformingEnv


def main(dataset, out, steps="20000"):
    env = BeamformingEnv(dataset)
    # Each station becomes one copy of an ordinary environment, so all share one policy.
    stations = supersuit.pettingzoo_env_to_vec_env_v1(env)
    stations = supersuit.concat_vec_envs_v1(stations, 2, base_class="stable_baselines3")
    learner = PPO("MlpPolicy", stations, n_steps=64, gamma=0.3, policy_kwargs={"log_std_init": -2})
    # An action of one half is near max-SLNR, which is a better start than no power at all.
    nn.init.constant_(learner.policy.action_net.bias, 0.5)
    learner.learn(int(steps))
    # What is served is the mean of the policy's actions, without its exploration.
    mean = nn.Sequential(learner.policy.mlp_extractor.policy_net, learner.policy.action_net)
    env.export(mean, out)
    print(f"wrote {out}")


if __name__ == "__main__":
    main(*sys.argv[1:])
