"""Rules and graphs as finite-state controllers, the one form in which they are followed exactly.

A controller is in one *node* at a time. A node belongs to one state, and has some *choices*, each an action
with its probability. The choice, and the edge that the step then takes, decide the next node.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Self

import numpy as np
from typing_extensions import override

from ramcp_gym._utils.arrays import Floats, Ints, ranges
from ramcp_gym.policies.graph import MARKOV, GraphPolicy, row_spans
from ramcp_gym.problem import TabularProblem
from ramcp_gym.problem.dynamics import SignalledState
from ramcp_gym.strategies.rules import RecordedRule, TabularRule, forbidden, place_of_choice

NO_EDGE = -1  # There has been no step yet, or the tables do not have it.


class NodeChoices(NamedTuple):
    """The choices of some nodes. Every array is `[choice]`."""

    owner: Ints  # the position of its node among those asked for, in rising order
    action: Ints
    probability: Floats
    key: Ints  # what the controller needs in order to find the next node


class FiniteStateController(ABC):
    """A strategy with finitely many nodes, on one problem.

    Attributes:
        problem: The true models, as the user stated them. Nodes have the states of `problem.seen`.
        name: What messages call the strategy.
        n_nodes: Nodes are numbered from 0 up to this.
        weights: `[member]`, the probability of each member of the mixture that is drawn at the start.
        is_stationary: Whether a node's choices are the same at every step.
    """

    problem: TabularProblem
    name: str
    n_nodes: int
    weights: Floats
    is_stationary: bool

    @abstractmethod
    def roots(self, states: Ints) -> Ints:
        """Return `[member, state]`, the node in which each member begins an episode in each of `states`."""

    @abstractmethod
    def children(self, keys: Ints, edges: Ints, next_states: Ints) -> Ints:
        """Return the node after each of some steps, which had the choices with these `keys`."""

    def choices(self, nodes: Ints, states: Ints, step: int) -> NodeChoices:
        """Return the choices of nodes that an episode can be in at this step, or refuse a forbidden one."""
        choices = self._choices(nodes, states, step)
        _, n_edges = row_spans(self.problem.seen.dynamics, states[choices.owner], choices.action)
        if not n_edges.all():
            choice = n_edges.argmin()
            owner = choices.owner[choice]
            action = self.problem.action_names[choices.action[choice]]
            raise forbidden(self.name, action, self._place(int(nodes[owner]), int(states[owner]), step))
        return choices

    @contextmanager
    def recording(self) -> Iterator[Self]:
        """Yield the controller in a form that, after the block, repeats its choices without a user's code."""
        yield self

    @abstractmethod
    def _choices(self, nodes: Ints, states: Ints, step: int) -> NodeChoices:
        """Return the choices, unchecked."""

    def _place(self, node: int, state: int, step: int) -> str:
        """Return where a choice is made, for a message."""
        return f"in state {self.problem.seen.name_of(state)} at step {step}"


class RuleController(FiniteStateController):
    """A rule that keeps no memory. A node is a state, with the last observation if there are observations."""

    def __init__(self, problem: TabularProblem, rule: TabularRule, name: str) -> None:
        self.problem = problem
        self.name = name
        self.weights = np.ones(1)
        self.is_stationary = not rule.depends_on_step
        self._rule: TabularRule | RecordedRule = rule

        form = problem.seen
        dynamics = form.dynamics
        if problem.sensor is None:
            self._node_at_start: Ints = np.arange(form.n_states)
            self._node_after: Ints = dynamics.next_state  # [edge]
            self._observed: Ints = np.arange(form.n_states) % problem.n_states  # [node]
        else:
            starts = np.flatnonzero(form.start)
            openings = [opening_of(form, state) for state in starts.tolist()]
            states = np.append(starts, dynamics.next_state)
            observed = np.append(openings, dynamics.signal[:, 0]).astype(np.int64)
            n_observed = len(problem.observed_names)
            pairs, nodes = np.unique(states * n_observed + observed, return_inverse=True)
            self._node_at_start = np.zeros(form.n_states, np.int64)
            self._node_at_start[starts] = nodes[: len(starts)]
            self._node_after = nodes[len(starts) :]
            self._observed = pairs % n_observed
        self.n_nodes = len(self._observed)

    @override
    def roots(self, states: Ints) -> Ints:
        return self._node_at_start[None, states]

    @override
    def children(self, keys: Ints, edges: Ints, next_states: Ints) -> Ints:
        return self._node_after[edges]

    @override
    @contextmanager
    def recording(self) -> Iterator[Self]:
        if self.is_stationary or isinstance(self._rule, RecordedRule):
            yield self
            return
        twin = copy.copy(self)
        twin._rule = recorded = RecordedRule(self._rule)
        yield twin
        recorded.close()

    @override
    def _choices(self, nodes: Ints, states: Ints, step: int) -> NodeChoices:
        probabilities = self._rule.probabilities(self._observed[nodes], step)
        owner, action = np.nonzero(probabilities)
        return NodeChoices(owner, action, probabilities[owner, action], key=action)

    @override
    def _place(self, node: int, state: int, step: int) -> str:
        return place_of_choice(self.problem, int(self._observed[node]), step)


