"""Carrying the probability of a controller's nodes forward by one step.

The *occupancy* of a node is the probability of being in it, with each hidden state. With M_e as in
`problem/bayes.py`, a step gives

    occupancy'[child] = sum over the nodes, their choices and the edges e that lead to that child of
                        the choice's probability * occupancy[node] M_e.

Results go by the model that an episode began in. Where models switch, the hidden state no longer tells that,
so the occupancy has an axis of *origins*, as `problem.origins` gives them.
"""

from typing import NamedTuple, Self

import numpy as np

from ramcp_gym._compile.kernels import kernel
from ramcp_gym._utils.arrays import Flags, Floats, Ints, ranges
from ramcp_gym.policies.graph import row_spans
from ramcp_gym.problem import Dynamics, TabularProblem
from ramcp_gym.problem.bayes import forward
from ramcp_gym.strategies.controllers import FiniteStateController, NodeChoices


class Occupancy(NamedTuple):
    """Where an episode may be. A node may come more than once."""

    nodes: Ints  # [entry]
    states: Ints  # [entry]
    weights: Floats  # [entry, origin, hidden]

    @classmethod
    def at_start(cls, controller: FiniteStateController) -> Self:
        """Return an entry for each member of the controller in each start state."""
        form = controller.problem.seen
        starts = np.flatnonzero(form.start)
        by_origin = [form.lift(origin, starts) for origin in form.origins(np.ones(form.n_models))]
        by_start = form.start[starts, None, None] * np.stack(by_origin, axis=1)
        weights = np.concatenate([weight * by_start for weight in controller.weights])
        return cls(controller.roots(starts).ravel(), np.tile(starts, len(controller.weights)), weights)

    def where(self, keep: Flags) -> "Occupancy":
        """Return the entries that `keep` marks."""
        return self if keep.all() else Occupancy._make(column[keep] for column in self)

    def possible(self) -> "Occupancy":
        """Return the entries that have any probability."""
        return self.where(self.weights.sum(axis=(1, 2)) > 0)


class Fanout(NamedTuple):
    """All that can follow the entries of an occupancy. A *link* is a choice, with one edge of its row."""

    choices: NodeChoices
    choice: Ints  # [link]
    edge: Ints  # [link]
    next_state: Ints  # [link]
    child: Ints  # [link]

    @classmethod
    def of(cls, controller: FiniteStateController, running: Occupancy, step: int) -> Self:
        """Return what can follow at this step, in entries where the episode goes on."""
        dynamics = controller.problem.seen.dynamics
        choices = controller.choices(running.nodes, running.states, step)
        first_edge, n_edges = row_spans(dynamics, running.states[choices.owner], choices.action)
        choice = np.arange(len(n_edges)).repeat(n_edges)
        edge = ranges(first_edge, n_edges)
        next_state = dynamics.next_state[edge].astype(np.int64)
        return cls(
            choices, choice, edge, next_state, controller.children(choices.key[choice], edge, next_state)
        )

    @property
    def source(self) -> Ints:
        """`[link]`, the entry that each link leaves."""
        return self.choices.owner[self.choice]

    def carry(self, dynamics: Dynamics, weights: Floats, target: Ints, n_targets: int) -> Floats:
        """Return the weights after the step, with each link's added to its entry in `target[link]`."""
        carried = np.zeros((n_targets, *weights.shape[1:]))
        links = np.stack((self.source, self.edge, target), axis=1).astype(np.int64, copy=False)
        probability = self.choices.probability[self.choice]
        _carry(
            dynamics, links, probability, np.ascontiguousarray(weights), carried, np.empty(weights.shape[2])
        )
        return carried

    def after(self, dynamics: Dynamics, weights: Floats) -> Occupancy:
        """Return the occupancy after the step, with one entry for each node that can be reached."""
        nodes, one_link, target = np.unique(self.child, return_index=True, return_inverse=True)
        carried = self.carry(dynamics, weights, target, len(nodes))
        return Occupancy(nodes, self.next_state[one_link], carried).possible()


def running_states(form: TabularProblem) -> Flags:
    """Return `[state]`, whether the episode goes on in each, unless it is at its horizon."""
    return form.dynamics.state_widths() > 0


@kernel
def _carry(
    dynamics: Dynamics, links: Ints, probability: Floats, weights: Floats, carried: Floats, moved: Floats
) -> None:
    """Add to `carried` what each of `links[link]`, a source, an edge and a target, takes from `weights`."""
    for link in range(len(links)):
        for origin in range(weights.shape[1]):
            forward(dynamics, links[link, 1], weights[links[link, 0], origin], moved)
            arriving = carried[links[link, 2], origin]
            for hidden in range(len(moved)):
                arriving[hidden] += probability[link] * moved[hidden]
