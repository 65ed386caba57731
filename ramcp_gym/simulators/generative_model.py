"""The generative model: a user's step function, called on batches of states and checked each time.

Planners always work in batches. A vectorised function is called once for a batch, and any other once for each
state in it. Either way, a faulty result raises an error that shows the call which made it.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ramcp_gym._utils import checks
from ramcp_gym._utils.abridging import abridged
from ramcp_gym._utils.arrays import Flags, Floats, Ints
from ramcp_gym._utils.messages import WrongKindError
from ramcp_gym.priors.interface import Theta
from ramcp_gym.problem import Names
from ramcp_gym.problem.outcomes import RewardWeights, outcome_names
from ramcp_gym.simulators.actions import ActionBox, Actions
from ramcp_gym.simulators.states import ObservationParts, StateFormat, StateRows
from ramcp_gym.simulators.step_check import StepCheck
from ramcp_gym.simulators.thetas import Thetas

UserFunction = Callable[..., Any]  # Its arguments are batches or single values, and its result is unchecked.
UserBatch = Any  # One argument for a whole batch: an array if the function is vectorised, and else a list.

_Returned = TypeVar("_Returned")

_NOT_GATHERED: Floats = np.empty((0, 0))


class Steps(NamedTuple):
    """The results of a batch of steps."""

    state: StateRows  # [batch, dimension]
    reward: Floats  # [batch]
    terminated: Flags  # [batch]


class GenerativeModel:
    """The user's functions, which all the models share. Each call says which thetas to use.

    States are rows of numbers. Where rewards are evidence, a row ends with the reward that came with the
    state, so that whatever compares states compares rewards too.

    Attributes:
        function: `step(theta, state, action, rng)`.
        likelihood: `log_likelihood(theta, state, action, next_state)`, or None.
        allowed: `allowed(state)`, or None.
        prepare: Turns a theta into what `step` takes for it, or None if it takes the theta itself.
        action_box: The limits of a continuous action, or None if the actions are finitely many.
        states: The conversion between rows and the user's states.
        shape: The shape of a state.
        size: How many numbers a state has.
        width: How many numbers a row has.
        in_dry_run: Whether `dry_run` is under way. It finds the next three.
        is_random: Whether a step can have more than one outcome.
        endings_are_evidence: Whether models can differ in ending an episode while they agree on the state.
        jitter: `[dimension]`, how far the last digits of a step vary when it is repeated.
        clipping: `[dimension]`, the size to which an observation clips each number of the state; or None.
        parts: How an observation that is a mapping or a tuple makes a state; or None.
        outcome_names: The outcomes that the step function returns. They are None until it has been called.
        reward_weights: What turns its reward and its outcomes into the reward that counts; or None.
    """

    def __init__(
        self,
        step: UserFunction,
        start: ArrayLike,
        *,
        log_likelihood: UserFunction | None = None,
        allowed: UserFunction | None = None,
        vectorized: bool = False,
        observe_rewards: bool = False,
        prepare: Callable[[Theta], object] | None = None,
        action_box: ActionBox | None = None,
    ) -> None:
        _check_function(step, "step")
        if log_likelihood:
            _check_function(log_likelihood, "log_likelihood")
        if allowed is not None:
            _check_function(allowed, "allowed")
        self.function = step
        self.likelihood = log_likelihood
        self.allowed = allowed
        self.prepare = prepare
        self.action_box = action_box
        self.vectorized = bool(vectorized)
        self.observe_rewards = bool(observe_rewards)

        self.states = StateFormat(start)
        self.shape = self.states.shape
        self.size = self.states.size
        self.width = self.size + 1 if self.observe_rewards else self.size

        self.in_dry_run = False
        self.is_random = True
        self.endings_are_evidence = False
        self.jitter: Floats | float = 0.0

        self.outcome_names: Names | None = None
        self.reward_weights: RewardWeights | None = None

        # `from_gymnasium` sets these, where an environment's observations are not quite its states.
        self.clipping: Floats | None = None
        self.parts: ObservationParts | None = None

    def thetas_of(self, values: Sequence[Theta]) -> Thetas:
        """Return these parameters, made ready for the user's functions."""
        return Thetas(values, self.vectorized, self.prepare)

    def step(
        self, thetas: Thetas, models: Ints, rows: StateRows, actions: Actions, rng: np.random.Generator
    ) -> Steps:
        """Take one step from each of `rows[batch, dimension]`, with its model and its action."""
        # Planners take very many steps, and do not need the outcomes to be gathered.
        needs_outcomes = self.in_dry_run or self.reward_weights is not None
        steps, _ = self._step(thetas, models, rows, actions, rng, needs_outcomes)
        return steps

    def step_with_outcomes(
        self, thetas: Thetas, models: Ints, rows: StateRows, actions: Actions, rng: np.random.Generator
    ) -> tuple[Steps, Floats]:
        """Do as `step` does, and return the outcomes too, as `[batch, outcome]`."""
        return self._step(thetas, models, rows, actions, rng, needs_outcomes=True)

    def _step(
        self,
        thetas: Thetas,
        models: Ints,
        rows: StateRows,
        actions: Actions,
        rng: np.random.Generator,
        needs_outcomes: bool,
    ) -> tuple[Steps, Floats]:
        """Return a batch of steps and their outcomes, which are empty unless they are needed."""
        batch_thetas = thetas.pick(models, prepared=True)
        results, outcomes_by_call = self._with_working_state_type(
            lambda: self._call_step(batch_thetas, self.user_states(rows), actions, rng)
        )
        check = StepCheck(self, thetas, models, rows, actions)
        next_states, rewards, terminated = check.unpack(results)
        next_states = np.broadcast_to(next_states, (len(models), *self.shape))
        next_rows = self.states.to_row_type(next_states, may_widen=self.in_dry_run)
        next_rows = next_rows.reshape(len(models), self.size)

        outcomes = _NOT_GATHERED
        if needs_outcomes:
            if self.outcome_names is None:
                self.outcome_names = outcome_names(outcomes_by_call[0], "the outcomes that step returns")
            outcomes = check.outcomes(outcomes_by_call, self.outcome_names)
            if self.reward_weights is not None:
                rewards = self.reward_weights.applied(rewards, outcomes, self.outcome_names)
        return Steps(self.with_rewards(next_rows, rewards), rewards, terminated), outcomes

    def with_rewards(self, rows: StateRows, rewards: Floats | float) -> StateRows:
        """Return `rows` with `rewards[batch]` as a last column if rewards are evidence, or else unchanged."""
        if not self.observe_rewards:
            return rows
        if rows.dtype != np.float64:
            raise ValueError("observe_rewards cannot be combined with a state of integers beyond 2**53")
        return np.column_stack((rows, np.broadcast_to(rewards, len(rows))))

    def as_observed(self, rows: StateRows) -> StateRows:
        """Return what an agent sees of `rows[batch, dimension]`."""
        if self.clipping is None:
            return rows
        observed = rows.copy()
        observed[:, : self.size] = np.clip(rows[:, : self.size], -self.clipping, self.clipping)
        return observed

    def are_clipped(self, rows: StateRows) -> Flags:
        """Return `[batch, dimension]`, which numbers of some observed rows may be larger than they show."""
        are_clipped = np.zeros(rows.shape, bool)
        if self.clipping is not None:
            are_clipped[:, : self.size] = np.abs(rows[:, : self.size]) >= self.clipping
        return are_clipped

    def legal(self, rows: StateRows, n_actions: int) -> Flags:
        """Return `[batch, action]`, whether each action is allowed in each state."""
        allowed = self.allowed
        if allowed is None or not len(rows):
            return np.ones((len(rows), n_actions), bool)

        def call_allowed() -> UserBatch:
            states = self.user_states(rows)
            return allowed(states) if self.vectorized else list(map(allowed, states))

        results = self._with_working_state_type(call_allowed)
        mask = checks.float_array(results, "what allowed(state) returns")
        if mask.shape[-1:] != (n_actions,) or mask.ndim > 2 or ((mask != 0) & (mask != 1)).any():
            raise ValueError(
                f"allowed(state) must return True or False for each of the {n_actions} actions, "
                f"not {abridged(results[0])}"
            )
        mask = np.broadcast_to(mask, (len(rows), n_actions))
        has_action = mask.any(axis=1)
        if not has_action.all():
            state = self.user_states(rows)[has_action.argmin()]
            raise ValueError(f"allowed({abridged(state)}) leaves no action, though the episode goes on")
        return mask > 0

    def log_likelihood(
        self, thetas: Thetas, models: Ints, rows: StateRows, actions: Actions, next_rows: StateRows
    ) -> Floats:
        """Return `[step, model]`, the user's log-likelihood of every step under every one of `models`."""
        likelihood = self.likelihood
        assert likelihood is not None
        n_models = len(models)
        batch_thetas = thetas.pick(np.tile(models, len(rows)))

        def call_likelihood() -> Floats:
            arguments = [
                batch_thetas,
                self.user_states(rows.repeat(n_models, axis=0)),
                self.user_actions(actions.repeat(n_models, axis=0)),
                self.user_states(next_rows.repeat(n_models, axis=0)),
            ]
            if self.observe_rewards:
                arguments.append(self._user_numbers(next_rows[:, -1].repeat(n_models)))
            return self.apply(likelihood, "log_likelihood(theta, state, action, next_state)", *arguments)

        with np.errstate(divide="ignore"):  # The log of zero is a proper answer.
            log_likelihoods = self._with_working_state_type(call_likelihood).reshape(len(rows), n_models)
        is_valid = log_likelihoods < np.inf
        if not is_valid.all():
            step, model = np.argwhere(~is_valid)[0]
            call = self.describe_likelihood_call(thetas.values[models[model]], rows, actions, next_rows, step)
            raise ValueError(f"{call} returned {log_likelihoods[step, model]}; it must not be NaN or +inf")
        return log_likelihoods

    def describe_likelihood_call(
        self, theta: Theta, rows: StateRows, actions: Actions, next_rows: StateRows, step: int
    ) -> str:
        """Return the call of `log_likelihood` for one step of a batch, as text for a message."""
        state = self.user_states(rows)[step]
        next_state = self.user_states(next_rows)[step]
        arguments = (theta, state, self.user_actions(actions)[step], next_state)
        return f"log_likelihood({', '.join(map(abridged, arguments))})"

    def apply(self, function: UserFunction, name: str, *arguments: UserBatch) -> Floats:
        """Return `[batch]`, the number that a user's function gives for each state. Errors call it `name`."""
        batch_size = max(len(argument) for argument in arguments if isinstance(argument, list | np.ndarray))
        if self.vectorized:
            results = function(*arguments)
        else:
            results = [function(*call) for call in zip(*arguments, strict=True)]
        numbers = checks.float_array(results, f"what {name} returns")
        if numbers.shape not in ((batch_size,), ()):
            shape = self.user_shape(numbers.shape)
            raise ValueError(f"{name} must return one number for each state, not shape {shape}")
        return np.broadcast_to(numbers, batch_size)

    def user_states(self, rows: StateRows) -> UserBatch:
        """Return a copy of the states in `rows`, as the user's functions take them."""
        states = self.states.to_user_array(rows)
        if self.vectorized:
            return states
        if self.shape:
            return list(states)
        return states.tolist()  # Lone numbers go as Python's own.

    def user_actions(self, actions: Actions) -> UserBatch:
        """Return a copy of some actions, as the user's functions take them."""
        box = self.action_box
        if box is None:
            return self._user_numbers(actions.copy())
        points = box.points(actions).reshape(len(actions), *box.shape).copy()
        return list(points) if box.shape and not self.vectorized else self._user_numbers(points)

    def user_shape(self, batch_shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return a batch's shape as the user's function knows it: only a vectorised one sees the batch."""
        return batch_shape if self.vectorized else batch_shape[1:]

    def _user_numbers(self, numbers: NDArray[Any]) -> UserBatch:
        return numbers if self.vectorized else numbers.tolist()

    def _call_step(
        self, thetas: UserBatch, states: UserBatch, actions: Actions, rng: np.random.Generator
    ) -> tuple[list[Any], list[Mapping[str, Any]]]:
        """Return the unchecked result of each call of the step function, and apart from it the outcomes.

        A vectorised function is called once.
        """
        calls: Iterable[tuple[object, ...]]
        if self.vectorized:
            calls = [(thetas, states, self.user_actions(actions))]
        else:
            calls = zip(thetas, states, self.user_actions(actions), strict=True)

        step = self.function
        results = []
        outcomes_by_call: list[Mapping[str, Any]] = []
        for theta, state, action in calls:
            result = step(theta, state, action, rng)
            outcomes = {}
            if isinstance(result, tuple | list) and len(result) == 4 and isinstance(result[3], Mapping):
                outcomes = dict(result[3])  # The function may fill the same mapping again.
                result = result[:3]
            outcomes_by_call.append(outcomes)
            if isinstance(result, tuple | list) and len(result) == 3:
                next_state, reward, terminated = result
                if next_state is None and np.all(terminated):
                    next_state = state
                # The function may fill the same arrays again at its next call.
                if isinstance(next_state, np.ndarray | list):
                    next_state = next_state.copy()
                if isinstance(reward, np.ndarray):
                    reward = reward.copy()
                    terminated = np.array(terminated)
                result = (next_state, reward, terminated)
            results.append(result)
        return results, outcomes_by_call

    def _with_working_state_type(self, call: Callable[[], _Returned]) -> _Returned:
        """Return `call()`, tried with each type of state in turn. The first type that works stays in use."""
        user_types = self.states.user_types
        errors = []
        for index, user_type in enumerate(user_types):
            if self.vectorized and user_type is object:
                continue
            self.states.user_types = user_types[index:]
            try:
                return call()
            except (IndexError, TypeError, ValueError) as error:
                errors.append(error)
        self.states.user_types = user_types
        raise errors[-1]


def _check_function(function: object, name: str) -> None:
    if not callable(function):
        raise WrongKindError(f"{name} must be a function, not {abridged(function)}")
