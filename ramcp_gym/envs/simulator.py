"""A step function as a Gymnasium environment."""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sized
from typing import Any, Self, cast

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Floats, frozen
from ramcp_gym._utils.messages import WrongKindError, explains_keywords
from ramcp_gym._utils.random import generator
from ramcp_gym.envs.hidden_model import HiddenModelEnv
from ramcp_gym.envs.rendering import MOST_FRAMES, SimulatorFrame, simulator_image, simulator_text
from ramcp_gym.priors.interface import ParameterPrior, Theta
from ramcp_gym.priors.parameters import listed_thetas, parameter_prior, theta_names
from ramcp_gym.problem import Key, Names, Problem
from ramcp_gym.problem.grid import Grid
from ramcp_gym.problem.interface import Action
from ramcp_gym.problem.problem import Distribution
from ramcp_gym.simulators.actions import ActionBox
from ramcp_gym.simulators.discretize import discretize
from ramcp_gym.simulators.dry_run import dry_run
from ramcp_gym.simulators.generative_model import GenerativeModel, Steps
from ramcp_gym.simulators.problem import GenerativeProblem

_DEFAULT_MODELS = 64  # More stand for a continuous prior better, and slow the planning.

# The bounds of the observation space. Gymnasium's checker takes an infinite one for a mistake.
_LARGEST_FLOAT = float(np.finfo(np.float32).max)
_LARGEST_INTEGER = 2**63 - 2


