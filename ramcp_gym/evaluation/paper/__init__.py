"""The paper's experiments."""

from ramcp_gym.evaluation.paper.experiments import reproduce

__all__ = ["reproduce"]
