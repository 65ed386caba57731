"""Ground truth for forecasts: every history of a `HiddenCase`, with no code of the package."""

from types import SimpleNamespace

import numpy as np


def course(case, action_probabilities, outcome=None):
    """Return the arrays of a forecast for the policy `action_probabilities(history, rewards)`.

    `outcome` is one outcome's amounts, in the shape of `case.rewards`.
    """
    n_models, n_states = case.transitions.shape[1:3]
    horizon = case.horizon
    switching = np.eye(n_models) if case.switching is None else case.switching
    outcome = np.zeros(case.rewards.shape) if outcome is None else outcome
    result = SimpleNamespace(
        states=np.zeros((n_models, horizon + 1, n_states)),
        actions=np.zeros((n_models, horizon, case.n_actions)),
        rewards=np.zeros((n_models, horizon)),
        outcome=np.zeros((n_models, horizon)),
        beliefs=np.zeros((n_models, horizon + 1, n_models)),
    )

    def visit(history, rewards, weights, has_ended):
        """Add a history, whose probability is `weights[first model, present model, state]`."""
        depth = len(rewards)
        has_ended = has_ended or depth == horizon
        steps = slice(depth, None if has_ended else depth + 1)
        posterior = case.prior @ weights.sum(axis=2)
        result.states[:, steps] += weights.sum(axis=1)[:, None]
        result.beliefs[:, steps] += np.outer(weights.sum(axis=(1, 2)), posterior / posterior.sum())[:, None]
        if has_ended:
            result.rewards[:, depth - 1] += case.discount * (weights * case.final_rewards).sum(axis=(1, 2))
            return

        for action, probability in enumerate(action_probabilities(history, rewards)):
            result.actions[:, depth, action] += probability * weights.sum(axis=(1, 2))
            children = {}
            for model, state, next_state in np.ndindex(n_models, n_states, n_states):
                transition = (depth if case.by_step else 0, model, state, action, next_state)
                flow = probability * weights[:, model, state] * case.transitions[transition]
                result.rewards[:, depth] += flow * case.rewards[transition]
                result.outcome[:, depth] += flow * outcome[transition]
                shown_reward = case.rewards[transition] if case.observe_rewards else 0.0
                for observation, likelihood in enumerate(
                    case.observation_probabilities(model, action, next_state)
                ):
                    if flow.any() and likelihood:
                        key = (observation, shown_reward, next_state in case.terminal)
                        child = children.setdefault(key, np.zeros(weights.shape))
                        child[..., next_state] += likelihood * np.outer(flow, switching[model])
            for (observation, shown_reward, ends), child in children.items():
                visit((*history, action, observation), (*rewards, shown_reward), child, ends)

    for history, weights in case.starts():
        visit(history, (), weights, False)
    return result
