"""Checking what a user's step function returned for a batch. An error shows the call that was at fault."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ramcp_gym._utils.abridging import abridged
from ramcp_gym._utils.arrays import Flags, Floats, Ints
from ramcp_gym._utils.checks import float_array
from ramcp_gym.simulators.actions import Actions
from ramcp_gym.simulators.states import StateRows
from ramcp_gym.simulators.thetas import Thetas


class _UserForms(Protocol):
    """What this module needs of a `GenerativeModel`: the forms in which the user's function knows things."""

    vectorized: bool
    shape: tuple[int, ...]
    size: int

    def user_states(self, rows: StateRows) -> Any:
        """Return some states as the user's function takes them."""

    def user_actions(self, actions: Actions) -> Any:
        """Return some actions as the user's function takes them."""

    def user_shape(self, batch_shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return a batch's shape as the user's function knows it."""


class StepCheck(NamedTuple):
    """The arguments of one batch of steps, against which its results are checked."""

    system: _UserForms
    thetas: Thetas
    models: Ints  # [batch]
    rows: StateRows  # [batch, dimension]
    actions: Actions

    def unpack(self, results: list[Any]) -> tuple[NDArray[Any], Floats, Flags]:
        """Return the next states, the rewards and the endings, or raise a `ValueError` at a faulty one.

        The states keep the type that the function gave them, so that large integers stay exact.
        """
        try:
            parts = results[0] if self.system.vectorized else zip(*results, strict=True)
            states, rewards, terminated = map(np.array, parts)
            float_states = states.astype(float)
            rewards = rewards.astype(float)
        except (TypeError, ValueError):
            raise self._malformed(results) from None
        if terminated.dtype.kind not in "biuf":
            raise self._malformed(results)

        terminated = self._one_for_each(terminated, "terminated")
        self._check_finite(terminated, "terminated")
        rewards = self._one_for_each(rewards, "reward")
        self._check_finite(rewards, "reward")
        terminated = terminated.astype(bool)

        float_states = self._one_for_each(float_states, "next_state", self.system.shape)
        if not np.isfinite(float_states.sum()):
            # Nothing follows an ending, so it needs no state. The state before it takes that place.
            stateless = ~self._are_finite(float_states) & terminated
            float_states[stateless] = self.rows[stateless, : self.system.size].reshape(-1, *self.system.shape)
            self._check_finite(float_states, "next_state")
            states = float_states
        return states, rewards, terminated

    def outcomes(self, by_call: list[Mapping[str, Any]], names: Sequence[str]) -> Floats:
        """Return `[batch, outcome]`, from the mapping that each call returned. All must have these names."""
        expected = set(names)
        for index, amounts in enumerate(by_call):
            if amounts.keys() != expected:
                call = self._describe_batch() if self.system.vectorized else self._describe_call(index)
                raise ValueError(
                    f"{call} returned the outcomes {list(amounts)}, but its first call gave {list(names)}"
                )

        table = np.empty((len(self.models), len(names)))
        for column, name in enumerate(names):
            given = by_call[0][name] if self.system.vectorized else [amounts[name] for amounts in by_call]
            label = f"outcome {name!r}"
            numbers = self._one_for_each(float_array(given, f"the {label} that step returns"), label)
            self._check_finite(numbers, label)
            table[:, column] = numbers
        return table

    def _one_for_each(self, part: NDArray[Any], name: str, shape: tuple[int, ...] = ()) -> NDArray[Any]:
        """Return one part of the results as `[batch, *shape]`. A lone number stands for the whole batch."""
        batch_size = len(self.models)
        if part.ndim == 0:
            part = np.full(batch_size, part)
        if part.shape != (batch_size, *shape):
            actual = self.system.user_shape(part.shape)
            expected = self.system.user_shape((batch_size, *shape))
            raise ValueError(f"{self._describe_batch()} returned a {name} of shape {actual}, not {expected}")
        return part

    def _check_finite(self, part: NDArray[Any], name: str) -> None:
        """Raise a `ValueError` at the first step for which `part[batch, ...]` is not finite."""
        if np.isfinite(part.sum()):  # This is quicker than testing each number.
            return
        are_finite = self._are_finite(part)
        if not are_finite.all():
            index = int(are_finite.argmin())
            call = self._describe_call(index)
            raise ValueError(f"{call} returned the {name} {part[index]}; it must be finite, and not NaN")

    def _are_finite(self, part: NDArray[Any]) -> Flags:
        return np.isfinite(part).reshape(len(self.models), -1).all(axis=1)

    def _malformed(self, results: list[Any]) -> ValueError:
        """Return the error for the first result that is not a state, a reward and an ending."""
        shape = self.system.shape
        index = next((index for index, result in enumerate(results) if not _is_step(result, shape)), 0)
        call = self._describe_batch() if self.system.vectorized else self._describe_call(index)
        return ValueError(
            f"{call} must return (next_state, reward, terminated) with a state of shape {shape}, "
            f"not {abridged(results[index])}"
        )

    def _describe_call(self, index: int) -> str:
        theta = self.thetas.values[self.models[index]]
        state = self.system.user_states(self.rows)[index]
        action = self.system.user_actions(self.actions)[index]
        return f"step({abridged(theta)}, {abridged(state)}, {action}, rng)"

    def _describe_batch(self) -> str:
        """Return the call to blame for a fault of the whole batch, as text."""
        if not self.system.vectorized:
            return self._describe_call(0)
        shape = (len(self.models), *self.system.shape)
        return f"step(theta, state, action, rng), on states of shape {shape},"


def _is_step(result: Any, state_shape: tuple[int, ...]) -> bool:
    """Return whether `result` is one state of that shape, followed by two numbers."""
    try:
        return [np.asarray(part, float).shape for part in result] == [state_shape, (), ()]
    except (TypeError, ValueError):
        return False
