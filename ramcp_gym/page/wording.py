"""Putting numbers and risk metrics into the words of a reader who does not code."""

import math

from ramcp_gym._utils import formatting
from ramcp_gym._utils.arrays import Floats
from ramcp_gym.risk import CVaR, KLBall, Regret, RiskMetric, TVBall, WorstCase
from ramcp_gym.risk.shift import radius_in_words


class Wording:
    """How one page words its numbers. A problem that was given in costs is reported in costs.

    Attributes:
        in_costs: Whether returns are shown negated, as costs.
        noise: A difference of this size or less counts as nothing.
        total: The page's word for the sum of an episode's rewards.
    """

    def __init__(self, in_costs: bool, noise: float) -> None:
        self.in_costs = in_costs
        self.noise = noise
        self.total = "cost" if in_costs else "return"

    def amount(self, value: float, margin: float = 0.0) -> str:
        """Return a difference to four figures, with its margin if it is an estimate. Its sign is kept."""
        if abs(value) <= self.noise and not margin:
            return "0"
        return self.outcome(value, margin)

    def level(self, value: float, margin: float = 0.0) -> str:
        """Return a return or a score like an `amount`, but as a cost if the problem is in costs."""
        return self.amount(-value if self.in_costs else value, margin)

    def outcome(self, value: float, margin: float = 0.0) -> str:
        """Return a number that is not in the units of the reward, to four figures."""
        if math.isnan(value):
            return "unknown"
        style = formatting.number_format(max(abs(value), margin))
        return formatting.estimate(value, margin, style).replace("+/-", "±")

    def amount_range(self, low: float, high: float) -> str:
        """Return a range of differences, or one number if its ends look alike."""
        return _as_range(self.amount(low), self.amount(high))

    def level_range(self, low: float, high: float) -> str:
        """Return a range of returns, or one number if its ends look alike."""
        return _as_range(self.level(low), self.level(high))

    def objective(self, risk: RiskMetric, prior: Floats) -> str:
        """Return a phrase for what a risk metric judges a plan by."""
        average = f"the average {self.total}"
        if isinstance(risk, Regret):
            inner = self.objective(risk.metric, prior)
            return f"{inner}, counting only the difference from what knowing the model allows"
        if risk.is_neutral():
            return f"{average} over the models"
        if isinstance(risk, WorstCase):
            return f"the {self.total} under the worst model"
        if isinstance(risk, CVaR):
            return f"{average} over the worst models, which together have {100 * risk.alpha:g}% of the prior"
        if isinstance(risk, TVBall):
            return f"{average} if {100 * risk.radius:g}% of the prior is misplaced in the worst way"
        if isinstance(risk, KLBall):
            example = radius_in_words(risk.radius, "kl", min(float(prior.max()), 1.0))
            limit = f"a KL radius of {risk.radius:g}, at which {example}"
            return f"{average} if the prior is wrong in the worst way, up to a limit ({limit})"
        return f"the {self.total} as judged by {risk!r}"


def _as_range(first: str, second: str) -> str:
    return first if first == second else f"{first} to {second}"
