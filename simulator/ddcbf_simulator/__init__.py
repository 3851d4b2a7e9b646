"""Channels, baselines and closed-loop runs. `__all__` is its public API; see docs/python.md."""

from typing import TYPE_CHECKING

from ddcbf_agent.support.lazy import exports

if TYPE_CHECKING:
    from ddcbf_simulator.game.environment import BeamformingEnv

__all__ = ["BeamformingEnv"]

__getattr__ = exports(__name__, {"game.environment": ["BeamformingEnv"]})
