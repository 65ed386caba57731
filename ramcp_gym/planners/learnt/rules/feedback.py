"""A linear feedback law for each model, averaged by the belief. It holds what is unstable, such as a pole.

Each law is a linear-quadratic regulator (Anderson and Moore, 1990, "Optimal Control: Linear Quadratic
Methods"). Around a point, with z and v the scaled offsets of the state and of the action from it, finite
differences give a model's step and its cost, which is the negative of its reward, as

    next z = A z + B v + c,        cost = z' Q z + 2 q' z + v' R v + 2 r' v.

Q and R are diagonal. They are the reward's curvature plus a *penalty*, since a reward for merely staying up
has no curvature at all. With P the solution of the Riccati equation at the discount g, the best law is

    v = -K z - G^-1 (r + g B' (P c + p)),    where  G = R + g B' P B,   K = g G^-1 B' P A,
                                             and    p = q - K' r + g (A - B K)' (P c + p).

No one says where the equilibrium is. So the point starts at a guess, and moves a few times to where the law
would bring the system to rest.
"""

from typing import NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym.simulators.actions import ActionBox, Actions
from ramcp_gym.simulators.problem import GenerativeProblem
from ramcp_gym.simulators.rule import DecisionRule, EpisodeBatch
from ramcp_gym.simulators.states import StateRows

_LINEARISATIONS = 3
_STEPS_TO_REST = 128
_FARTHEST_MOVE = 3.0  # of the point, in scaled units. A linear model says little about what lies further.
_MOST_DISCOUNT = 0.995  # Below 1, a dimension that no action can move, such as a target, has a finite cost.

# The finite differences, in scaled units. Random steps are smooth only on average, and over a wider stretch.
_DIFFERENCE = 0.01
_RANDOM_DIFFERENCE = 0.1
_RANDOM_SAMPLES = 32


class Penalty(NamedTuple):
    """What is added to the diagonals of Q and R, in units of the rewards' spread."""

    state: float
    action: float


class FeedbackUnits(NamedTuple):
    """The scales on which a simulator's states and rewards vary."""

    dimensions: Ints  # [counted dimension], those that a law reads
    state: Floats  # [counted dimension]
    reward: float


class FeedbackRule(DecisionRule):
    """Plays the mean, under the belief, of the scaled actions `offsets[m] + gains[m] @ state`.

    Args:
        box: The limits of the actions.
        models: `[rule's model]`, their indices in the problem.
        dimensions: `[counted dimension]`, those of the state that the laws read.
        offsets: `[rule's model, action dimension]`.
        gains: `[rule's model, action dimension, counted dimension]`.
    """

    name = "a feedback law for each model"

    def __init__(
        self, box: ActionBox, models: Ints, dimensions: Ints, offsets: Floats, gains: Floats
    ) -> None:
        self.models = models
        self._box = box
        self._dimensions = dimensions
        self._offsets = offsets
        self._gains = gains

    def choose(self, now: EpisodeBatch) -> Actions:
        """Return the mean of the laws' actions, cut to the box."""
        by_model = self._offsets + np.einsum("mad,nd->nma", self._gains, now.rows[:, self._dimensions])
        return self._box.from_scaled(np.einsum("nm,nma->na", now.beliefs, by_model))


class _LocalModel(NamedTuple):
    """The terms of the module's first formula, less the penalty."""

    by_state: Floats  # A
    by_action: Floats  # B
    drift: Floats  # c
    curvature: Floats  # the diagonal of Q, and then that of R
    slope: Floats  # q, and then r


