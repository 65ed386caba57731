"""Trying each action in the simulator before every decision."""

import numpy as np

from ramcp_gym._utils.arrays import Floats, Ints
from ramcp_gym._utils.random import new_seed
from ramcp_gym.planners.learnt.runs import ValueFunction, draw_from_beliefs, run_side_by_side
from ramcp_gym.simulators.problem import GenerativeProblem
from ramcp_gym.simulators.rule import DecisionRule, EpisodeBatch
from ramcp_gym.simulators.states import StateRows

_DRAWS_WITHOUT_NOISE = 8  # of a model from the belief, to simulate ahead where nothing is random


class SimulationRule(DecisionRule):
    """Holds each action for some steps in the simulator, and then reads a value function.

    The models are drawn from the belief. Each takes every action with the same random numbers, so that the
    noise, and the spread between the models, cancel when the actions are compared.

    Args:
        name: What `Plan.planner_name` calls it.
        models: `[rule's model]`, their indices in the problem.
        values: The value function, or None to count nothing after the simulated steps.
        depth: For how many steps an action is held.
        n_samples: How many runs each action gets, or 1 if the simulator is not random.
        nbytes: The memory that `values` holds.
    """

    def __init__(
        self,
        name: str,
        models: Ints,
        values: ValueFunction | None,
        depth: int,
        n_samples: int,
        nbytes: int = 0,
    ) -> None:
        self.name = name
        self.models = models
        self.nbytes = nbytes
        self._values = values
        self._depth = depth
        self._n_samples = n_samples

    def choose(self, now: EpisodeBatch) -> Ints:
        """Return the actions with the highest mean return over the simulated runs."""
        draw_episodes, draw_models, draw_weights = self._draw_models(now.beliefs, now.rng)
        seed = new_seed(now.rng)
        legal = now.problem.system.legal(now.rows, now.problem.n_actions)

        # Actions share their random numbers by each having a batch of its own, with the same seed. Where
        # there are none to share, one batch for all is quicker.
        all_actions = np.arange(now.problem.n_actions)
        action_batches = all_actions[:, None] if self._n_samples > 1 else all_actions[None]
        mean_returns = np.zeros(legal.shape)
        for batch in action_batches:
            draws = np.tile(np.arange(len(draw_episodes)), len(batch))
            actions = batch.repeat(len(draw_episodes))
            episodes = draw_episodes[draws]
            returns = self._returns(
                now.problem, draw_models[draws], now.rows[episodes], actions, now.steps_left, seed
            )
            np.add.at(mean_returns, (episodes, actions), draw_weights[draws] * returns)
        return np.where(legal, mean_returns, -np.inf).argmax(axis=1)

    def _draw_models(self, beliefs: Floats, rng: np.random.Generator) -> tuple[Ints, Ints, Floats]:
        """Draw models systematically from each belief. Return each draw's episode, model and weight."""
        n_draws = self._n_samples if self._n_samples > 1 else _DRAWS_WITHOUT_NOISE
        positions = draw_from_beliefs(beliefs, n_draws, rng).ravel()
        episodes = np.arange(len(beliefs)).repeat(n_draws)
        if self._n_samples > 1:
            return episodes, self.models[positions], np.full(len(episodes), 1 / n_draws)

        # Without noise, a model that is drawn twice would only do the same again.
        pairs, counts = np.unique(episodes * len(self.models) + positions, return_counts=True)
        episodes, positions = np.divmod(pairs, len(self.models))
        return episodes, self.models[positions], counts / n_draws

    def _returns(
        self,
        problem: GenerativeProblem,
        models: Ints,
        rows: StateRows,
        actions: Ints,
        steps_left: float,
        seed: int,
    ) -> Floats:
        """Return `[run]`, the rewards of holding each action, and the value of the state where that leads."""
        step_rng = np.random.default_rng(seed)
        action_rng = np.random.default_rng(seed + 1)  # for replacing an action where it is not legal
        held = actions.copy()

        def hold(step: int, running: Ints, rows: StateRows) -> Ints:
            held[running] = problem.random_actions(rows, action_rng, keep=held[running])
            return held[running]

        outcome = run_side_by_side(
            problem.step, problem.discount, models, rows, hold, int(min(self._depth, steps_left)), step_rng
        )
        return outcome.with_values(problem, self._values, steps_left)
