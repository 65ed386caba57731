"""A user's step function, called on batches of states and checked each time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.abridging import abridged
from ramcp_gym._utils.arrays import Flags, Floats, Ints
from ramcp_gym._utils.messages import WrongKindError
from ramcp_gym.simulators.states import Rows, States


class Steps(NamedTuple):
    state: Rows
    reward: Floats  # [batch]
    terminated: Flags  # [batch]


class Thetas:
    """The models' parameters, as a list and, for a vectorised function, stacked."""

    def __init__(self, values: Sequence[Any], system: "System") -> None:
        self.values, self._stacked = list(values), None
        self._prepared = self.values if system.prepare is None else list(map(system.prepare, self.values))
        if system.vectorized:
            try:
                first = self.values[0]
                self._stacked = (
                    {key: np.array([theta[key] for theta in self.values]) for key in first}
                    if isinstance(first, Mapping)
                    else np.array(self.values)
                )
            except (KeyError, TypeError, ValueError) as error:
                raise ValueError(
                    f"with vectorized=True, the models must stack into one array: {error}"
                ) from None

    def pick(self, models: Ints, prepared: bool = False) -> Any:
        values = self._prepared if prepared else self.values
        if isinstance(self._stacked, dict):
            return {key: column[models] for key, column in self._stacked.items()}
        return (
            [values[model] for model in models.tolist()]
            if self._stacked is None
            else self._stacked.take(models, 0)
        )


