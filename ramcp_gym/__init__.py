"""Deciding well with several plausible models and a prior that you do not trust.

State your models as a `Problem` (tables) or a `Simulator` (a step function). Pick a risk metric, such as
`CVaR`, to say how far you distrust the prior over them. A planner, such as `Auto`, then returns a `Plan` that
learns which model is true as it goes. `RAMCPAgent` plays in a Gymnasium environment, and `evaluate` scores
any agent when the models are not as likely as the prior said. `forecast` says what to expect under a plan,
and `compare` sets it beside other strategies.

Example:
    >>> import gymnasium as gym
    >>> import ramcp_gym as rg
    >>> problem = gym.make("NPullBandit-v0").unwrapped.problem
    >>> plan = rg.Exact().plan(problem, rg.Expectation())
    >>> round(plan.value, 3)
    0.7
"""

from ramcp_gym import toolkit
from ramcp_gym._version import __version__
from ramcp_gym.agents import (
    BAMCPAgent,
    OracleAgent,
    PassiveAgent,
    RAMCPAgent,
    RMCPAgent,
    ShapingAgent,
    ThompsonAgent,
)
from ramcp_gym.analysis.comparison import compare
from ramcp_gym.analysis.describe import describe
from ramcp_gym.analysis.first_actions import first_actions
from ramcp_gym.analysis.forecast import forecast
from ramcp_gym.analysis.frontier import frontier
from ramcp_gym.analysis.information import value_of_information
from ramcp_gym.analysis.policy_map import policy_map
from ramcp_gym.analysis.sweep import Sweep, sweep
from ramcp_gym.drawing.plots import plot_belief, plot_shift, plot_sweep
from ramcp_gym.envs import MultiModelEnv, Simulator
from ramcp_gym.evaluation import Report, evaluate
from ramcp_gym.io import (
    advise,
    from_dirichlet,
    from_function,
    from_gymnasium,
    from_matrices,
    from_transitions,
    load_plan,
    load_problem,
    save_plan,
    save_problem,
)
from ramcp_gym.page import write_report
from ramcp_gym.paper import reproduce
from ramcp_gym.planners import (
    BAMCP,
    RAMCP,
    RMCP,
    Anytime,
    Auto,
    Exact,
    ExponentialShaping,
    Lookahead,
    ParticleSearch,
    Plan,
    Planner,
)
from ramcp_gym.problem import Problem
from ramcp_gym.risk import (
    CVaR,
    Envelope,
    Expectation,
    KLBall,
    MeanSemideviation,
    Polytope,
    Regret,
    RiskMetric,
    Spectral,
    TVBall,
    WorstCase,
)
from ramcp_gym.risk.shift import shift_curve

__all__ = [
    "BAMCP",
    "RAMCP",
    "RMCP",
    "Anytime",
    "Auto",
    "BAMCPAgent",
    "CVaR",
    "Envelope",
    "Exact",
    "Expectation",
    "ExponentialShaping",
    "KLBall",
    "Lookahead",
    "MeanSemideviation",
    "MultiModelEnv",
    "OracleAgent",
    "ParticleSearch",
    "PassiveAgent",
    "Plan",
    "Planner",
    "Polytope",
    "Problem",
    "RAMCPAgent",
    "RMCPAgent",
    "Regret",
    "Report",
    "RiskMetric",
    "ShapingAgent",
    "Simulator",
    "Spectral",
    "Sweep",
    "TVBall",
    "ThompsonAgent",
    "WorstCase",
    "__version__",
    "advise",
    "compare",
    "describe",
    "evaluate",
    "first_actions",
    "forecast",
    "from_dirichlet",
    "from_function",
    "from_gymnasium",
    "from_matrices",
    "from_transitions",
    "frontier",
    "load_plan",
    "load_problem",
    "plot_belief",
    "plot_shift",
    "plot_sweep",
    "policy_map",
    "reproduce",
    "save_plan",
    "save_problem",
    "shift_curve",
    "sweep",
    "toolkit",
    "value_of_information",
    "write_report",
]
