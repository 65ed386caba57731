"""The closed-loop agent: it learns from each step, replans, and acts."""

from __future__ import annotations

from typing import Any

from typing_extensions import override

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.messages import explains_keywords
from ramcp_gym._utils.random import new_seed
from ramcp_gym.agents.planning import AgentPlanner
from ramcp_gym.agents.replanning import REPLANNING, NeverReplan, Situation, strategy_for
from ramcp_gym.agents.tracking import EnvOrProblem, TrackingAgent
from ramcp_gym.belief import Posterior, State
from ramcp_gym.planners import RAMCP, Auto, Lookahead, ParticleSearch, Plan, Planner
from ramcp_gym.planners.lookahead import UntunedLookahead
from ramcp_gym.planners.particle.planner import FirstStep
from ramcp_gym.policies.objective import Objective
from ramcp_gym.policies.plan import check_planner, resumed
from ramcp_gym.policies.policy import ActionDistribution, Policy
from ramcp_gym.problem import DecisionProblem
from ramcp_gym.problem.interface import HeldAction
from ramcp_gym.risk import Expectation, RiskMetric
from ramcp_gym.risk.metric import risk_metric


class RAMCPAgent(TrackingAgent):
    """An agent that updates its belief over the models, replans over the steps that remain, and acts.

    Call `reset` before each episode, and `act` with each observation. The agent keeps no hold on the
    environment, and shares no random numbers with it, so it cannot read the true model.

    Args:
        env: An environment of this package, wrapped or not, a `Simulator`, or a `Problem`. A shorter
            `TimeLimit` becomes the horizon.
        risk: The risk metric to maximise. It is `Expectation()` by default.
        planner: It is `RAMCP()` by default. On a simulator it is `Auto()`, which plans once, whatever
            `replan` is. With `resample` it is the rule of `Lookahead` at fixed settings, or
            `ParticleSearch()`.
        replan: What to do at each step. "posterior" plans afresh, with the posterior as the prior, which
            gives up much of the episode's robustness. "consistent" switches plans only if no model that is
            still possible loses by it, and so keeps the first plan's guarantee. "never" follows the first
            plan. "tilted" plans afresh for the mean, under the first adversary's belief updated by Bayes'
            rule.
        seed: Fixes the sampling of actions, and the planner's seed, which is the same at every step. Without
            it, a seed that is given to the first `reset` does so.
        on_impossible: What to do about an observation that no model allows: "warn" once and keep the belief,
            or "raise".
        resample: Whether to keep the posterior of the continuous prior that the models were drawn from, and
            plan on fresh draws from it. The risk is then that of the present posterior, and `replan` must be
            "posterior".

    Attributes:
        problem: The problem that the agent acts in.
        steps_taken: The number of steps so far in this episode.

    Raises:
        ValueError: If an argument is of the wrong kind, or does not go with the others or with the problem.

    Example:
        >>> import gymnasium as gym
        >>> import ramcp_gym as rg
        >>> env = gym.make("NPullBandit-v0")
        >>> agent = rg.RAMCPAgent(env, rg.CVaR(0.5), rg.Exact(), replan="consistent", seed=0)
        >>> obs, info = env.reset(seed=0)
        >>> agent.reset()
        >>> done = False
        >>> while not done:
        ...     obs, reward, terminated, truncated, info = env.step(agent.act(obs))
        ...     done = terminated or truncated
        >>> agent.observe(obs)
        >>> agent.steps_taken, agent.belief.round(2).tolist()
        (2, [0.0, 1.0])
    """

    @explains_keywords
    def __init__(
        self,
        env: EnvOrProblem,
        risk: RiskMetric | None = None,
        planner: Planner | None = None,
        replan: str = "posterior",
        seed: int | None = None,
        *,
        on_impossible: str = "warn",
        resample: bool = False,
    ) -> None:
        super().__init__(env, seed, on_impossible)
        self._risk = Expectation() if risk is None else risk_metric(risk)
        self._replan = checks.one_of(replan, "replan", REPLANNING)
        self._resample = bool(resample)
        if planner is None:
            self._planner = _default_planner(self.problem, self._resample)
        else:
            self._planner = check_planner(planner)
        strategy = strategy_for(self.problem, self._planner, self._replan, self._resample)

        # Tuning `Lookahead` at every step would be slow, so as a default it is called untuned.
        is_untuned = planner is None and isinstance(self._planner, Lookahead)
        called = UntunedLookahead() if is_untuned else resumed(self._planner)
        self._planning = AgentPlanner(called, self._risk)
        self._strategy = strategy(self.problem, self._planning)
        self._policy_now: Policy | None = None  # The policy for the present step, once it is known.
        if seed is not None:
            self._fix_planner_seed()
        Objective.without_optima(self.problem, self._risk)  # A `Polytope` that does not fit fails here.

    @classmethod
    def from_plan(
        cls,
        plan: Plan,
        planner: Planner | None = None,
        replan: str = "never",
        seed: int | None = None,
        **options: Any,
    ) -> RAMCPAgent:
        """Return an agent that follows a plan, or improves on it.

        Args:
            plan: A plan for the whole episode, from a planner or from `load_plan`.
            planner: The planner with which to look for improvements. It is `RAMCP()` by default.
            replan: "never" follows the plan. "consistent" switches plans if no model loses by it.
            seed: Fixes the sampling of actions, and the planner's seed.
            **options: The constructor's other arguments, such as `on_impossible`.

        Raises:
            ValueError: If `plan` is no plan or covers only one step, or `replan` is another mode.

        Example:
            >>> import gymnasium as gym
            >>> import ramcp_gym as rg
            >>> bandit = gym.make("NPullBandit-v0").unwrapped.problem
            >>> plan = rg.Exact().plan(bandit, rg.Expectation())
            >>> rg.RAMCPAgent.from_plan(plan).act("start")
            1
        """
        if not isinstance(plan, Plan):
            raise ValueError(f"plan must be a Plan, not {plan!r}")
        checks.one_of(replan, "replan", ("consistent", "never"))
        if isinstance(plan.policy, FirstStep):
            raise ValueError("plan decides only its first step; Auto plans a simulator's whole episode")
        agent = RAMCPAgent(plan.problem, planner=planner, replan=replan, seed=seed, **options)
        agent._strategy.first_plan = plan
        return agent

    @property
    def plan(self) -> Plan | None:
        """The plan behind the last decision. After replanning, it is for the rest of the episode."""
        return self._strategy.plan

    @plan.setter
    def plan(self, plan: Plan | None) -> None:
        self._strategy.plan = plan

    @property
    def risk(self) -> RiskMetric:
        """The risk metric."""
        return self._risk

    @property
    def planner(self) -> Planner:
        """The planner that was given, or the default one."""
        return self._planner

    @property
    def replan(self) -> str:
        """The mode of replanning that was given."""
        return self._replan

    @property
    def keeps_first_plan(self) -> bool:
        """Whether the agent only follows its first plan, as with "never", or with `Auto` on a simulator."""
        return isinstance(self._strategy, NeverReplan)

    @property
    def resample(self) -> bool:
        """Whether the agent draws fresh models at every step."""
        return self._resample

    @override
    def reset(self, *, seed: int | None = None) -> None:
        """Start an episode, with the prior as the belief.

        An agent that keeps its first plan, as with "consistent" and "never", makes it in its first `reset`.

        Args:
            seed: Restarts the sampling of actions. For a new agent with no seed, it also fixes the planner's.
        """
        super().reset(seed=seed)
        self._policy_now = None
        self._fix_planner_seed()
        self._strategy.begin_episode()

    @override
    def _new_posterior(self) -> Posterior:
        if self._resample:
            return self.problem.continuous_posterior(self._rng)
        return super()._new_posterior()

    @override
    def _move_on(self, state: State, action: HeldAction, next_state: State) -> None:
        self._policy_now = None
        self._strategy.move_on(state, action, next_state)

    @override
    def _decide(self, state: State) -> Floats:
        return self._policy_in(state).action_probabilities(state)

    @override
    def _action_distribution(self) -> ActionDistribution:
        if not self.problem.has_continuous_actions:
            return super()._action_distribution()
        self._check_running()
        state = self._path[-1]
        return self._policy_in(state).action_distribution(state)

    def _policy_in(self, state: State) -> Policy:
        """Return the policy whose first step is to be taken now. That may take planning, once a step."""
        if self._policy_now is None:
            self._fix_planner_seed()
            situation = Situation(
                state, self._posterior, self._path, self.steps_taken, self.steps_left, self._warn_once
            )
            self._policy_now = self._strategy.policy_for(situation)
        return self._policy_now

    def _fix_planner_seed(self) -> None:
        if self._planning.seed is None:
            self._planning.seed = new_seed(self._rng)


def _default_planner(problem: DecisionProblem, resample: bool) -> Planner:
    """Return the planner of an agent that was given none. Fresh models at every step need a quick one."""
    if problem.tables is None:
        return ParticleSearch() if resample else Auto()
    return Lookahead() if resample else RAMCP()
