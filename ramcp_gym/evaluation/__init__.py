"""How well agents and plans do, under the prior and under shift."""

from ramcp_gym.evaluation.describe import describe
from ramcp_gym.evaluation.episodes import evaluate
from ramcp_gym.evaluation.paper import reproduce
from ramcp_gym.evaluation.plots import plot_belief, plot_shift, plot_sweep
from ramcp_gym.evaluation.report import Report
from ramcp_gym.evaluation.shift import shift_curve
from ramcp_gym.evaluation.sweep import Sweep, sweep

__all__ = [
    "Report",
    "Sweep",
    "describe",
    "evaluate",
    "plot_belief",
    "plot_shift",
    "plot_sweep",
    "reproduce",
    "shift_curve",
    "sweep",
]
