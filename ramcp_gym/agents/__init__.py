"""Agents: `reset()` once an episode, then `act(obs)` at each step."""

from ramcp_gym.agents.baselines import (
    BAMCPAgent,
    OracleAgent,
    PassiveAgent,
    RMCPAgent,
    ShapingAgent,
    ThompsonAgent,
)
from ramcp_gym.agents.ramcp import RAMCPAgent
from ramcp_gym.agents.tracking import TrackingAgent

__all__ = [
    "BAMCPAgent",
    "OracleAgent",
    "PassiveAgent",
    "RAMCPAgent",
    "RMCPAgent",
    "ShapingAgent",
    "ThompsonAgent",
    "TrackingAgent",
]