class Simulator(HiddenModelEnv[Floats]):
    """Models that are given only by a step function, as a Gymnasium environment that planners also take.

    Use it where the states are continuous, or too many to list. The models differ in a parameter, theta, and
    each reset draws the true one. Observations are the states as arrays; a lone number is an array of one.

    The step function is tried at once, on a few random episodes. It must draw all its random numbers from
    `rng`, and leave its arguments unchanged.

    Args:
        step: `step(theta, state, action, rng)` returns `(next_state, reward, terminated)`. A mapping from the
            names of outcomes to their amounts may follow, such as `{"harvest": 0.4}`.
        n_actions: The number of actions, which `step` gets as indices from 0.
        action_space: A `Box`, in place of `n_actions`, for continuous actions. `step` gets a point of it, as
            an array of its shape.
        action_names: A name for each action or, with a `Box`, for each of an action's numbers.
        state_names: A name for each of a state's numbers.
        start: The first state, which is a number or an array; or `start(rng)`, which draws it.
        horizon: The number of steps in an episode, or `math.inf` with a discount below 1.
        models: The theta of each model. A mapping gives them names.
        sampler: A continuous prior, in place of `models`: `sampler(rng)`, or SciPy distributions, as for
            `from_function`.
        n_models: How many thetas stand for the sampler's prior; 64 by default.
        prior: A probability for each of `models`, in order or by name. It is uniform by default.
        discount: The reward of step `t`, from 0, counts `discount ** t`.
        log_likelihood: `log_likelihood(theta, state, action, next_state)`. Without it, the evidence of a step
            is estimated from samples.
        vectorized: Whether the functions take and return arrays with a leading batch axis, which is far
            faster.
        seed: Seeds the sampler's draws.
        model_distribution: Draw the true model from this and not from the prior.
        allowed: `allowed(state)` gives True or False for each action.
        observe_rewards: Whether rewards are evidence too; `log_likelihood` then takes the reward last. By
            default they are not, and there is a warning if the models differ in nothing else.
        render_mode: "ansi" for a line of text, or "rgb_array" for a picture of the state against time.

    Attributes:
        problem: The models, as planners take them.
        model_distribution: `[model]`, from which each episode's true model is drawn.
        theta: The position of this episode's true model among the models, and not its parameter.
            `reset(options={"theta": ...})` picks it by index or name. Agents must not read it.

    Raises:
        ValueError: If an argument is not valid, or one of the functions fails when it is tried.

    Example:
        >>> import ramcp_gym as rg
        >>> def step(growth, stock, action, rng):
        ...     catch = 0.5 * action * stock
        ...     return growth * (stock - catch), catch, False
        >>> models = {"slow": 1.0, "fast": 3.0}
        >>> fishery = rg.Simulator(step, n_actions=2, start=4.0, horizon=5, models=models)
        >>> obs, info = fishery.reset(seed=0, options={"theta": "fast"})
        >>> obs, reward, terminated, truncated, info = fishery.step(1)
        >>> obs.tolist(), reward
        ([6.0], 2.0)
    """

    metadata = {"render_modes": ["ansi", "rgb_array"], "render_fps": 2}  # noqa: RUF012
    problem: GenerativeProblem

    @explains_keywords
    def __init__(
        self,
        step: Callable[..., Any],
        *,
        n_actions: int | None = None,
        action_space: gym.Space[Any] | None = None,
        action_names: Iterable[object] | None = None,
        state_names: Iterable[object] | None = None,
        start: Any,
        horizon: float,
        models: Iterable[Theta] | Mapping[Any, Theta] | None = None,
        sampler: object = None,
        n_models: int | None = None,
        prior: Distribution | None = None,
        discount: float = 1.0,
        log_likelihood: Callable[..., Any] | None = None,
        vectorized: bool = False,
        seed: int | None = None,
        model_distribution: Distribution | None = None,
        allowed: Callable[..., Any] | None = None,
        observe_rewards: bool | None = None,
        render_mode: str | None = None,
    ) -> None:
        if render_mode is not None:  # A subclass that draws itself may have set its own.
            render_modes = (None, *self.metadata["render_modes"])
            self.render_mode = checks.one_of(render_mode, "render_mode", render_modes)

        # Settle the models.
        drawn_from: ParameterPrior | None = None
        if models is not None and sampler is None and n_models is None:
            thetas, labels = _listed_models(models)
        elif sampler is not None and models is None and prior is None:
            drawn_from = parameter_prior(sampler)
            count = _DEFAULT_MODELS if n_models is None else checks.whole_number(n_models, "n_models")
            thetas, prior = drawn_from.covering(count, generator(seed, "models"))
            labels = theta_names(thetas)
        else:
            raise ValueError("give either models, with a prior if you like; or a sampler, with n_models")
        model_names = Names.checked(labels, "model", len(thetas))
        discount = checks.number_in(discount, "discount", 0, 1)

        box, names_of_actions = _actions_of(n_actions, action_space, action_names, vectorized)
        if box is not None and allowed is not None:
            raise ValueError(
                "allowed is for listed actions; with a Box, let step cut an action to what is possible"
            )

        # Make the problem, and try it. One start shows the shape and type of the states.
        example_start = start(generator(0, "trial")) if callable(start) else start
        system = GenerativeModel(
            step,
            example_start,
            log_likelihood=log_likelihood,
            allowed=allowed,
            vectorized=vectorized,
            observe_rewards=bool(observe_rewards),
            prepare=getattr(step, "prepare", None),  # The step function of `from_gymnasium` has one.
            action_box=box,
        )
        problem = GenerativeProblem(
            system=system,
            thetas=system.thetas_of(thetas),
            model_names=model_names,
            action_names=names_of_actions,
            prior=frozen(_prior_over(model_names, prior)),
            start=start if callable(start) else frozen(system.states.row(start, "start")),
            horizon=checks.horizon(horizon, discount),
            discount=discount,
            drawn_from=drawn_from,
            action_values=() if box is None else tuple(map(box.value_of, box.listed)),
            state_names=None if state_names is None else Names.checked(state_names, "state", system.size),
        )
        dry_run(problem, doubt_rewards=observe_rewards is None)

        super().__init__(problem, model_distribution)
        if box is not None:
            self.action_space = copy.deepcopy(cast(gym.Space[Any], action_space))
        dtype = system.states.dtype
        largest = _LARGEST_FLOAT if dtype is np.float64 else _LARGEST_INTEGER
        self.observation_space = gym.spaces.Box(-largest, largest, self._observation_shape, dtype)
        self._state = system.states.row(example_start, "start")
        self._steps_taken = 0
        self._frames: deque[SimulatorFrame] = deque(maxlen=MOST_FRAMES)

    @property
    def models(self) -> list[Theta]:
        """The thetas, in the order of `model_set`."""
        return list(self.problem.thetas.values)

    def T_theta(
        self, theta: Key, state: ArrayLike, action: Action, size: int | None = None, seed: int | None = None
    ) -> Floats:
        """Draw the next state under one model, without affecting the episode.

        Args:
            theta: The model, by its index or name.
            state: The state to step from.
            action: The action.
            size: How many next states to draw; by default just one.
            seed: Makes the draws repeatable.

        Returns:
            The next state as an observation or, with a `size`, that many along a first axis.
        """
        problem = self.problem
        count = 1 if size is None else checks.whole_number(size, "size")
        models = np.full(count, problem.model_names.find(theta, "theta"))
        actions = np.array([problem.action_of(action, "action")] * count)
        states = np.tile(problem.state_of(state, "state"), (count, 1))
        steps = problem.step(models, states, actions, generator(seed, "draws"))
        seen = problem.system.as_observed(steps.state)
        observations = seen[:, : problem.system.size].reshape(count, *self._observation_shape)
        return observations[0] if size is None else observations

    def redraw(self, n_models: int | None = None, seed: int | None = None) -> Self:
        """Return a copy of the simulator whose models are independent draws from its sampler.

        Args:
            n_models: How many models to draw; by default as many as there are.
            seed: Makes the draws repeatable.

        Raises:
            ValueError: If the simulator has a list of models, and no sampler.
        """
        other = copy.deepcopy(self)
        other.use_models(self.problem.redraw(n_models, seed))
        return other

    def weighted(self, weights: Mapping[str, float]) -> Self:
        """Return a copy of the simulator whose reward is a weighted sum of its outcomes.

        Args:
            weights: A number for each outcome that is to count. The name "reward" stands for the present one.

        Raises:
            ValueError: If a name is unknown, or a weight is not a finite number.
        """
        other = copy.deepcopy(self)
        other.problem = self.problem.weighted(weights)
        return other

    def discretize(
        self, edges: Iterable[ArrayLike], seed: int | None = None, samples: int | None = None
    ) -> Problem:
        """Estimate the simulator's tables over a grid.

        A plan's values and bounds are then the grid's. `evaluate(plan, simulator, ...)` gives the real ones.

        Args:
            edges: The cell boundaries of each dimension. A state outside them goes to the nearest cell.
            seed: Makes the sampled steps repeatable.
            samples: Steps to simulate for each cell, action and model; by default what takes some seconds.

        Returns:
            An ordinary `Problem`, whose agents and plans take the simulator's raw observations.

        Raises:
            ValueError: If the grid does not fit the states or is too large, or if rewards are evidence.
        """
        return discretize(self.problem, Grid.checked(edges), samples, generator(seed, "grid"))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        """Start an episode, on a newly drawn true model.

        Args:
            seed: Seeds the environment's random numbers.
            options: `{"theta": model}` fixes the true model for this episode, by its index or name.

        Returns:
            The first observation, and an `info` as `step` gives it.
        """
        self._begin_episode(seed, options)
        self._state = self.problem.starts(1, self.np_random)[0]
        self._steps_taken = 0
        self._frames = deque([SimulatorFrame(0, None, self._observation(), 0.0)], maxlen=MOST_FRAMES)
        return self._observation(), self._info()

    def step(self, action: Action) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        """Take one step on the true model.

        Args:
            action: The action, by its index or name; or a point of the `Box`.

        Returns:
            The observation, the reward, whether the step function ended the episode, whether the horizon did
            instead, and an `info`. With `allowed`, that has the "action_mask" while the episode goes on.

        Raises:
            ValueError: If there is no such action, or it is not allowed.
            gymnasium.error.ResetNeeded: If no episode is running.
        """
        steps = self._advance(self._true_model(), action)
        self._state = steps.state[0]
        self._steps_taken += 1
        reward = float(steps.reward[0])
        terminated = bool(steps.terminated[0])
        truncated = not terminated and self._steps_taken >= self.problem.horizon
        self._is_running = not (terminated or truncated)
        self._frames.append(SimulatorFrame(self._steps_taken, copy.copy(action), self._observation(), reward))
        return self._observation(), reward, terminated, truncated, self._info()

    def render(self) -> Any:
        """Return the last step as a line of text, or the episode as a picture, by `render_mode`.

        Neither shows the true model. Without a `render_mode` the result is None.

        Raises:
            gymnasium.error.ResetNeeded: If there has been no episode yet.
        """
        if self.render_mode is None:
            return None
        if not self._frames:
            raise gym.error.ResetNeeded("there is nothing to render: call reset() first")
        if self.render_mode == "ansi":
            return simulator_text(self.problem, self._frames[-1])
        return simulator_image(self.problem, list(self._frames))

    def _advance(self, model: int, action: Action) -> Steps:
        """Simulate one step of `model` from the present state."""
        problem = self.problem
        taken = problem.action_of(action, "action")
        if not problem.has_continuous_actions and not problem.legal(self._state)[taken]:
            raise ValueError(
                f"action: action {problem.action_names[taken]} is not allowed in state "
                f"{problem.name_of(self._state)}; action_space.sample(info['action_mask']) draws one that is"
            )
        return problem.step(np.array([model]), self._state[None], np.array([taken]), self.np_random)

    @property
    def _observation_shape(self) -> tuple[int, ...]:
        return self.problem.system.shape or (1,)

    def _observation(self) -> Floats:
        system = self.problem.system
        return system.as_observed(self._state[None])[0, : system.size].reshape(self._observation_shape).copy()

    def _info(self) -> dict[str, Any]:
        if not self._is_running or self.problem.system.allowed is None:
            return {}
        return {"action_mask": self.problem.legal(self._state).astype(np.int8)}

    def __repr__(self) -> str:
        return repr(self.problem)


