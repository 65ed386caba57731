"""What a planner returns, and what it takes to be a planner."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self, cast

import numpy as np
from numpy.typing import NDArray

from ramcp_gym._utils.arrays import Floats, frozen
from ramcp_gym._utils.tolerances import AGREEMENT
from ramcp_gym.belief import State
from ramcp_gym.policies.known_model import known_model_returns
from ramcp_gym.policies.objective import Objective
from ramcp_gym.policies.policy import Policy
from ramcp_gym.problem import TabularProblem
from ramcp_gym.risk.metric import RiskMetric

# A search's progress: columns of equal length, by name.
Trace = Mapping[str, NDArray[Any]]

# A 95% interval reaches this many standard errors to each side.
Z_95 = 1.96


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What a planner returns: a complete policy, its value, and a bound on how much better one could do.

    The policy may depend on all that has happened in the episode, and may be randomised. Ask it for an action
    with `action_probabilities`, or give it to `RAMCPAgent.from_plan`. A planner of your own makes a plan with
    `Plan.of`.

    Attributes:
        problem: The problem that was solved.
        model_values: The policy's expected return on each model. They are exact unless `is_estimate`.
        value: The risk metric of those.
        upper_bound: A proven bound: no policy's value is higher. It is infinite on a simulator.
        adversarial_belief: The adversary's belief over the models. It is the one that the planner's search
            came to, or else the worst one for this policy.
        trace: The search's progress, as a mapping from names to columns of equal length.
        risk_name: The risk metric, as text.
        stopped: Why the search ended: "converged", "iterations", "time", "memory" or "interrupt".
        policy: The `Policy` itself.
        past: If an agent made the plan in mid-episode, the history up to then.
        standard_errors: Those of `model_values`, which are 0 unless they come from sampled episodes.
        planner_name: The planner that made the policy, if `Auto` chose it.
        steps_valued: If the values are not for the whole episode, how many steps they cover.
        unseen: For sampled values, two bounds on how much events that no episode met could lower each
            model's value, `[2, model]`. They are part of `standard_errors`.

    Example:
        >>> import gymnasium as gym
        >>> import ramcp_gym as rg
        >>> bandit = gym.make("NPullBandit-v0").unwrapped.problem
        >>> plan = rg.Exact().plan(bandit, rg.Expectation())
        >>> plan
        Plan(Expectation(): value=0.7, upper_bound=0.7)
        >>> plan.model_values.round(2).tolist()
        [1.1, 0.1]
    """

    problem: Any
    model_values: Floats
    value: float
    upper_bound: float
    adversarial_belief: Floats
    trace: Trace
    risk_name: str
    stopped: str
    policy: Policy
    past: tuple[State, ...] = field(default=())
    standard_errors: Floats = field(default_factory=lambda: np.empty(0))
    planner_name: str = ""
    steps_valued: int | None = None
    unseen: Floats | None = None

    def __post_init__(self) -> None:
        if not len(self.standard_errors):
            object.__setattr__(self, "standard_errors", frozen(np.zeros(len(self.model_values))))

    @classmethod
    def of(
        cls,
        policy: Policy,
        problem: TabularProblem,
        risk: RiskMetric,
        *,
        model_values: Floats | None = None,
        standard_errors: Floats | None = None,
        unseen: Floats | None = None,
        upper_bound: float = np.inf,
        adversarial_belief: Floats | None = None,
        trace: Trace | None = None,
        stopped: str = "converged",
    ) -> Self:
        """Return the plan of a policy. Whatever its planner does not know better is worked out here.

        Args:
            policy: The policy.
            problem: The problem that it is for, which has tables.
            risk: The risk metric.
            model_values: The policy's value on each model. By default the policy is evaluated.
            standard_errors: Those of the given `model_values`, if they are estimates.
            unseen: The bounds on missed losses that go with those.
            upper_bound: A proven bound on the optimum. The risk of each model's own optimum is one too, and
                the lower of the two is kept.
            adversarial_belief: The adversary's belief. By default it is the worst one for this policy.
            trace: The search's progress.
            stopped: Why the search ended.

        Raises:
            ValueError: If the problem has no tables, or `risk` is no risk metric.
        """
        objective = Objective.of(problem, risk)
        form = problem.seen
        if model_values is None:
            model_values, standard_errors = policy.evaluate(form.start)
        elif standard_errors is None:
            standard_errors = np.zeros(form.n_models)
        if adversarial_belief is None:
            adversarial_belief = objective.worst_belief(model_values)

        # No policy beats each model's own optimum, and a risk metric is monotone.
        upper_bound = min(upper_bound, objective.value(known_model_returns(form)))
        model_values, value = _lowered_to_bound(objective, model_values, standard_errors, upper_bound)
        # Rounding may put the value just over a tight bound. More is a fault, and must show.
        if value - AGREEMENT * np.abs(model_values).max() - 1e-12 <= upper_bound:
            upper_bound = max(upper_bound, value)
        return cls(
            problem=form.stated,
            model_values=frozen(model_values),
            value=value,
            upper_bound=float(upper_bound),
            adversarial_belief=frozen(adversarial_belief),
            trace=trace or {},
            risk_name=repr(risk),
            stopped=stopped,
            policy=policy,
            standard_errors=frozen(standard_errors),
            unseen=unseen,
        )

    @property
    def is_estimate(self) -> bool:
        """Whether the values come from sampled episodes, and so have a `margin`."""
        return bool(self.standard_errors.any())

    def margin(self, weights: Floats | None = None) -> float:
        """Return half the width of the 95% interval of `value`. It is 0 if the values are exact.

        Args:
            weights: A weight for each model, to get the margin of `weights @ model_values` instead.
        """
        if weights is None:
            weights = self.adversarial_belief
        if self.unseen is None:
            return Z_95 * float(np.linalg.norm(weights * self.standard_errors))
        # Each model's error allows for losses that its episodes missed. That allowance is needed only once
        # for all the models together, so it is taken out of each, and put back for the sum.
        squared_margins = np.maximum((Z_95 * self.standard_errors) ** 2 - self.unseen.min(axis=0) ** 2, 0)
        rare_loss, whole_regret = self.unseen
        missed = min((weights * rare_loss).max(), weights @ whole_regret)
        return float(np.sqrt(weights**2 @ squared_margins + missed**2))

    def action_probabilities(self, history: Sequence[Any], rewards: Sequence[float] | None = None) -> Floats:
        """Return the probability of each action after any history, whether the search visited it or not.

        Once the episode is over no action matters, and all are as likely.

        Args:
            history: `(s0, a0, s1, ..., st)`: states and actions in turn, by index or by name. With a hidden
                state, it has observations. A plan that an agent made in mid-episode takes the whole episode's
                history, or the part from the state where it was made.
            rewards: The reward of each step, which is needed only where rewards are evidence.

        Raises:
            ValueError: If the history has an unknown entry, or is longer than the horizon.

        Example:
            >>> import gymnasium as gym
            >>> import ramcp_gym as rg
            >>> bandit = gym.make("NPullBandit-v0").unwrapped.problem
            >>> plan = rg.Exact().plan(bandit, rg.Expectation())
            >>> plan.action_probabilities(["start"]).tolist()
            [0.0, 1.0, 0.0, 0.0]
        """
        path = self.problem.path_of(history, rewards)
        includes_past = len(path) >= len(self.past) and all(map(np.array_equal, path, self.past))
        if self.past and includes_past:
            path = path[len(self.past) - 1 :]
        n_steps = len(path) // 2
        if n_steps > self.problem.horizon:
            raise ValueError(f"history has {n_steps} steps, but the horizon is {self.problem.horizon}")
        return self.policy.along(path).action_probabilities(path[-1])

    def __deepcopy__(self, memo: object) -> Self:
        return self  # It is immutable, so the copies of an agent can share it.

    def __repr__(self) -> str:
        text = f"{self.risk_name}: value={self.value:.6g}"
        if self.steps_valued:
            text += f" over the first {self.steps_valued} steps only"
        if self.is_estimate:
            text += f" (an estimate, +/- {self.margin():.2g})"
        text += f", upper_bound={self.upper_bound:.6g}"
        if self.planner_name:
            text += f", by {self.planner_name}"
        return f"Plan({text})"


