"""The simulated host that the agent's own tests use."""

from unit.agent.conftest import make_host, served

__all__ = ["make_host", "served"]
