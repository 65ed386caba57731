from ramcp_gym.planners.ramcp.planner import RAMCP

__all__ = ["RAMCP"]