def _lowered_to_bound(
    objective: Objective, model_values: Floats, errors: Floats, upper_bound: float
) -> tuple[Floats, float]:
    """Return estimated values that do not pass a proven bound, and their risk.

    A proof refutes an estimate, so the values come down, each in proportion to its error.
    """
    value = objective.value(model_values)
    while value > upper_bound:
        slope = objective.worst_belief(model_values) @ errors
        if not slope > 0:
            break
        model_values = model_values - errors * (value - upper_bound) / slope
        value_before = value
        value = objective.value(model_values)
        if value >= value_before:
            break
    return model_values, value


class DeferredPlan(Plan):
    """A plan whose policy is evaluated only when someone asks for one of its values."""

    _VALUES = ("model_values", "value", "upper_bound", "adversarial_belief", "standard_errors")

    @classmethod
    def unevaluated(cls, policy: Policy, problem: TabularProblem, risk: RiskMetric, stopped: str) -> Self:
        """Return a plan that will turn out as `Plan.of` would make it."""
        plan = object.__new__(cls)
        known = {"problem": problem.seen.stated, "trace": {}, "risk_name": repr(risk), "stopped": stopped}
        vars(plan).update(known, policy=policy, _risk=risk)
        return plan

    def __getattr__(self, name: str) -> Any:
        """Evaluate the policy. Python calls this only for an attribute that is not set yet."""
        if name not in self._VALUES:
            raise AttributeError(f"a Plan has no attribute {name!r}")
        evaluated = Plan.of(self.policy, self.problem, self._risk)
        vars(self).update({field: vars(evaluated)[field] for field in self._VALUES})
        return vars(self)[name]


