"""Channels, baselines and closed-loop runs. `__all__` is its public API; see docs/python.md."""

from typing import TYPE_CHECKING

from ddcbf_agent.support.lazy import exports

if TYPE_CHECKING:
    from ddcbf_simulator.game.environment import BeamformingEnv
    from ddcbf_simulator.sionna_precoder import AgentPrecodedChannel

__all__ = ["AgentPrecodedChannel", "BeamformingEnv"]

__getattr__ = exports(
    __name__,
    {"game.environment": ["BeamformingEnv"], "sionna_precoder": ["AgentPrecodedChannel"]},
)
