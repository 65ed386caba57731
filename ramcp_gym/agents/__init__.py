"""Agents: `reset()` once an episode, then `act(obs)` at each step."""

from ramcp_gym.agents.baselines import BAMCPAgent, OracleAgent, RMCPAgent, ShapingAgent, ThompsonAgent
from ramcp_gym.agents.ramcp import RAMCPAgent
from ramcp_gym.agents.tracking import TrackingAgent

__all__ = [
    "BAMCPAgent",
    "OracleAgent",
    "RAMCPAgent",
    "RMCPAgent",
    "ShapingAgent",
    "ThompsonAgent",
    "TrackingAgent",
]
