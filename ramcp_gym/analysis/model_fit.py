"""Does any model fit? A test of a history against all the models, which may be looked at after every step.

A posterior cannot tell: it becomes certain of the least wrong model, however wrong that is. So each model is
also set against alternatives that are not in the list. With p the model's prediction of a step, and q an
alternative's, made from the steps before it,

    E = the product over the steps of  q(what was seen) / p(what was seen).

If the model is true, E is a martingale that starts at 1, whatever chose the actions. So is any average of
such products. By Ville's inequality it then *ever* reaches 200 in at most one episode in 200; see Ramdas,
Grunwald, Vovk and Shafer (2023), "Game-theoretic statistics and safe anytime-valid inference". A model is
rejected once its E has done so, and the alarm is raised when all are rejected.

E is the average of three kinds of alternative:

1. The next state leans one way at every step: q is p * exp(tilt * score), normalised. A score is the position
   of the next state, in standard units, or how surprising the model finds it. This needs no state to recur.
2. The same, with a score and a tilt for each action, since a model may be wrong about only one.
3. Each state and action has probabilities of its own, which are learnt by counting. They start near p.
"""

import math

import numpy as np

from ramcp_gym._utils.arrays import Flags, Floats
from ramcp_gym.belief import log_of
from ramcp_gym.problem import TabularProblem

FALSE_ALARM_RATE = 0.01  # This is what users are promised.
# Ville's bound is nearly tight. Twice the limit that it needs leaves room for tables that are only estimates.
_LIMIT = 2 / FALSE_ALARM_RATE

_TILTS = np.array([-2, -1, -0.5, -0.25, 0.25, 0.5, 1, 2])
_GREATEST_SCORE = 3  # in standard units. Without a limit, a tilt would stake all on the rarest outcome.
_PRIOR_COUNTS = np.array(
    [2.0, 20.0]
)  # how many steps the model's own prediction counts for, in the third kind
_EVEN_SHARE = 0.05  # of that prediction is spread evenly, so that what the model all but rules out can count


class FitTest:
    """The test, after the steps so far.

    Args:
        problem: The problem as the user stated it.

    Attributes:
        is_rejected: `[model]`, whether its E has ever reached the limit. If models switch, it is the first
            one.
    """

    def __init__(self, problem: TabularProblem) -> None:
        self._problem = problem
        self._dynamics = problem.seen.dynamics
        n_models = problem.n_models
        self.is_rejected: Flags = np.zeros(n_models, bool)
        self._tilted: dict[int, Floats] = {}  # by action, log E as [score and tilt, model]
        self._counted: Floats = np.zeros((len(_PRIOR_COUNTS), n_models))  # log E
        self._counts: dict[int, Floats] = {}  # by the first edge of a row, how often each of its edges came
        self._centres = None
        if (
            problem.grid is not None
        ):  # The end of the episode has no position, and gets that of the first cell.
            centres = problem.grid.centres()
            self._centres = np.vstack((centres, centres[0]))

    @property
    def no_model_fits(self) -> bool:
        """Whether every model has been rejected."""
        return bool(self.is_rejected.all())

    def add_step(self, state: int, action: int, next_state: int, predictions: Floats) -> None:
        """Take in a step, with the probabilities that the models gave its row's edges, `[edge, model]`."""
        edges = self._dynamics.edges(state, action)
        edge = self._dynamics.find_edge(state, action, next_state)
        is_impossible = (
            np.ones(len(self.is_rejected), bool) if edge is None else predictions[edge - edges.start] == 0
        )
        # A grid's tables are sampled, so a step that they all but rule out is no proof against the simulator.
        has_true_tails = self._problem.grid is None
        if has_true_tails:
            self.is_rejected |= is_impossible
        if edge is None or is_impossible.all():
            return

        # For a model that rules the step out, any prediction will do that keeps the arithmetic finite.
        predictions = np.where(is_impossible, 1 / len(predictions), predictions)
        seen = edge - edges.start
        tilted = _log_ratios_of_tilts(self._positions(edges), predictions, seen)
        self._tilted[action] = self._tilted.get(action, 0.0) + tilted

        counts = self._counts.setdefault(edges.start, np.zeros(len(predictions)))
        even_share = _EVEN_SHARE if has_true_tails else 0
        first_guess = (1 - even_share) * predictions[seen] + even_share / len(predictions)
        learnt = (_PRIOR_COUNTS[:, None] * first_guess + counts[seen]) / (
            _PRIOR_COUNTS[:, None] + counts.sum()
        )
        self._counted += np.log(learnt) - np.log(predictions[seen])
        counts[seen] += 1
        self.is_rejected |= self.log_evidence() >= math.log(_LIMIT)

    def log_evidence(self) -> Floats:
        """Return `[model]`, the logarithm of E."""
        by_action = list(self._tilted.values())
        all_actions_alike = _log_mean(np.sum(by_action, axis=0))
        # Half of each action's stake is not bet, so the actions that a model has right cost little.
        each_action_apart = np.sum(
            [np.logaddexp(_log_mean(tilted), 0) - math.log(2) for tilted in by_action], axis=0
        )
        return _log_mean(np.array([all_actions_alike, each_action_apart, _log_mean(self._counted)]))

    def _positions(self, edges: slice) -> Floats:
        """Return `[score, edge]`, numbers that put in order what the edges of a row show."""
        dynamics = self._dynamics
        next_states = dynamics.next_state[edges]
        if self._centres is not None:
            return self._centres[next_states].T
        positions = [next_states if self._problem.sensor is None else dynamics.signal[edges, 0]]
        if self._problem.observe_rewards:
            positions.append(dynamics.signal[edges, 1])
        return np.array(positions, float)


def _log_ratios_of_tilts(positions: Floats, predictions: Floats, seen: int) -> Floats:
    """Return `[score and tilt, model]`, the logarithm of q / p for the edge that was seen."""
    surprise = np.where(predictions > 0, -log_of(predictions), 0)
    by_position = np.broadcast_to(positions[..., None], (len(positions), *predictions.shape))
    scores = np.concatenate((by_position, surprise[None]))  # [score, edge, model]
    deviations = scores - (scores * predictions).sum(axis=1, keepdims=True)
    spreads = np.sqrt((deviations**2 * predictions).sum(axis=1, keepdims=True))
    # A score that differs only by rounding says nothing, and is left at about 0.
    standard = np.clip(deviations / np.maximum(spreads, 1e-9), -_GREATEST_SCORE, _GREATEST_SCORE)

    exponents = _TILTS[:, None, None, None] * standard  # [tilt, score, edge, model]
    log_ratios = exponents[:, :, seen] - np.log((np.exp(exponents) * predictions).sum(axis=2))
    return log_ratios.reshape(-1, predictions.shape[1])


def _log_mean(logarithms: Floats) -> Floats:
    """Return the logarithm of the mean, over the first axis, of the numbers with these logarithms."""
    return np.logaddexp.reduce(logarithms, axis=0) - math.log(len(logarithms))