def _actions_of(
    n_actions: int | None, space: gym.Space[Any] | None, names: Iterable[object] | None, vectorized: bool
) -> tuple[ActionBox | None, Names]:
    """Return the box if the actions are continuous, and the names of the actions that are listed."""
    if n_actions is not None and space is not None:
        raise ValueError("give either n_actions or action_space, and not both")
    if isinstance(space, gym.spaces.Box):
        box = ActionBox(space.low, space.high, space.dtype, names, is_fine=vectorized)
        return box, box.listed_names()
    if isinstance(space, gym.spaces.Discrete) and space.start == 0:
        n_actions = int(space.n)
    elif space is not None:
        raise ValueError(f"action_space must be a Box, or a Discrete that starts at 0, not {space!r}")
    if n_actions is None:
        if not isinstance(names, Sized):
            raise WrongKindError("give n_actions, or a Box as action_space")
        n_actions = len(names)
    return None, Names.checked(names, "action", checks.whole_number(n_actions, "n_actions"))


def _listed_models(models: Iterable[Theta] | Mapping[Any, Theta]) -> tuple[list[Theta], list[Any]]:
    """Return the thetas and their labels, which are the keys of a mapping."""
    if isinstance(models, Mapping):
        thetas, _ = listed_thetas(models.values(), "models")
        return thetas, list(models)
    return listed_thetas(models, "models")


def _prior_over(model_names: Names, prior: Distribution | None) -> Floats:
    """Return `[model]`, the prior that was given, checked, or else the uniform one."""
    if prior is None:
        return np.full(len(model_names), 1 / len(model_names))
    return model_names.distribution(prior, "prior")
