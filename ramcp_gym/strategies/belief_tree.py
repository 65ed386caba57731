"""The expected posterior under a finite-state controller.

The posterior depends on the whole history, so the occupancy of `occupancy.py` is kept apart by belief, as
well as by node. Histories that lead to the same belief share an entry. Even so their number can grow
exponentially, and the steps that cannot be afforded are sampled.
"""

from collections.abc import Iterator

import numpy as np

from ramcp_gym._utils.arrays import Floats, sums_by
from ramcp_gym.belief import log_of
from ramcp_gym.strategies.controllers import FiniteStateController
from ramcp_gym.strategies.occupancy import Fanout, Occupancy, running_states
from ramcp_gym.strategies.players import ControllerPlayer
from ramcp_gym.strategies.results import BeliefMeans, Effort
from ramcp_gym.strategies.sampled import sampled_beliefs
from ramcp_gym.strategies.worlds import TableWorld, first_beliefs, learn_from

# The most work for the exact steps, which is under a second: links, and the numbers in their occupancies.
_MOST_LINKS = 200_000
_MOST_CELLS = 8_000_000
_DIGITS = 9  # Beliefs are the same if their logarithms agree to so many decimals.


def expected_beliefs(controller: FiniteStateController, steps: int, effort: Effort) -> BeliefMeans:
    """Return the expected posterior from the start up to `steps`. An ended episode keeps its last."""
    exact = np.stack(list(_exact_beliefs(controller, steps)), axis=1)
    n_exact = exact.shape[1]
    if n_exact == steps + 1:
        return BeliefMeans(exact, np.broadcast_to(0.0, exact.shape))
    beliefs = sampled_beliefs(TableWorld(controller.problem), ControllerPlayer(controller), steps, effort)
    beliefs.means[:, :n_exact] = exact
    beliefs.errors[:, :n_exact] = 0
    return beliefs


def _exact_beliefs(controller: FiniteStateController, steps: int) -> Iterator[Floats]:
    """Yield `[true model, model]` for each step from the start, for as long as the work can be afforded."""
    form = controller.problem.seen
    n_models = form.n_models
    is_running = running_states(form)
    occupancy = Occupancy.at_start(controller)
    beliefs = first_beliefs(form, form.prior, occupancy.states)  # [entry, hidden]
    links_left = min(_MOST_LINKS, _MOST_CELLS // occupancy.weights[0].size)

    def expected(occupancy: Occupancy, beliefs: Floats) -> Floats:
        """Return the part of the expected posterior that some entries make."""
        n_entries, n_origins, n_hidden = occupancy.weights.shape
        n_parts = n_hidden // n_models
        by_true_model = occupancy.weights.reshape(n_entries, n_models, n_origins * n_parts).sum(axis=2)
        return by_true_model.T @ beliefs.reshape(n_entries, n_models, n_parts).sum(axis=2)

    of_ended = np.zeros((n_models, n_models))
    for step in range(steps + 1):
        goes_on = is_running[occupancy.states]
        of_ended = of_ended + expected(occupancy.where(~goes_on), beliefs[~goes_on])
        occupancy = occupancy.where(goes_on)
        beliefs = beliefs[goes_on]
        yield of_ended + expected(occupancy, beliefs)
        if step == steps or not goes_on.any():
            continue

        # The links are counted before they are made, by the most that any action of their states has.
        widest_rows = (
            np.diff(form.dynamics.row_start).reshape(form.n_states, -1)[occupancy.states].max(axis=1)
        )
        links_left -= widest_rows.sum()
        if links_left < 0:
            return
        occupancy, beliefs = _after_step(controller, occupancy, beliefs, step)


def _after_step(
    controller: FiniteStateController, running: Occupancy, beliefs: Floats, step: int
) -> tuple[Occupancy, Floats]:
    """Return the occupancy after a step, with an entry for each node and belief; and those beliefs."""
    dynamics = controller.problem.seen.dynamics
    fanout = Fanout.of(controller, running, step)
    n_links = len(fanout.edge)
    by_link = fanout.carry(dynamics, running.weights, np.arange(n_links), n_links)
    possible = np.flatnonzero(by_link.any(axis=(1, 2)))
    posteriors = learn_from(dynamics, beliefs[fanout.source[possible]], fanout.edge[possible])

    keys = np.column_stack((fanout.child[possible], log_of(posteriors).round(_DIGITS)))
    _, first, entry = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    merged = sums_by(entry.ravel(), by_link[possible].reshape(len(possible), -1), len(first))
    kept = possible[first]
    occupancy = Occupancy(fanout.child[kept], fanout.next_state[kept], merged.reshape(-1, *by_link.shape[1:]))
    return occupancy, posteriors[first]
