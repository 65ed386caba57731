"""Ground truth with hidden states, switching models, rewards as evidence and tables by step.

The tests import this module. Like `truth.py`, whose linear program it uses, it goes through every history
and shares no code with the planners.

A history is a tuple `(observation, action, observation, ...)`, with its rewards in a tuple beside it. Its
weights, `[first model, present model, state]`, are the discounted probability of reaching it with the episode
still running. They keep the first model apart because values and risk are by the model at the start.
"""

from dataclasses import dataclass

import numpy as np
import truth

import ramcp_gym as rg

FEATURES = ("observations", "switching", "observe_rewards", "by_step")


@dataclass
class HiddenCase:
    """A finite-horizon problem as dense arrays. The fields are named as `rg.Problem`'s arguments are."""

    transitions: np.ndarray  # [step, model, state, action, next], with one step unless `by_step`
    rewards: np.ndarray  # of the same shape
    observations: np.ndarray | None  # [model or 1, action, next, observation], or None if the state is seen
    switching: np.ndarray | None  # [model, next model]
    observe_rewards: bool
    by_step: bool
    horizon: int
    prior: np.ndarray  # [model]
    start: np.ndarray  # [state]
    terminal: tuple
    discount: float
    final_rewards: np.ndarray  # [model, state]

    scale = 1.0  # The payoffs are not rescaled for `truth.sequence_form`.

    @property
    def n_actions(self):
        """The number of actions, all of which are allowed everywhere."""
        return self.transitions.shape[3]

    def problem(self, **changes):
        """Return the case as an `rg.Problem`, with any of its arguments changed."""
        arguments = dict(vars(self))
        if not self.by_step:
            arguments["transitions"] = self.transitions[0]
            arguments["rewards"] = self.rewards[0]
        return rg.Problem(**arguments | changes)

    def starts(self):
        """Return each history that an episode can start with, and its weights."""
        n_models, n_states = self.transitions.shape[1:3]
        weights = np.eye(n_models)[..., None] * self.start
        if self.observations is not None:
            nothing_observed = self.observations.shape[-1]  # the index after the last observation's
            return [((nothing_observed,), weights)]
        states = np.flatnonzero(self.start).tolist()
        return [((state,), weights * (np.arange(n_states) == state)) for state in states]

    def step(self, depth, action, weights):
        """Take an action after a history of `depth` steps.

        Returns what it earns, `[first model]`, and a dict of the weights after each `(observation, reward)`.
        The reward in that key is 0 unless rewards are observed.
        """
        n_models, n_states = weights.shape[1:]
        switching = np.eye(n_models) if self.switching is None else self.switching
        table = depth if self.by_step else 0
        earned = np.zeros(n_models)
        children = {}
        for model, state, next_state in np.ndindex(n_models, n_states, n_states):
            transition = (table, model, state, action, next_state)
            reward = self.rewards[transition]
            flow = weights[:, model, state] * self.transitions[transition]  # [first model]
            earned += flow * reward
            if next_state in self.terminal or depth + 1 == self.horizon:
                earned += self.discount * flow * (switching[model] @ self.final_rewards[:, next_state])
            elif flow.any():
                switched_flow = np.outer(flow, switching[model])  # [first model, next model]
                observed_reward = reward if self.observe_rewards else 0.0
                probabilities = self.observation_probabilities(model, action, next_state)
                for observation in np.flatnonzero(probabilities).tolist():
                    child = children.setdefault((observation, observed_reward), np.zeros(weights.shape))
                    child[..., next_state] += self.discount * probabilities[observation] * switched_flow
        return earned, children

    def observation_probabilities(self, model, action, next_state):
        """Return the probability of each observation. Without an observation model, it is the next state."""
        if self.observations is None:
            return np.eye(self.transitions.shape[2])[next_state]
        is_shared = len(self.observations) == 1
        return self.observations[0 if is_shared else model, action, next_state]


