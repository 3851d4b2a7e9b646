"""The paper's DDPG."""
