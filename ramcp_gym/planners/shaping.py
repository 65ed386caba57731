"""Exponential reward shaping, a baseline that is averse to risk without playing a game.

Each reward r is replaced by its utility

    u(r) = (1 - exp(-gamma * r)) / gamma,

which is concave, and so weighs losses more than gains. Any planner can then maximise the expected sum of
utilities under the prior. Sharma, Harrison, Tsao and Pavone (2019), "Robust and Adaptive Planning under Model
Uncertainty", compare RAMCP with this kind of shaping.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Floats
from ramcp_gym.planners.ramcp import RAMCP
from ramcp_gym.policies.objective import Objective
from ramcp_gym.policies.plan import Plan, Planner, check_planner
from ramcp_gym.problem import TabularProblem
from ramcp_gym.problem.mixed.form import MixedObservabilityForm
from ramcp_gym.risk import Expectation, RiskMetric

# `exp` overflows a little above 709. This leaves room to add utilities up.
_LARGEST_EXPONENT = 600


@dataclass(frozen=True)
class ExponentialShaping:
    """A baseline that plans for the mean, with `(1 - exp(-gamma * r)) / gamma` in place of each reward `r`.

    A reward of zero stays zero, so ending an episode early earns nothing.

    Args:
        gamma: The aversion to risk, which must be positive. Near 0 the rewards are left almost as they are.
        planner: What solves the problem with the shaped rewards. The default is `RAMCP()`.

    Raises:
        ValueError: If `gamma` is not positive, or `planner` is not a planner.

    Example:
        >>> import ramcp_gym as rg
        >>> planner = rg.ExponentialShaping(gamma=2, planner=rg.Exact())
        >>> plan = planner.plan(rg.envs.patient_problem(), rg.CVaR(0.2))
        >>> round(plan.value, 2)
        -0.93
    """

    gamma: float = 1.0
    planner: Planner = field(default_factory=RAMCP)

    def __post_init__(self) -> None:
        checks.number_in(self.gamma, "gamma", 0, above=True)
        check_planner(self.planner)

    def plan(self, problem: TabularProblem, risk: RiskMetric, seed: int | None = None) -> Plan:
        """Find the policy with the best mean of the shaped rewards.

        Args:
            problem: The `Problem` to solve.
            risk: The risk metric, which only scores the plan and does not change its policy.
            seed: Is passed on to `planner`.

        Returns:
            The plan, whose values are in the real rewards.

        Raises:
            ValueError: If rewards are evidence; if the problem is the rest of an episode with hidden states,
                switching models or tables by step; or if `gamma` is so large that a shaped reward overflows.
        """
        Objective.of(problem, risk)  # This refuses bad input before the search.
        if problem.observe_rewards or isinstance(problem, MixedObservabilityForm):
            raise ValueError(
                "shaping rebuilds the tables, so it cannot take rewards as evidence; nor can it replan if "
                "there is a hidden state, switching or tables by step"
            )
        # The shaped tables are cached for all versions of the problem, so they may have another's settings.
        shaped = problem.remember(f"shaped by {self.gamma!r}", lambda: problem.map_rewards(self._utility))
        shaped = shaped.replace(horizon=problem.horizon, prior=problem.prior, start=problem.start)
        shaped_plan = self.planner.plan(shaped, Expectation(), seed)
        policy = shaped_plan.policy.under(problem)
        return Plan.of(policy, problem, risk, trace=shaped_plan.trace, stopped=shaped_plan.stopped)

    def _utility(self, rewards: Floats) -> Floats:
        """Return the shaped rewards, for an array of any shape."""
        if -self.gamma * rewards.min(initial=0) > _LARGEST_EXPONENT:
            raise ValueError(f"gamma {self.gamma:g} overflows on the reward {rewards.min():g}; lower it")
        return -np.expm1(-self.gamma * rewards) / self.gamma