def random_case(seed, features):
    """Return a small case with two actions, sparse tables, and the given ones of `FEATURES`."""
    rng = np.random.default_rng(seed)
    n_models = rng.integers(2, 4)
    n_states = rng.integers(2, 5)
    n_actions = 2
    horizon = int(rng.choice([2, 3, 3]))
    n_tables = horizon if "by_step" in features else 1
    shape = (n_tables, n_models, n_states, n_actions, n_states)

    def distributions(*shape):
        """Return sparse distributions over the last axis."""
        weights = rng.random(shape) * (rng.random(shape) < 0.5)
        weights += 0.5 * np.eye(shape[-1])[rng.integers(shape[-1], size=shape[:-1])]  # so that none is empty
        return weights / weights.sum(axis=-1, keepdims=True)

    terminal = (int(n_states) - 1,) if rng.random() < 0.4 else ()
    observations = distributions(rng.choice([1, n_models]), n_actions, n_states, 2)
    if rng.random() < 0.4:
        # Give the first state a third observation of its own, so that it is always told from the others.
        observations = np.concatenate((observations, np.zeros((*observations.shape[:3], 1))), axis=-1)
        observations[:, :, 0] = (0, 0, 1)

    return HiddenCase(
        transitions=distributions(*shape),
        rewards=rng.choice([-1.0, 0.0, 2.0], shape),
        observations=observations if "observations" in features else None,
        switching=distributions(n_models, n_models) if "switching" in features else None,
        observe_rewards="observe_rewards" in features,
        by_step="by_step" in features,
        horizon=horizon,
        prior=distributions(1, n_models)[0],
        start=np.append(distributions(1, n_states - 1)[0], 0),  # The last state may be terminal.
        terminal=terminal,
        discount=float(rng.choice([1, 0.8])),
        final_rewards=rng.normal(size=(n_models, n_states)) * (rng.random() < 0.5),  # zeros in half the cases
    )


def sequences(case):
    """Return the `payoffs` and `flows` of a case, as `truth.sequence_form` takes them."""
    payoffs = []
    flows = []

    def visit(depth, weights, parent):
        history_sequences = []
        flows.append((parent, history_sequences))
        for action in range(case.n_actions):
            earned, children = case.step(depth, action, weights)
            sequence = len(payoffs)
            history_sequences.append(sequence)
            payoffs.append(earned)
            for child in children.values():
                visit(depth + 1, child, sequence)

    for _, weights in case.starts():
        visit(0, weights, None)
    return payoffs, flows


def optimum(case, metric, baseline=0):
    """Return the best risk value of any policy, with `baseline`, `[model]`, subtracted from its values."""
    payoffs, flows = sequences(case)
    return truth.sequence_form(payoffs, flows, case, metric, baseline)


def known_model_optima(case):
    """Return the optimal values, `[model]`, of an agent that is told the first model and no more."""

    def best_value(depth, weights, model):
        action_values = []
        for action in range(case.n_actions):
            earned, children = case.step(depth, action, weights)
            later = sum(best_value(depth + 1, child, model) for child in children.values())
            action_values.append(earned[model] + later)
        return max(action_values)

    optima = np.zeros(len(case.prior))
    for model in range(len(optima)):
        optima[model] = sum(best_value(0, weights, model) for _, weights in case.starts())
    return optima


def policy_values(case, action_probabilities):
    """Return the values, `[first model]`, of the policy `action_probabilities(history, rewards)`."""

    def visit(history, rewards, weights):
        total = np.zeros(len(weights))
        probabilities = action_probabilities(history, rewards)
        for action in np.flatnonzero(probabilities).tolist():
            earned, children = case.step(len(rewards), action, weights * probabilities[action])
            later = 0
            for (observation, reward), child in children.items():
                later += visit((*history, action, observation), (*rewards, reward), child)
            total += earned + later
        return total

    return sum(visit(history, (), weights) for history, weights in case.starts())


def closed_loop_values(case, agent):
    """Return the values, `[first model]`, of an agent, which is taken through each history from its start."""

    def action_probabilities(history, rewards):
        agent.reset()
        agent.observe(history[0])
        probabilities = agent.action_probabilities()
        for action, observation, reward in zip(history[1::2], history[2::2], rewards, strict=True):
            agent.observe(observation, action, reward)
            # Asking at every step makes the agent plan there, as it would in an episode.
            probabilities = agent.action_probabilities()
        return probabilities

    return policy_values(case, action_probabilities)


def deterministic_values(case):
    """Return the values, `[policy, first model]`, of the deterministic policies.

    Policies that another matches or beats on every model may be left out.
    """

    def visit(depth, weights):
        by_action = []
        for action in range(case.n_actions):
            earned, children = case.step(depth, action, weights)
            continuations = [visit(depth + 1, child) for child in children.values()]
            by_action.append(_undominated_sums(earned, continuations))
        return np.vstack(by_action)

    by_start = [visit(0, weights) for _, weights in case.starts()]
    return _undominated_sums(np.zeros(len(case.prior)), by_start)


def _undominated_sums(first, parts):
    """Return the undominated sums of `first`, `[model]`, and one row of each part, `[policy, model]`."""
    totals = first[None]
    for part in parts:
        sums = (totals[:, None] + part).reshape(-1, len(first))
        totals = np.unique(sums.round(12), axis=0)
        n_as_good = (totals[:, None] <= totals).all(axis=2).sum(axis=1)  # Each row counts itself.
        totals = totals[n_as_good == 1]
    return totals
