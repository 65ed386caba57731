"""Reading and checking the policy in a plan file, whose format is in docs/formats.md.

The kernels follow a graph's indices blindly, so every one is checked here. Throughout, `problem` is the
mixed-observability form, `Problem.seen`. A *stage* is the number of steps left, or always 1 if the problem
has an infinite horizon or its states hold the step.
"""

from dataclasses import replace

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints, offsets, ranges
from ramcp_gym.io.formats.plan_file.archive import PlanArchive, all_in_range, require
from ramcp_gym.io.formats.plan_file.problem_reader import has_belief_policy, read_models
from ramcp_gym.policies.belief_policy import BeliefPolicy, SharedRegrets
from ramcp_gym.policies.graph import MARKOV, Graph, GraphPolicy, row_spans
from ramcp_gym.policies.markov import evaluate_markov
from ramcp_gym.problem import Labels, Names, TabularProblem
from ramcp_gym.problem.mixed.conversion import alike

_NO_ACTION = -1  # What the Markov policy holds for a terminal state.
_SUM_TOLERANCE = 1e-9  # A node's probabilities are stored to the bit, so only rounding is allowed for.

# These are far above what any planner writes. They keep a damaged file from overflowing or running for ever.
_MAX_SETTING = 1e6
_MAX_EPISODES = 10**6


def read_policy(archive: PlanArchive, problem: TabularProblem, weights: Floats) -> BeliefPolicy | GraphPolicy:
    """Return the file's policy, which is a mixture of members with these `weights[member]`."""
    if has_belief_policy(archive):
        return _read_belief_policy(archive, problem, weights)
    return _read_graph_policy(archive, problem, weights)


def _read_belief_policy(archive: PlanArchive, problem: TabularProblem, weights: Floats) -> BeliefPolicy:
    """Return a policy whose members each act on a belief of their own."""
    beliefs = archive.floats("beliefs", len(weights), None)  # [member, believed model]
    settings = archive.floats("settings", len(weights), 2)
    n_believed_models = beliefs.shape[1]
    scored = SharedRegrets(problem)
    believed = scored
    if archive.has("believed_probability"):  # The policy was planned on other models or rewards.
        models = Names(range(n_believed_models), "model")
        labels = Labels(models, problem.stated.state_names, problem.action_names)
        believed_problem = read_models(archive, labels, prefix="believed_")
        believed = SharedRegrets(alike(believed_problem.seen, problem))

    require(n_believed_models == believed.problem.n_models, "the beliefs do not fit the models")
    require((beliefs >= 0).all() and np.allclose(beliefs.sum(axis=1), 1), "a belief is no distribution")
    require(((settings >= 0) & (settings < _MAX_SETTING)).all(), "a setting is out of range")
    seed = archive.field("seed", int)
    episodes = archive.field("episodes", int)
    require(0 <= seed < 2**32 and 0 <= episodes <= _MAX_EPISODES, "seed or episodes is out of range")
    policy = BeliefPolicy.of(believed, beliefs, settings, weights)
    return replace(policy, problem=problem, scored=scored, seed=seed, episodes=episodes)


def _read_graph_policy(archive: PlanArchive, problem: TabularProblem, weights: Floats) -> GraphPolicy:
    """Return a policy whose members each enter a graph, which hands over to a Markov policy."""
    markov_actions = _read_markov_actions(archive, problem)
    last_stage = len(markov_actions) - 1
    graph = _read_graph(archive, problem, last_stage)
    roots = archive.indices("roots", len(weights), problem.n_states)  # [member, start state]
    start_state = np.broadcast_to(np.arange(problem.n_states), roots.shape)
    require(
        _are_nodes_at(graph, roots, np.full(roots.shape, problem.stages), start_state), "a root is astray"
    )

    # The Markov policy may cover more steps than this plan has, if an agent made the plan in mid-episode.
    longest = problem if problem.stationary else problem.stated.replace(horizon=last_stage).seen
    markov = evaluate_markov(longest, markov_actions.astype(np.int32))
    return GraphPolicy(problem, markov, graph.normalised(), roots.astype(np.int32), weights, problem.horizon)


