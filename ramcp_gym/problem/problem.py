"""The `Problem`: models, prior, start and horizon, as a user states them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Flags, Floats, frozen
from ramcp_gym._utils.messages import explains_keywords, warn
from ramcp_gym.problem.dense import (
    StepEntries,
    dense_entries,
    from_array,
    outcome_arrays,
    paying_terminals,
    reward_array,
    transition_array,
    warn_of_uncounted,
)
from ramcp_gym.problem.dynamics import Entries, check_size
from ramcp_gym.problem.episode import action_mask, final_reward_array, terminal_mask, warn_of_unearned
from ramcp_gym.problem.merging import build_dynamics
from ramcp_gym.problem.mixed.conversion import mixed_observability_form
from ramcp_gym.problem.names import Key, Labels, by_label
from ramcp_gym.problem.observation_model import ObservationModel
from ramcp_gym.problem.outcomes import REWARD, AmountsOfEntries, RewardWeights, reweighted
from ramcp_gym.problem.switching import switching_matrix
from ramcp_gym.problem.tabular import TabularProblem

# A number for each model or state: in index order, or by name or index.
Distribution = ArrayLike | Mapping[Any, float]


class Problem(TabularProblem):
    """Several models of one finite decision process, and a prior over them.

    One of the models is true, and the agent is not told which. A problem is checked once, stored sparsely,
    and cannot be changed; `replace` makes a variant. Wherever a model, state or action is asked for, an
    integer is its index and a string is its name.

    Args:
        transitions: The probability of each next state, `[model, state, action, next]`. Each row sums to 1,
            and one that misses by up to 0.001 is normalised. The rows of terminal states and of forbidden
            actions are ignored.
        rewards: The reward of each transition, in the same shape, where any axis may be 1. It may also be
            `[state, action, next]`, `[model, state, action]` or `[state, action]`.
        horizon: The number of steps in an episode, or `math.inf` with a discount below 1.
        prior: A probability for each model, in order or by name. It is uniform by default.
        start: The first state, or a distribution over states.
        terminal: The states that end an episode, as a list of them or as True or False for each state.
        discount: The reward of step `t`, from 0, counts `discount ** t`.
        allowed: A mask, `[state, action]`. Every action is allowed by default.
        model_names: A name for each model. Names are stored as text, and are the indices by default.
        state_names: A name for each state.
        action_names: A name for each action.
        final_rewards: What is earned, with its discount, in the state where the episode ends, whether by the
            horizon or by a terminal state. It is `[state]` or `[model, state]`.
        observations: The probability of each observation, `[model, action, next state, observation]`, where
            the first two axes may be 1. The state is then hidden, and agents and histories take observations.
            An episode opens with "nothing yet", whose index is the one after the last.
        observation_names: A name for each observation.
        switching: The probability that a model gives way to another, `[model, next model]`, after each step
            and its observation. Risk and values are by the model that an episode starts in.
        observe_rewards: Whether rewards are evidence about the model. By default only transitions are.
        by_step: Whether `transitions`, `rewards` and the outcomes have a leading axis of steps, from the
            first. In any of them that axis may be 1.
        outcomes: Maps names to further amounts, such as costs, each in any shape that `rewards` may have.
            They are discounted like rewards, and `compare` and `forecast` report them. They are never
            evidence, and no plan aims at them unless `weighted` makes a reward of them.

    Attributes:
        horizon: As given, like `discount`, `switching`, `observe_rewards` and `by_step`.
        prior: The probability of each model.
        start: The probability of each first state.
        terminal: The indices of the terminal states.
        allowed: The mask, `[state, action]`.
        final_rewards: `[model, state]`.
        model_names: A tuple of names, like `state_names` and `action_names`.
        outcome_names: The names of the outcomes.
        parameters: Each model's value of each parameter, by name, if `from_function` was given named ones.
        sensor: The observation model, or None if the state is fully observed.
        grid: For a problem from `Simulator.discretize`, the cells that its states stand for.

    Raises:
        ValueError: If an argument has the wrong shape or an impossible value. The message names the place.

    Example:
        Two experts disagree on how often a treatment cures. Waiting never does.

        >>> import ramcp_gym as rg
        >>> def model(cures):
        ...     from_ill = [[1, 0], [1 - cures, cures]]  # [action, next state]
        ...     from_well = [[0, 1], [0, 1]]
        ...     return [from_ill, from_well]
        >>> problem = rg.Problem(
        ...     [model(0.1), model(0.8)],
        ...     rewards=[[0, -0.3], [1, 0.7]],  # [state, action]
        ...     horizon=5,
        ...     state_names=["ill", "well"],
        ...     action_names=["wait", "treat"],
        ... )
        >>> problem
        Problem(2 models, 2 states, 2 actions, horizon=5, discount=1)
        >>> problem.transition(1, "ill", "treat").round(2).tolist()
        [0.2, 0.8]
    """

    @explains_keywords
    def __init__(
        self,
        transitions: ArrayLike,
        rewards: ArrayLike,
        *,
        horizon: float,
        prior: Distribution | None = None,
        start: Key | Distribution = 0,
        terminal: Iterable[Key] = (),
        discount: float = 1.0,
        allowed: ArrayLike | None = None,
        model_names: Iterable[object] | None = None,
        state_names: Iterable[object] | None = None,
        action_names: Iterable[object] | None = None,
        final_rewards: Distribution | None = None,
        observations: ArrayLike | None = None,
        observation_names: Iterable[object] | None = None,
        switching: ArrayLike | None = None,
        observe_rewards: bool = False,
        by_step: bool = False,
        outcomes: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        models: Sequence[Entries]
        amounts: Mapping[str, AmountsOfEntries]
        if by_step:
            models = StepEntries(transitions, rewards, outcomes, (model_names, state_names, action_names))
            labels = models.labels
            steps = models.steps
            amounts = models.outcomes
        else:
            dense_transitions = transition_array(transitions)
            labels = Labels.checked(dense_transitions.shape, model_names, state_names, action_names)
            dense_transitions = by_label(transitions, "transitions", *labels, labels.states)
            dense_rewards = reward_array(rewards, dense_transitions.shape, labels)
            models = [dense_entries(*pair) for pair in zip(dense_transitions, dense_rewards, strict=True)]
            steps = 0
            dense_outcomes = outcome_arrays(outcomes, labels)
            amounts = {name: from_array(array) for name, array in dense_outcomes.items()}
        self._build(
            models,
            labels,
            horizon=horizon,
            prior=prior,
            start=start,
            terminal=terminal,
            discount=discount,
            allowed=allowed,
            final_rewards=final_rewards,
            observations=observations,
            observation_names=observation_names,
            switching=switching,
            observe_rewards=observe_rewards,
            steps=steps,
            outcomes=amounts,
        )
        if final_rewards is None and not by_step:
            warn_of_unearned(labels.states, paying_terminals(dense_rewards, self.terminal))
            for name, array in dense_outcomes.items():
                warn_of_uncounted(name, paying_terminals(array, self.terminal), labels)

    @classmethod
    def from_entries(cls, models: Sequence[Entries], labels: Labels, **settings: Any) -> Self:
        """Return a problem from lists of transitions. This is the way in for all sparse sources.

        Args:
            models: Each model's transitions.
            labels: The names of the models, states and actions.
            **settings: The constructor's keyword arguments, less those names and `by_step`. For tables by
                step, `steps` says how many there are, and rows go by step, state and action. `first_step` is
                the number that the source gives to the first of them. Each of `outcomes` is a function from a
                model's index and its entries to their amounts.

        Raises:
            ValueError: As the constructor does.
        """
        self = object.__new__(cls)
        self._build(models, labels, **settings)
        return self

    def _build(
        self,
        models: Sequence[Entries],
        labels: Labels,
        horizon: float,
        prior: Distribution | None = None,
        start: Key | Distribution = 0,
        terminal: Iterable[Key] = (),
        discount: float = 1.0,
        allowed: ArrayLike | None = None,
        final_rewards: Distribution | None = None,
        observations: ArrayLike | ObservationModel | None = None,
        observation_names: Iterable[object] | None = None,
        switching: ArrayLike | None = None,
        observe_rewards: bool = False,
        steps: int = 0,
        first_step: int | None = None,
        outcomes: Mapping[str, AmountsOfEntries] | None = None,
    ) -> None:
        """Check all the settings, and set the attributes. `steps` is 0 unless the tables go by step."""
        if observations is None and observation_names is not None:
            raise ValueError("observation_names needs observations")
        self._set(model_names=labels.models, state_names=labels.states, action_names=labels.actions)
        discount = checks.number_in(discount, "discount", 0, 1)
        if prior is None:
            prior = np.full(len(models), 1 / len(models))
        self._set_episode(checks.horizon(horizon, discount), prior, start)

        check_size(self.n_states * self.n_actions, "state-action pairs", self.n_models)
        is_terminal = terminal_mask(terminal, labels.states)
        mask = action_mask(allowed, labels, is_terminal, steps)
        shape = (max(steps, 1), self.n_states, self.n_actions)
        playable = np.broadcast_to(mask & ~is_terminal[:, None], shape)
        allowed_at_some_step = mask.max(axis=0) if mask.ndim == 3 else mask
        moves, merged = build_dynamics(
            models, labels, playable, discount, bool(observe_rewards), outcomes or {}
        )
        self._set(
            terminal=tuple(np.flatnonzero(is_terminal).tolist()),
            allowed=frozen(allowed_at_some_step),
            final_rewards=frozen(final_reward_array(final_rewards, labels)),
            moves=moves,
            _outcomes=merged,
            switching=switching_matrix(switching, labels.models),
            discount=discount,
            observe_rewards=bool(observe_rewards),
            by_step=steps > 0,
            _first_step=first_step,
            drawn_from=None,
            grid=None,
            _derived={},
        )
        self._check_steps()

        if observations is not None:
            if not isinstance(observations, ObservationModel):
                observations = ObservationModel.from_array(observations, observation_names, labels)
            self._set(sensor=observations.checked(self._rows_in_use(observations), is_terminal, labels))
        if self.is_plain:
            self._set(dynamics=self.moves)
        else:
            self._remember_form()  # What the conversion refuses should show now, and not in a planner.

    def _set_episode(self, horizon: float, prior: Distribution, start: Key | Distribution) -> None:
        """Set the attributes that `replace` can change."""
        self._set(
            horizon=horizon,
            prior=frozen(self.model_names.distribution(prior, "prior")),
            start=frozen(self.state_names.spread(start, "start")),
        )

    def _check_steps(self) -> None:
        if self.by_step and self.horizon > self.n_steps:
            raise ValueError(f"horizon is {self.horizon}, but the tables by step have only {self.n_steps}")

    def _rows_in_use(self, observation_model: ObservationModel) -> Flags:
        """Return which rows of the observation model some transition leads to."""
        in_use = np.zeros(len(observation_model.row_start) - 1, bool)
        action = self.moves.edge_rows() % self.n_actions
        for model, probability in enumerate(self.moves.probability.T):
            rows = observation_model.rows(model, action, self.moves.next_state)
            in_use[rows[probability > 0]] = True
        return in_use

    @property
    def seen(self) -> TabularProblem:
        """The mixed-observability form: the same problem, whose states are all that is known for sure.

        It is what planners take. For a plain problem, it is the problem itself.
        """
        return self if self.is_plain else self._remember_form()

    def _remember_form(self) -> TabularProblem:
        return self._remember_for_episode("form", lambda: mixed_observability_form(self))

    @explains_keywords
    def replace(
        self,
        *,
        horizon: float | None = None,
        prior: Distribution | None = None,
        start: Key | Distribution | None = None,
    ) -> Self:
        """Return the same models with other settings. The models are not copied, so this is quick.

        Args:
            horizon: The number of steps. Like the others, it stays as it is if it is left out.
            prior: A probability for each model, in order or by name.
            start: The first state, or a distribution over states.

        Raises:
            ValueError: If a setting is one that the constructor would refuse.

        Example:
            >>> import gymnasium as gym
            >>> import ramcp_gym as rg
            >>> bandit = gym.make("NPullBandit-v0").unwrapped.problem
            >>> longer = bandit.replace(horizon=10, prior=[0.9, 0.1])
            >>> longer.horizon, longer.prior.tolist()
            (10, [0.9, 0.1])
        """
        other = self._with()
        other._set_episode(
            self.horizon if horizon is None else checks.horizon(horizon, self.discount),
            self.prior if prior is None else prior,
            self.start if start is None else start,
        )
        other._check_steps()
        return other

    def weighted(self, weights: Mapping[str, float]) -> Self:
        """Return the same problem, whose reward is a weighted sum of its outcomes. It keeps the outcomes.

        Where rewards are evidence, the new reward is the evidence.

        Args:
            weights: A number for each outcome that is to count. The name "reward" stands for the present
                reward, with the final rewards. By default those do not count.

        Raises:
            ValueError: If a name is unknown, or a weight is not a finite number.

        Example:
            A treatment gains a tenth of a healthy year, and costs 4,000.

            >>> import ramcp_gym as rg
            >>> outcomes = {"qalys": [[0.7, 0.8]], "cost": [[0, 4000]]}  # [state, action]
            >>> problem = rg.Problem([[[[1], [1]]]], [[0, 0]], horizon=1, outcomes=outcomes)
            >>> net_benefit = problem.weighted({"qalys": 50_000, "cost": -1})
            >>> round(rg.Exact().plan(net_benefit, rg.Expectation()).value)
            36000
        """
        checked = RewardWeights.checked(weights, self.outcome_names)
        if self.final_rewards.any() and REWARD not in weights:
            warn(
                "the final rewards belong to the old reward, so the new one has none; "
                f"give {REWARD!r} a weight to keep them with it, or a weight of 0 to say that this is meant"
            )
        if self.observe_rewards and any(checked.of_outcomes.values()):
            warn(
                "rewards are evidence in this problem, so the weighted outcomes become evidence too, "
                "and may show which model is true; if they are not seen at each step, "
                "call replace(observe_rewards=False) first"
            )
        return self._reweighted(checked, checked.of_reward * self.final_rewards)

    def weighted_like(self, other: TabularProblem) -> Self:
        """Return newly drawn models with the reward of a problem from the same source, weighted or not.

        Args:
            other: That problem. Its final rewards must be the same in all its models.
        """
        if other._reward_weights is None:
            return self
        final_rewards = np.broadcast_to(other.final_rewards[0], self.final_rewards.shape)
        return self._reweighted(other._reward_weights, final_rewards)

    def _reweighted(self, weights: RewardWeights, final_rewards: Floats) -> Self:
        """Return the problem with the weighted reward, and these final rewards."""
        moves = reweighted(self.moves, self.outcomes, weights)
        changes: dict[str, object] = {"moves": moves, "final_rewards": frozen(final_rewards)}
        if self.is_plain:
            changes["dynamics"] = moves
        if self.observe_rewards:
            # The edges go by what they pay, so they must be found again.
            models = [moves.entries(model) for model in range(self.n_models)]
            rebuilt = Problem.from_entries(models, self.labels, **self.settings())
            changes |= {"moves": rebuilt.moves, "_outcomes": rebuilt._outcomes}
        all_weights = weights.after(self._reward_weights)
        return self._with(**changes, _reward_weights=all_weights, in_costs=False, _derived={})

    def _rebuilt(self, models: Sequence[Entries], labels: Labels, settings: dict[str, Any]) -> Problem:
        return Problem.from_entries(models, labels, **settings)

    def __repr__(self) -> str:
        parts = [f"{self.n_models} models", f"{self.n_states} states", f"{self.n_actions} actions"]
        if self.sensor is not None:
            parts.append(f"{self.sensor.n_observations} observations")
        if self.switching is not None:
            parts.append("switching")
        if self.observe_rewards:
            parts.append("rewards seen")
        if self.by_step:
            parts.append("by step")
        if self.outcome_names:
            parts.append(f"outcomes {' and '.join(self.outcome_names)}")
        parts += [f"horizon={self.horizon}", f"discount={self.discount:g}"]
        return f"Problem({', '.join(parts)})"
