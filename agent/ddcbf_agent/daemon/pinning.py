"""Gives the serving thread a core of its own."""

from ddcbf_agent.support import system
from ddcbf_agent.support.errors import require


class Pinning:
    """With no `cpu`, it does nothing."""

    def __init__(self, cpu: int | None) -> None:
        self._cpu = cpu
        if cpu is not None:
            require(system.can_pin(), "--cpu works on Linux only; leave it out")
            self._allowed = system.cores()
            require(cpu in self._allowed, f"CPU {cpu} is not available; use one of {self._allowed}")

    def pin_this_thread(self) -> None:
        if self._cpu is not None:
            system.pin_this_thread([self._cpu])

    def free_this_thread(self) -> None:
        """A new thread starts on the core of the one that made it."""
        if self._cpu is not None:
            system.pin_this_thread(self._allowed)