def _read_markov_actions(archive: PlanArchive, problem: TabularProblem) -> Ints:
    """Return the Markov policy's actions, as `[stage, state]`. Stage 0 is the end, and is not used."""
    actions = archive.indices("markov", 2 if problem.stationary else None, problem.n_states)
    require(len(actions) > problem.stages, "the Markov policy is too short")
    is_nonterminal = problem.dynamics.playable().any(axis=1)
    require(
        _are_allowed(problem, np.flatnonzero(is_nonterminal), actions[1:, is_nonterminal]),
        "the Markov policy has a forbidden action",
    )
    require((actions[:, ~is_nonterminal] == _NO_ACTION).all(), "the Markov policy acts in a terminal state")
    return actions


def _read_graph(archive: PlanArchive, problem: TabularProblem, last_stage: int) -> Graph:
    """Return the policy's graph, with every index checked."""
    # A node is at one state and stage.
    state = archive.indices("graph_state", None)
    n_nodes = len(state)
    stage = archive.indices("graph_steps", n_nodes)
    require(all_in_range(state, 0, problem.n_states), "a node's state is unknown")
    require(all_in_range(stage, 1, last_stage + 1), "a node is outside the horizon")

    # It has one choice or more, each an action with a probability.
    action = archive.indices("graph_action", None)
    n_choices = len(action)
    choice_start = archive.indices("graph_choice_start", n_nodes + 1)
    choices_per_node = np.diff(choice_start)
    covers_choices = choice_start[0] == 0 and choice_start[-1] == n_choices
    require(covers_choices and (choices_per_node > 0).all(), "the choices do not fit")
    node_of_choice = np.repeat(np.arange(n_nodes), choices_per_node)
    probability = archive.floats("graph_probability", n_choices)
    require(_are_allowed(problem, state[node_of_choice], action), "a node has a forbidden action")
    totals = np.bincount(node_of_choice, probability, n_nodes)
    sums_to_one = np.allclose(totals, 1, rtol=0, atol=_SUM_TOLERANCE)
    require(sums_to_one and (probability >= 0).all(), "a node's probabilities do not sum to 1")

    # A choice has a link for each edge of its state and action. That leads to a node at the edge's next
    # state, one stage on.
    first_edge, links_per_choice = row_spans(problem.dynamics, state[node_of_choice], action)
    link_start = archive.indices("graph_link_start", n_choices + 1)
    require(np.array_equal(link_start, offsets(links_per_choice)), "the links do not fit")
    link = archive.indices("graph_link", int(link_start[-1]))
    graph = Graph(stage, state, choice_start, action, probability, link_start, link)

    node_of_link = node_of_choice.repeat(links_per_choice)
    next_stage = stage[node_of_link] if problem.stationary else stage[node_of_link] - 1
    next_state = problem.dynamics.next_state[ranges(first_edge, links_per_choice)]
    require(_are_nodes_at(graph, link, next_stage, next_state), "a link is astray")
    # With a finite horizon the graph is evaluated in one backward pass, which needs links to lead forwards.
    require(problem.endless or ((link == MARKOV) | (link > node_of_link)).all(), "a link leads back")
    return graph


def _are_allowed(problem: TabularProblem, states: Ints, actions: Ints) -> bool:
    """Return whether each action exists and can be taken in its state. The arrays are broadcast."""
    if not all_in_range(actions, 0, problem.n_actions):
        return False
    return bool(problem.dynamics.playable()[states, actions].all())


def _are_nodes_at(graph: Graph, nodes: Ints, stages: Ints, states: Ints) -> bool:
    """Return whether each of `nodes` is `MARKOV`, or a node of the graph at the given stage and state."""
    if not (nodes < len(graph.state)).all():
        return False
    is_node = nodes != MARKOV
    is_at_stage = graph.steps[nodes[is_node]] == stages[is_node]
    is_at_state = graph.state[nodes[is_node]] == states[is_node]
    return bool((is_at_stage & is_at_state).all())
