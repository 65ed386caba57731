from ramcp_gym.planners.anytime.planner import Anytime

__all__ = ["Anytime"]