class FeedbackDesign:
    """Works out feedback laws for a simulator.

    Args:
        problem: The simulator.
        box: The limits of its actions.
        units: The scales of its states and rewards.
        seed: That of every simulated step, so that noise cancels in the differences.
    """

    def __init__(self, problem: GenerativeProblem, box: ActionBox, units: FeedbackUnits, seed: int) -> None:
        self._problem = problem
        self._box = box
        self._units = units
        self._seed = seed
        is_random = problem.system.is_random
        self._difference = _RANDOM_DIFFERENCE if is_random else _DIFFERENCE
        self._n_samples = _RANDOM_SAMPLES if is_random else 1

    @property
    def steps_per_law(self) -> int:
        """How many steps are simulated for one model's law."""
        n_variables = len(self._units.dimensions) + self._box.size
        return _LINEARISATIONS * (2 * n_variables + 1) * self._n_samples

    def rule(self, models: Ints, guess: StateRows, penalty: Penalty) -> FeedbackRule | None:
        """Return the rule whose laws start from `guess[dimension]`, or None if some model has no law."""
        try:
            with np.errstate(all="ignore"):
                laws = [self._law(model, guess, penalty) for model in models]
        except Exception:  # The system may not be controllable, or a shifted state may be no state at all.
            return None
        offsets, gains = map(np.array, zip(*laws, strict=True))
        if not (np.isfinite(offsets).all() and np.isfinite(gains).all()):
            return None
        return FeedbackRule(self._box, models, self._units.dimensions, offsets, gains)

    def _law(self, model: int, guess: StateRows, penalty: Penalty) -> tuple[Floats, Floats]:
        """Return one model's offsets and gains, as `FeedbackRule` takes them."""
        dimensions, scale, _ = self._units
        row = guess.astype(float)
        action = np.zeros(self._box.size)
        for _ in range(_LINEARISATIONS):
            local = self._linearise(model, row, action)
            offset, gain = self._regulator(local, penalty)
            gains = gain / scale
            offsets = action + offset - gains @ row[dimensions]

            # Move the point to where the law comes to rest, but keep the differences inside the box.
            rest = np.zeros(len(dimensions))
            closed_loop = local.by_state + local.by_action @ gain
            push = local.by_action @ offset + local.drift
            for _ in range(_STEPS_TO_REST):
                rest = closed_loop @ rest + push
            row[dimensions] += scale * np.clip(rest, -_FARTHEST_MOVE, _FARTHEST_MOVE)
            action = np.clip(action + offset + gain @ rest, self._difference - 1, 1 - self._difference)
        return offsets, gains

    def _linearise(self, model: int, row: Floats, action: Floats) -> _LocalModel:
        """Return the local model around a state and a scaled action, by central differences."""
        n_states = len(self._units.dimensions)
        n_variables = n_states + self._box.size
        size = self._difference
        shifts = size * np.vstack((np.zeros(n_variables), np.eye(n_variables), -np.eye(n_variables)))
        outcomes = np.array([self._mean_outcome(model, row, action, shift) for shift in shifts])

        centre = outcomes[0]
        ahead, behind = np.split(outcomes[1:], 2)  # [variable, outcome]
        slopes = (ahead - behind) / (2 * size)
        cost_curvature = (ahead + behind - 2 * centre)[:, -1] / size**2
        return _LocalModel(
            by_state=slopes[:n_states, :-1].T,
            by_action=slopes[n_states:, :-1].T,
            drift=centre[:-1],
            curvature=np.maximum(cost_curvature, 0) / 2,
            slope=slopes[:, -1] / 2,
        )

    def _mean_outcome(self, model: int, row: Floats, action: Floats, shift: Floats) -> Floats:
        """Return the mean next z, and then the mean cost, of a step with z and v set to `shift`."""
        dimensions, scale, reward_unit = self._units
        rows = np.tile(row, (self._n_samples, 1))
        rows[:, dimensions] += scale * shift[: len(dimensions)]
        points = np.tile(self._box.from_scaled(action + shift[len(dimensions) :]), (self._n_samples, 1))
        rng = np.random.default_rng(self._seed)
        steps = self._problem.step(np.full(self._n_samples, model), rows, points, rng)
        next_offset = (steps.state.mean(axis=0) - row)[dimensions] / scale
        return np.append(next_offset, -steps.reward.mean() / reward_unit)

    def _regulator(self, local: _LocalModel, penalty: Penalty) -> tuple[Floats, Floats]:
        """Return the best law as `v = offset + gain @ z`. The names are those of the module's formulas."""
        from scipy.linalg import solve_discrete_are

        A, B, c, curvature, slope = local
        n_states = len(A)
        Q = np.diag(curvature[:n_states] + penalty.state)
        R = np.diag(curvature[n_states:] + penalty.action)
        q, r = np.split(slope, [n_states])
        g = min(self._problem.discount, _MOST_DISCOUNT)

        P = solve_discrete_are(g**0.5 * A, g**0.5 * B, Q, R)
        G = R + g * B.T @ P @ B
        K = np.linalg.solve(G, g * B.T @ P @ A)
        carried_back = g * (A - B @ K).T
        p = np.linalg.solve(np.eye(n_states) - carried_back, q - K.T @ r + carried_back @ P @ c)
        return -np.linalg.solve(G, r + g * B.T @ (P @ c + p)), -K
