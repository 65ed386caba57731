from ramcp_gym.planners.exact.planner import Exact

__all__ = ["Exact"]