class System:
    """Inside, states are rows of numbers. Where rewards are evidence, the last reward is one more."""

    jitter: Floats | float = 0.0  # by dimension, how far `try_out` saw the last digits of a step vary

    def __init__(
        self,
        step: Callable[..., Any],
        start: Any,
        *,
        log_likelihood: Callable[..., Any] | None = None,
        allowed: Callable[..., Any] | None = None,
        vectorized: bool = False,
        observe_rewards: bool = False,
        prepare: Callable[[Any], Any] | None = None,  # from a theta to what `step` takes for it
    ) -> None:
        for name, function in (
            ("step", step),
            ("log_likelihood", log_likelihood or step),
            ("allowed", step if allowed is None else allowed),
        ):
            if not callable(function):
                raise WrongKindError(f"{name} must be a function, not {abridged(function)}")
        self.function, self.likelihood, self.allowed, self.prepare = step, log_likelihood, allowed, prepare
        self.vectorized, self.observe_rewards = bool(vectorized), bool(observe_rewards)
        self.states = States(start)
        self.shape, self.size = self.states.shape, self.states.size
        self.width = self.size + self.observe_rewards  # of a row
        self.is_random = True  # these three are what `try_out` found
        self.ends_by_chance = False  # whether models can differ in ending, and not in the state
        self.on_trial = False

    def step(
        self, thetas: Thetas, models: Ints, rows: Rows, actions: Ints, rng: np.random.Generator
    ) -> Steps:
        picked, count = thetas.pick(models, prepared=True), len(models)

        def call(at: int) -> str:
            if self.vectorized and at < 0:
                return f"step(theta, state, action, rng), on states of shape {(count, *self.shape)},"
            theta, state = thetas.values[models[max(at, 0)]], self.as_given(rows)[max(at, 0)]
            return f"step({abridged(theta)}, {abridged(state)}, {actions[max(at, 0)]}, rng)"

        results = self._in_some_form(lambda: self._results(picked, self.as_given(rows), actions, rng))
        try:
            parts = results[0] if self.vectorized else zip(*results, strict=True)
            state, reward, ended = (np.array(part) for part in parts)
            numbers = state.astype(float), reward.astype(float), ended
        except (TypeError, ValueError):
            numbers = None
        if numbers is None or ended.dtype.kind not in "biuf":
            odd = next((at for at, result in enumerate(results) if not self._is_step(result)), 0)
            raise ValueError(
                f"{call(-1 if self.vectorized else odd)} must return (next_state, reward, terminated) with a "
                f"state of shape {self.shape}, not {abridged(results[odd])}"
            )
        found = [
            np.full(count, part) if part.ndim == 0 else part for part in numbers
        ]  # one may stand for all
        shapes = (count, *self.shape), (count,), (count,)
        for place in (2, 1, 0):
            name, part = ("next_state", "reward", "terminated")[place], found[place]
            if part.shape != shapes[place]:
                got, wanted = (each[not self.vectorized :] for each in (part.shape, shapes[place]))
                raise ValueError(f"{call(-1)} returned a {name} of shape {got}, not {wanted}")
            if not np.isfinite(part.sum()):
                bad = ~np.isfinite(part).reshape(count, -1).all(axis=1)
                if place == 0:  # nothing follows an ending, so it needs no state
                    gone = bad & (found[2] != 0)
                    part[gone], state, bad = (
                        rows[gone, : self.size].reshape(-1, *self.shape),
                        part,
                        bad & ~gone,
                    )
                for at in np.flatnonzero(bad)[:1]:
                    raise ValueError(
                        f"{call(at)} returned the {name} {part[at]}; it must be finite, and not NaN"
                    )
        after = self.states.admit(np.broadcast_to(state, shapes[0]), self.on_trial).reshape(count, self.size)
        return Steps(self.with_rewards(after, found[1]), found[1], found[2].astype(bool))

    def with_rewards(self, rows: Rows, rewards: Any) -> Rows:
        if not self.observe_rewards:
            return rows
        if rows.dtype != np.float64:
            raise ValueError("observe_rewards cannot be combined with a state of integers beyond 2**53")
        return np.column_stack((rows, np.broadcast_to(rewards, len(rows))))

    def legal(self, rows: Rows, n_actions: int) -> Flags:
        """`[batch, action]`."""
        if (allowed := self.allowed) is None or not len(rows):
            return np.ones((len(rows), n_actions), bool)
        found = self._in_some_form(
            lambda: (
                allowed(self.as_given(rows)) if self.vectorized else list(map(allowed, self.as_given(rows)))
            )
        )
        mask = checks.float_array(found, "what allowed(state) returns")
        if mask.shape[-1:] != (n_actions,) or mask.ndim > 2 or ((mask != 0) & (mask != 1)).any():
            raise ValueError(
                f"allowed(state) must return True or False for each of the {n_actions} actions, not "
                f"{abridged(found[0])}"
            )
        mask = np.broadcast_to(mask, (len(rows), n_actions))
        for at in np.flatnonzero(~mask.any(axis=1))[:1]:
            raise ValueError(
                f"allowed({abridged(self.as_given(rows)[at])}) leaves no action, though the episode goes on"
            )
        return mask > 0

    def _results(self, thetas: Any, states: Any, actions: Ints, rng: np.random.Generator) -> list[Any]:
        step, results = self.function, []
        calls = (
            [(thetas, states, actions.copy())]
            if self.vectorized
            else zip(thetas, states, actions.tolist(), strict=True)
        )
        for theta, state, action in calls:
            result = step(theta, state, action, rng)
            if isinstance(result, tuple | list) and len(result) == 3:
                after, reward, ended = result
                if after is None and np.all(ended):
                    after = state
                # The function may fill the same array again at its next call.
                result = after.copy() if isinstance(after, np.ndarray | list) else after, reward, ended
                if isinstance(reward, np.ndarray):
                    result = result[0], reward.copy(), np.array(ended)
            results.append(result)
        return results

    def _in_some_form(self, call: Callable[[], Any]) -> Any:
        forms, errors = self.states.forms, []
        for first in range(len(forms)):
            self.states.forms = forms[first:]
            try:
                if not (self.vectorized and forms[first] is object):
                    return call()
            except (IndexError, TypeError, ValueError) as error:
                errors.append(error)
        self.states.forms = forms
        raise errors[-1]

    def log_likelihood(
        self, thetas: Thetas, models: Ints, rows: Rows, actions: Ints, next_rows: Rows
    ) -> Floats:
        """`[step, model]`."""
        function, count = self.likelihood, len(models)
        assert function is not None
        name = "log_likelihood(theta, state, action, next_state)"
        picked = thetas.pick(np.tile(models, len(rows)))

        def call() -> Floats:
            before, after = (self.as_given(part.repeat(count, axis=0)) for part in (rows, next_rows))
            rewards = [self.column(next_rows[:, -1].repeat(count))] * self.observe_rewards
            return self.apply(
                function, name, picked, before, self.column(actions.repeat(count)), after, *rewards
            )

        with np.errstate(divide="ignore"):
            found = self._in_some_form(call).reshape(len(rows), count)
        for at, model in np.argwhere(~(found < np.inf))[:1]:
            arguments = (
                thetas.values[models[model]],
                self.as_given(rows)[at],
                int(actions[at]),
                self.as_given(next_rows)[at],
            )
            raise ValueError(
                f"log_likelihood({', '.join(map(abridged, arguments))}) returned {found[at, model]}; "
                "it must not be NaN or +inf"
            )
        return found

    def apply(self, function: Callable[..., Any], name: str, *columns: Any) -> Floats:
        """One number for each place in the batch, by one call or by one for each."""
        count = max(len(column) for column in columns if isinstance(column, list | np.ndarray))
        result = (
            function(*columns) if self.vectorized else [function(*row) for row in zip(*columns, strict=True)]
        )
        found = checks.float_array(result, f"what {name} returns")
        if found.shape not in ((count,), ()):
            raise ValueError(
                f"{name} must return one number for each state, not shape "
                f"{found.shape[not self.vectorized :]}"
            )
        return np.broadcast_to(found, count)

    def column(self, numbers: Any) -> Any:
        return numbers if self.vectorized else numbers.tolist()

    def as_given(self, rows: Rows) -> Any:
        given = self.states.as_given(rows)
        return given if self.vectorized else list(given) if self.shape else given.tolist()

    def _is_step(self, result: Any) -> bool:
        try:
            return [np.asarray(part, float).shape for part in result] == [self.shape, (), ()]
        except (TypeError, ValueError):
            return False