def made_after(plan: Plan, past: tuple[State, ...]) -> Plan:
    """Return a copy of `plan` with this `past`. Unlike `dataclasses.replace`, it evaluates nothing."""
    other = copy.copy(plan)
    vars(other).update(past=past)
    return other


class Planner(Protocol):
    """Anything with this `plan` method is a planner, and agents and analyses take it.

    `ramcp_gym.toolkit` has the parts from which to build one.

    Example:
        This planner trusts the prior whatever the metric, and then reports the risk of its policy.

        >>> import gymnasium as gym
        >>> import ramcp_gym as rg
        >>> class Neutral:
        ...     def plan(self, problem, risk, seed=None):
        ...         policy = rg.Exact().plan(problem, rg.Expectation()).policy
        ...         return rg.Plan.of(policy, problem, risk)
        >>> bandit = gym.make("NPullBandit-v0").unwrapped.problem
        >>> round(Neutral().plan(bandit, rg.WorstCase()).value, 2)
        0.1
    """

    def plan(self, problem: TabularProblem, risk: RiskMetric, seed: int | None = None) -> Plan:
        """Return a plan for the whole of the problem's episode.

        Args:
            problem: The problem. An agent passes the rest of its episode as one.
            risk: The risk metric to maximise.
            seed: Fixes the planner's random numbers.
        """


def check_planner(planner: object) -> Planner:
    """Return a user's `planner` argument if it is one. A planner's class is not."""
    if isinstance(planner, type) or not callable(getattr(planner, "plan", None)):
        raise ValueError(f"planner must be a planner such as RAMCP() or Exact(), not {planner!r}")
    return cast(Planner, planner)


def resumed(planner: Planner) -> Planner:
    """Return the form of `planner` that keeps its work between calls, if it has one."""
    if hasattr(planner, "resumable"):
        return planner.resumable()
    return planner


def as_trace(rows: Sequence[Mapping[str, object]]) -> Trace:
    """Return records, which all have the same keys, as columns."""
    if not rows:
        return {}
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