class GraphController(FiniteStateController):
    """A plan's graph. After the graph's nodes comes one for each state, in which the Markov policy plays.

    The true models need not be those that the plan was made for, but must show and hide the same things.
    """

    def __init__(self, problem: TabularProblem, policy: GraphPolicy, name: str) -> None:
        self.problem = problem
        self.name = name
        self.weights = policy.weights
        self.is_stationary = policy.problem.stationary
        self._policy = policy
        self._first_markov_node = len(policy.graph.state)
        self.n_nodes = self._first_markov_node + policy.problem.n_states
        self._planned_edge = edges_among(problem.seen, policy.problem)

    @override
    def roots(self, states: Ints) -> Ints:
        return self._with_markov_nodes(self._policy.roots[:, states], states)

    @override
    def children(self, keys: Ints, edges: Ints, next_states: Ints) -> Ints:
        # A key is the graph's own choice. A transition that the plan did not foresee has no link.
        graph = self._policy.graph
        planned_edges = self._planned_edge[edges]
        has_link = (keys != MARKOV) & (planned_edges != NO_EDGE)
        choices = keys[has_link]
        owners = graph.choice_start.searchsorted(choices, "right") - 1
        first_edges, _ = row_spans(self._policy.problem.dynamics, graph.state[owners], graph.action[choices])
        nodes = np.full(len(keys), MARKOV)
        nodes[has_link] = graph.link[graph.link_start[choices] + planned_edges[has_link] - first_edges]
        return self._with_markov_nodes(nodes, next_states)

    @override
    def _choices(self, nodes: Ints, states: Ints, step: int) -> NodeChoices:
        policy = self._policy
        graph = policy.graph
        is_in_graph = nodes < self._first_markov_node
        graph_nodes = nodes[is_in_graph]
        n_choices = np.ones(len(nodes), np.int64)
        n_choices[is_in_graph] = graph.choice_start[graph_nodes + 1] - graph.choice_start[graph_nodes]
        owner = np.arange(len(nodes)).repeat(n_choices)

        # Begin with the Markov policy's action everywhere, and put the graph's choices in their places.
        stage = 1 if self.is_stationary else int(policy.steps) - step
        action = policy.markov.actions[stage, states[owner]].astype(np.int64)
        probability = np.ones(len(owner))
        key = np.full(len(owner), MARKOV)
        of_graph = is_in_graph[owner]
        key[of_graph] = ranges(graph.choice_start[graph_nodes], n_choices[is_in_graph])
        action[of_graph] = graph.action[key[of_graph]]
        probability[of_graph] = graph.probability[key[of_graph]]
        return NodeChoices(owner, action, probability, key)

    def _with_markov_nodes(self, nodes: Ints, states: Ints) -> Ints:
        return np.where(nodes == MARKOV, self._first_markov_node + states, nodes).astype(np.int64)


def edges_among(truth: TabularProblem, believed: TabularProblem) -> Ints:
    """Return, for each edge of one mixed-observability form, the same edge in another, or `NO_EDGE`.

    There is one more entry at the end, so that `NO_EDGE`, as an index, gives itself.
    """
    if truth.dynamics.next_state is believed.dynamics.next_state:
        return np.append(np.arange(len(truth.dynamics.next_state)), NO_EDGE)
    return np.append(truth.dynamics.edges_in(believed.dynamics), NO_EDGE)


def opening_of(form: TabularProblem, state: int) -> int:
    """Return the observation with which an episode opens, in a start state of a problem with observations."""
    first_seen = form.first_seen(state)
    assert isinstance(first_seen, SignalledState)
    return int(first_seen.signal[0])
