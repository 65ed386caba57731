"""The problem behind a `Simulator`: a step function with its models, prior, start and horizon."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Flags, Floats, Ints, frozen
from ramcp_gym._utils.random import generator
from ramcp_gym.belief import Belief, Posterior
from ramcp_gym.priors.interface import ParameterPrior, Theta
from ramcp_gym.priors.parameters import named_parameters, theta_names
from ramcp_gym.priors.particles import Particles
from ramcp_gym.problem import DecisionProblem, Names
from ramcp_gym.problem.interface import Action, HeldAction, Parameters
from ramcp_gym.problem.names import dimension_names
from ramcp_gym.problem.outcomes import RewardWeights
from ramcp_gym.problem.problem import Distribution
from ramcp_gym.simulators.actions import Actions
from ramcp_gym.simulators.engine import Engine
from ramcp_gym.simulators.evidence import log_evidence
from ramcp_gym.simulators.generative_model import GenerativeModel, Steps
from ramcp_gym.simulators.states import StateRows
from ramcp_gym.simulators.thetas import Thetas

StartSampler = Callable[[np.random.Generator], ArrayLike]

# On how many of the latest steps a particle's move is judged. Each costs a likelihood for every particle,
# and one that must be estimated from samples costs far more.
_JUDGED_STEPS_WITH_LIKELIHOOD = 200
_JUDGED_STEPS_WITHOUT_LIKELIHOOD = 30

_NUMBERS_IN_A_NAME = 4
_REVIVED_LOG_LIKELIHOOD = -50.0  # against the likeliest model, so that it counts only once that is ruled out


@dataclass(frozen=True, eq=False, repr=False)
class GenerativeProblem(DecisionProblem):
    """Several models that share one step function, and a prior over them. It is immutable.

    This is `simulator.problem`, which is to a step function what `Problem` is to tables. Its methods take
    states as flat rows of numbers. Where rewards are evidence, a row ends with the last reward.

    Attributes:
        system: The generative model, which calls the user's functions and checks their results.
        thetas: Each model's parameter. `thetas.values` lists them.
        model_names: The name of each model.
        action_names: The name of each action or, if they are continuous, of a few that are listed.
        prior: `[model]`, the probability of each.
        start: The first state as `[dimension]`, or a function that draws it from a random generator.
        horizon: The number of steps in an episode, or `math.inf`.
        discount: The reward of step `t`, from 0, counts `discount ** t`.
        drawn_from: The continuous prior that the models stand for, or None if they were listed.
        action_values: What the user's environment takes for each action. It is empty if that is the index.
        engine: What counts and times the steps while a planner works on the problem, and otherwise None.
        state_names: The name of each dimension of a state, or None.
    """

    system: GenerativeModel
    thetas: Thetas
    model_names: Names
    action_names: Names
    prior: Floats
    start: StateRows | StartSampler
    horizon: float
    discount: float
    drawn_from: ParameterPrior | None
    action_values: tuple[Any, ...] = ()
    engine: Engine | None = None
    state_names: Names | None = None

    @property
    def observe_rewards(self) -> bool:  # type: ignore[override]
        """Whether rewards are evidence about the model."""
        return self.system.observe_rewards

    @property
    def has_continuous_actions(self) -> bool:
        """Whether an action is any point of a box. `n_actions` then counts a few that are listed."""
        return self.system.action_box is not None

    @property
    def dimensions(self) -> int:
        """How many numbers a state has."""
        return self.system.size

    @property
    def dimension_names(self) -> Names:
        """A name for each of those numbers, whether or not the user gave `state_names`."""
        return dimension_names(self.state_names, self.dimensions)

    @property
    def tables(self) -> None:
        """None, because a simulator cannot list its transitions."""
        return None

    @property
    def outcome_names(self) -> Names:
        """The names of the outcomes that the step function returns."""
        return self.system.outcome_names or Names((), "outcome")

    @property
    def parameters(self) -> Parameters:
        """Each model's value of each parameter, by name. It is empty unless the thetas have names."""
        return named_parameters(self.thetas.values)

    def step(self, models: Ints, states: Floats, actions: Actions, rng: np.random.Generator) -> Steps:
        """Simulate a batch of steps.

        Args:
            models: `[batch]`, the model that takes each step.
            states: `[batch, dimension]`, where each step starts.
            actions: `[batch]`, the index of each step's action. Continuous actions may also be given as
                points, `[batch, action dimension]`.
            rng: The generator that the step function draws from.

        Returns:
            The next states, the rewards, and whether each step ended its episode.

        Raises:
            ValueError: If the step function returns anything else, or a number that is not finite.
        """
        if self.engine is not None:
            return self.engine.step(models, states, actions, rng)
        return self.system.step(self.thetas, models, states, actions, rng)

    def random_actions(self, states: Floats, rng: np.random.Generator, keep: Ints | None = None) -> Ints:
        """Return `[batch]`, an action for each state, drawn evenly from those that it allows.

        Args:
            states: `[batch, dimension]`.
            rng: The generator to draw from.
            keep: `[batch]`, actions to keep wherever they are allowed. An entry of -1 is always drawn.
        """
        if self.system.allowed is None:
            drawn = rng.integers(self.n_actions, size=len(states))
            return drawn if keep is None else np.where(keep >= 0, keep, drawn)
        priorities = rng.random((len(states), self.n_actions))
        if keep is not None:
            priorities[keep[:, None] == np.arange(self.n_actions)] += 1  # which beats every draw
        return np.where(self.system.legal(states, self.n_actions), priorities, -1).argmax(axis=1)

    def starts(self, count: int, rng: np.random.Generator) -> Floats:
        """Return `[episode, dimension]`, the first states of some episodes.

        Args:
            count: The number of episodes.
            rng: The generator to draw from, if the start is random.
        """
        if not callable(self.start):
            return np.tile(self.follow(None, None, self.start, None), (count, 1))
        rows = [self.system.states.row(self.start(rng), "start(rng)") for _ in range(count)]
        return self.system.with_rewards(np.array(rows), 0.0)

    def replace(
        self,
        *,
        horizon: float | None = None,
        prior: Distribution | None = None,
        start: ArrayLike | StartSampler | None = None,
    ) -> Self:
        """Return the same models with another horizon, prior or start. What is not given stays as it is.

        Args:
            horizon: The number of steps in an episode, or `math.inf`.
            prior: A probability for each model, in order or by name.
            start: A state, or a function that draws one from a random generator.

        Raises:
            ValueError: If an argument does not fit the problem.
        """
        changes: dict[str, Any] = {}
        if start is not None:
            changes["start"] = start if callable(start) else self.state_of(start, "start")
        if horizon is not None:
            changes["horizon"] = checks.horizon(horizon, self.discount)
        if prior is not None:
            changes["prior"] = frozen(self.model_names.distribution(prior, "prior"))
        return replace(self, **changes)

    def weighted(self, weights: Mapping[str, float]) -> Self:
        """Return the same problem, whose reward is a weighted sum of its outcomes.

        Args:
            weights: A number for each outcome that is to count. The name "reward" stands for the present one.

        Raises:
            ValueError: If a name is unknown, or if the user's likelihood is for the present reward.
        """
        checked = RewardWeights.checked(weights, self.outcome_names)
        if self.observe_rewards and self.system.likelihood is not None:
            raise ValueError("log_likelihood is for the present reward, so let step return the weighted one")
        system = copy.copy(self.system)
        system.reward_weights = checked.after(system.reward_weights)
        return replace(self, system=system)

    def from_here(self, state: Floats, prior: Floats, steps_left: float) -> Self:
        """Return the rest of an episode, as a problem of its own.

        Args:
            state: `[dimension]`, where the episode is.
            prior: `[model]`, the belief there.
            steps_left: The horizon of the new problem.
        """
        return self.replace(horizon=steps_left, prior=prior, start=state[: self.system.size])

    def with_thetas(self, values: list[Theta], named: bool = False) -> Self:
        """Return the same problem over other models, which are equally likely.

        Args:
            values: The parameter of each model.
            named: Whether to name the models after their parameters, and not by their indices.
        """
        labels = theta_names(values) if named else range(len(values))
        prior = frozen(np.full(len(values), 1 / len(values)))
        thetas = self.system.thetas_of(values)
        return replace(self, thetas=thetas, model_names=Names(labels, "model"), prior=prior)

    def redraw(self, n_models: int | None = None, seed: int | None = None) -> Self:
        """Return the same problem over independent draws from its continuous prior.

        Args:
            n_models: How many models to draw; by default as many as there are.
            seed: Makes the draws repeatable.

        Raises:
            ValueError: If the models were listed, and not drawn from a sampler.
        """
        if self.drawn_from is None:
            raise ValueError(
                "this simulator has a list of models and no sampler, so there are no others to draw"
            )
        count = self.n_models if n_models is None else checks.whole_number(n_models, "n_models")
        values = self.drawn_from.draw(count, generator(seed, "fresh models"))
        return self.with_thetas(values, named=True)

    def state_of(self, obs: ArrayLike, argument: str = "obs") -> Floats:
        """Return an observation as a read-only row, `[dimension]`.

        Args:
            obs: A state, as the environment shows it.
            argument: What an error calls it.

        Raises:
            ValueError: If it has the wrong size, or is not finite.
        """
        if self.system.parts is not None and isinstance(obs, Mapping | tuple):
            obs = self.system.parts.flatten(obs, argument)
        return frozen(self.system.states.row(obs, argument))

    def action_of(self, action: Action, argument: str) -> HeldAction:
        """Return an action as its index or, if it is continuous, as `[action dimension]`.

        Args:
            action: An action as the environment takes it, or its name.
            argument: What an error calls it.

        Raises:
            ValueError: If it is none of the actions.
        """
        box = self.system.action_box
        return self.action_index(action, argument) if box is None else box.point_of(action, argument)

    def action_value(self, index: HeldAction) -> Action:
        """Return what the user's environment takes for an action.

        Args:
            index: The action's index, or its point.
        """
        box = self.system.action_box
        return box.value_of(index) if box is not None and np.ndim(index) else super().action_value(index)

    def name_of_action(self, action: HeldAction) -> str:
        """Return what a message calls an action.

        Args:
            action: The action's index, or its point.
        """
        box = self.system.action_box
        return box.name_of(action) if box is not None and np.ndim(action) else self.action_names[action]

    def is_terminal(self, state: Floats) -> bool:
        """Return False: on a simulator it is a step, and not a state, that ends an episode.

        Args:
            state: Any state.
        """
        return False

    def legal(self, state: Floats) -> Flags:
        """Return `[action]`, whether each is allowed.

        Args:
            state: `[dimension]`.
        """
        return self.system.legal(state[None], self.n_actions)[0]

    def follow(
        self, state: Floats | None, action: HeldAction | None, observed: Floats, reward: float | None
    ) -> Floats:
        """Return the row that policies and beliefs take as the next state.

        Args:
            state: The state before, which a simulator does not need.
            action: The action taken, which it does not need either.
            observed: `[dimension]`, the state that followed.
            reward: The step's reward, which ends the row if rewards are evidence. None counts as 0.
        """
        rows = observed[None].astype(self.system.states.dtype)
        return self.system.with_rewards(rows, reward or 0.0)[0]

    def name_of(self, state: Floats) -> str:
        """Return the first few numbers of a state, as text.

        Args:
            state: `[dimension]`.
        """
        numbers = [f"{number:.4g}" for number in np.ravel(state)[: self.system.size]]
        if self.state_names is not None:
            numbers = [f"{name} {number}" for name, number in zip(self.state_names, numbers, strict=True)]
        separator = " " if self.state_names is None else ", "
        name = separator.join(numbers[:_NUMBERS_IN_A_NAME])
        return f"{name} ..." if len(numbers) > _NUMBERS_IN_A_NAME else name

    def log_evidence(
        self, state: Floats, action: HeldAction, next_state: Floats, rng: np.random.Generator
    ) -> Floats:
        """Return `[model]`, the log-likelihood of one step, up to a constant.

        Args:
            state: `[dimension]`, where the step started.
            action: Its action, as `action_of` gives it.
            next_state: `[dimension]`, where it led. The episode is taken to have gone on from there.
            rng: The generator for the samples, if the likelihood must be estimated.
        """
        models = np.arange(self.n_models)
        return log_evidence(self, models, state[None], np.array([action]), next_state[None], rng)[0]

    def posterior(self, rng: np.random.Generator) -> Belief:
        """Return a belief over the problem's models, which starts at the prior.

        Args:
            rng: The generator for the samples, if likelihoods must be estimated.
        """
        return _ForgivingBelief(self, rng)

    def continuous_posterior(self, rng: np.random.Generator) -> Posterior | None:
        """Return particles that track the posterior of the continuous prior, or None if there is none.

        Args:
            rng: The generator that draws and moves the particles.
        """
        if self.drawn_from is None:
            return None
        is_estimated = self.system.likelihood is None
        judged_steps = _JUDGED_STEPS_WITHOUT_LIKELIHOOD if is_estimated else _JUDGED_STEPS_WITH_LIKELIHOOD
        return Particles(self.drawn_from, self.with_thetas, self.n_models, rng, judged_steps, is_estimated)

    def __repr__(self) -> str:
        box = self.system.action_box
        actions = f"{self.n_actions} actions" if box is None else f"continuous actions of shape {box.shape}"
        return (
            f"Simulator({self.n_models} models, states of shape {self.system.shape}, "
            f"{actions}, horizon={self.horizon}, discount={self.discount:g})"
        )


class _ForgivingBelief(Belief):
    """A belief that takes ruled-out models back when none of the others allows a step."""

    def update(self, state: Floats, action: HeldAction, next_state: Floats) -> bool:
        """Take in a step, and return whether any model allows it."""
        if super().update(state, action, next_state):
            return True
        # The models left deny the step, and an earlier one ruled out those that allow it. So none is true.
        self._log_likelihood = np.maximum(self._log_likelihood, _REVIVED_LOG_LIKELIHOOD)
        return super().update(state, action, next_state)
