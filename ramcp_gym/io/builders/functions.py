"""Models from a function of a parameter, theta.

With a list of thetas this is only a loop. With a continuous prior over theta, the problem keeps the function
and the prior, so that it can make new models later: fresh ones to evaluate on, and the particles of an agent
that tracks the posterior.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.messages import WrongKindError, brief, check_keywords
from ramcp_gym._utils.random import generator
from ramcp_gym._utils.tolerances import SUM_EXACT
from ramcp_gym.io.builders.arrays_by_step import read_arrays_by_step
from ramcp_gym.io.builders.environments import simulator_of
from ramcp_gym.io.builders.matrices import MATRIX_KEYWORDS, STATE_FIRST, holds_sparse, read_matrices
from ramcp_gym.io.builders.stepping import ModelParameter
from ramcp_gym.io.builders.toy_text import ProblemOrSimulator, from_gymnasium, has_table
from ramcp_gym.priors.interface import ParameterPrior
from ramcp_gym.priors.parameters import listed_thetas, named_parameters, parameter_prior, theta_names
from ramcp_gym.priors.particles import Particles
from ramcp_gym.problem import Names, Problem, TabularProblem
from ramcp_gym.problem.dense import outcome_arrays
from ramcp_gym.problem.names import holds_labels

MadeModel = Any  # What the user's function returns: transitions, rewards and any outcomes; or an environment.
ModelFunction = Callable[[ModelParameter], MadeModel]

_ENVIRONMENT_KEYWORDS = ("actions", "set_state", "observe_rewards", "outcomes")
_TABLE_KEYWORDS = (*MATRIX_KEYWORDS, "by_step")
_SIMULATOR_KEYWORDS = ("horizon", "prior", "start", "discount", "model_names", *_ENVIRONMENT_KEYWORDS)
_ALL_KEYWORDS = ("sampler", "n_models", "seed", *_TABLE_KEYWORDS, *_ENVIRONMENT_KEYWORDS)

# The quick way of building models does not normalise, so it takes only sums that are 1 but for rounding.
_QUICK_SUM_TOLERANCE = 1000 * SUM_EXACT


def from_function(
    model: ModelFunction,
    thetas: Iterable[ModelParameter] | None = None,
    *,
    sampler: object = None,
    n_models: int | None = None,
    seed: int | None = None,
    **settings: Any,
) -> ProblemOrSimulator:
    """Make one model for each of `thetas`, or for `n_models` thetas that stand for a continuous prior.

    With a `sampler`, the problem remembers the prior, for `Problem.redraw` and for agents with
    `resample=True`.

    Args:
        model: A function of theta. It returns either a pair `(P, R)` as for `from_matrices`, or an
            environment as for `from_gymnasium`. Dense arrays are `[state, action, next]`, unless `layout`
            says otherwise. A mapping from the names of outcomes to their amounts may follow the pair.
        thetas: The parameter of each model. Give either this or `sampler`. If they are mappings, or the rows
            of a data frame, the problem keeps their values by name, and analyses can say which matter.
        sampler: The prior over theta. It is a function `sampler(rng)` that draws one; or a SciPy
            distribution; or a list or a dict of independent distributions, which makes theta an array or a
            dict. Distributions get quadrature or Sobol points, which stand for the prior better than draws.
        n_models: How many models stand for the `sampler`.
        seed: The seed for choosing those models.
        **settings: The keyword arguments of `from_matrices` or `from_gymnasium`, such as `horizon`. With
            `by_step=True`, `model` returns dense arrays that each have a leading axis of steps, or of 1.

    Returns:
        A `Problem`, or a `Simulator` if `model` returns environments that have no table of transitions.

    Raises:
        ValueError: If both or neither of `thetas` and `sampler` are given, or if a model is faulty.

    Example:
        A coin of unknown bias is tossed, and the state is how it fell. Heads pays 1.

        >>> import numpy as np
        >>> import ramcp_gym as rg
        >>> def coin(bias):
        ...     transitions = np.tile([1 - bias, bias], (2, 1, 1))  # [state, action, next]
        ...     return transitions, [0, 1]
        >>> rg.from_function(coin, [0.2, 0.5, 0.8], horizon=5)
        Problem(3 models, 2 states, 1 actions, horizon=5, discount=1)
        >>> rg.from_function(coin, sampler=lambda rng: rng.beta(2, 2), n_models=16, seed=0, horizon=5)
        Problem(16 models, 2 states, 1 actions, horizon=5, discount=1)
    """
    check_keywords("from_function", settings, _ALL_KEYWORDS)
    if not callable(model):
        raise WrongKindError(f"model must be a function of theta, not {brief(model)}")
    if (thetas is None) == (sampler is None):
        raise ValueError("give either thetas, or a sampler and n_models")
    if sampler is None:
        return _from_listed_thetas(model, thetas, settings)
    return _from_sampler(model, sampler, n_models, seed, settings)


def _from_listed_thetas(model: ModelFunction, given: object, settings: dict[str, Any]) -> ProblemOrSimulator:
    """Make one model for each of the `given` thetas."""
    thetas, names = listed_thetas(given, "thetas")
    first = model(thetas[0])
    if _needs_simulator(first, settings):
        checked_names = Names.checked(settings.pop("model_names", names), "model", len(thetas))
        return simulator_of(model, first, models=dict(zip(checked_names, thetas, strict=True)), **settings)
    return _build_problem(model, thetas, first, {"model_names": names, **settings})


def _from_sampler(
    model: ModelFunction, sampler: object, n_models: int | None, seed: int | None, settings: dict[str, Any]
) -> ProblemOrSimulator:
    """Make models that stand for a continuous prior, and keep what is needed to make more."""
    prior = parameter_prior(sampler)
    thetas, weights = prior.points(checks.whole_number(n_models, "n_models"), generator(seed, "models"))
    first = model(thetas[0])
    if _needs_simulator(first, settings):
        return simulator_of(model, first, sampler=sampler, n_models=n_models, seed=seed, **settings)

    defaults = {"model_names": theta_names(thetas), "prior": weights}
    problem = _build_problem(model, thetas, first, defaults | settings)
    _check_outcomes_fit_any_models(settings.get("outcomes"), problem)
    for_any_models = {name: value for name, value in settings.items() if name not in defaults}
    return problem.standing_for(_ModelFamily(model, prior, for_any_models))


def _check_outcomes_fit_any_models(outcomes: object, problem: Problem) -> None:
    """Refuse an argument `outcomes` that differs by model, since newly drawn models would have none."""
    for name, amounts in outcome_arrays(outcomes, problem.labels).items():
        if (amounts != amounts[0]).any():
            raise ValueError(
                f"outcomes[{name!r}] differs by model, so new draws from the sampler would have none; "
                "let the model return it, after its transitions and rewards"
            )


def _needs_simulator(first: MadeModel, settings: dict[str, Any]) -> bool:
    """Return whether the models must be stepped as environments, and refuse settings that do not apply."""
    asks_for_stepping = "actions" in settings or "set_state" in settings
    needs_simulator = isinstance(first, gym.Env) and (not has_table(first) or asks_for_stepping)
    check_keywords("from_function", settings, _SIMULATOR_KEYWORDS if needs_simulator else _TABLE_KEYWORDS)
    return needs_simulator


def _made_models(model: ModelFunction, thetas: list[ModelParameter], first: MadeModel) -> Iterable[MadeModel]:
    """Yield `model(theta)` for each theta, one at a time. The `first` has been made already."""
    yield first
    for theta in thetas[1:]:
        yield model(theta)


def _build_problem(
    model: ModelFunction, thetas: list[ModelParameter], first: MadeModel, settings: dict[str, Any]
) -> Problem:
    """Build a problem from the tables of these models, with every check."""
    made = _made_models(model, thetas, first)
    settings = {"horizon": None, **settings}  # None gets a clearer message than a missing argument would.
    by_step = settings.pop("by_step", False)
    if isinstance(first, gym.Env):
        if by_step:
            raise ValueError("by_step is for a model that returns arrays, and not an environment")
        problem = from_gymnasium(made, **settings)
    elif by_step:
        problem = read_arrays_by_step(made, **settings)
    else:
        problem = read_matrices(made, STATE_FIRST, **settings)
    return problem.with_parameters(named_parameters(thetas))


@dataclass(frozen=True, eq=False)
class _ModelFamily:
    """The continuous prior of a problem from `from_function`: a prior over theta, and the model of each.

    In its methods, `like` is the problem whose start, horizon and names the new models are to have.
    """

    model: ModelFunction
    prior: ParameterPrior
    settings: dict[str, Any]

    def draw(self, like: TabularProblem, n_models: int, rng: np.random.Generator) -> TabularProblem:
        """Return a problem with fresh, equally likely models."""
        thetas = self.prior.draw(n_models, rng)
        return self._build_with_checks(like, thetas, model_names=theta_names(thetas))

    def posterior(self, problem: Problem, rng: np.random.Generator) -> Particles:
        """Return particles that track the posterior over theta."""
        return Particles(self.prior, _ParticleModelBuilder(self, problem), problem.n_models, rng)

    def build_quickly(self, like: TabularProblem, thetas: list[ModelParameter]) -> TabularProblem:
        """Return a problem with these models, for an agent, which builds many such problems.

        If the models are plain arrays that keep to the edges of `like`, their numbers are only gathered
        along those edges. Otherwise they are built in the usual way.
        """
        first = self.model(thetas[0])
        if not self._can_gather(like, first):
            return self._build_with_checks(like, thetas)
        probability, reward = self._gather(like, thetas, first)

        # A sum below 1 shows a transition that `like` has no edge for.
        totals = like.dynamics.row_sums(probability)[like.dynamics.playable().ravel()]
        sums_to_one = (np.abs(totals - 1) < _QUICK_SUM_TOLERANCE).all()
        if not sums_to_one or (probability < 0).any() or not np.isfinite(reward).all():
            return self._build_with_checks(like, thetas)
        return like.with_models(probability, reward)

    def _can_gather(self, like: TabularProblem, first: MadeModel) -> bool:
        """Return whether a model is a pair of plain arrays, in the layout `[state, action, next]`."""
        if not isinstance(first, tuple | list) or not all(map(_is_plain_array, first[:2])):
            return False
        shape = (like.n_states, like.n_actions, like.n_states)
        return (
            self.settings.get("layout", STATE_FIRST) == STATE_FIRST
            and np.shape(first[0]) == shape
            and np.shape(first[1]) in (shape, shape[:2], shape[:1])
            and not _final_rewards_differ_by_model(like)
            and not like.is_weighted
        )

    def _gather(
        self, like: TabularProblem, thetas: list[ModelParameter], first: MadeModel
    ) -> tuple[Floats, Floats]:
        """Return the models' probabilities and rewards on the edges of `like`, both as `[edge, model]`."""
        shape = (like.n_states, like.n_actions, like.n_states)
        transition_index = like.dynamics.edge_rows() * like.n_states + like.dynamics.next_state
        axes_that_rewards_lack = shape[np.ndim(first[1]) :]
        reward_index = transition_index // math.prod(axes_that_rewards_lack)

        probability, reward = np.empty((2, len(thetas), len(transition_index)))
        for index, (transitions, rewards, *_) in enumerate(_made_models(self.model, thetas, first)):
            probability[index] = np.asarray(transitions).take(transition_index)
            reward[index] = np.asarray(rewards).take(reward_index)
        return probability.T, reward.T

    def _build_with_checks(
        self, like: TabularProblem, thetas: list[ModelParameter], **more_settings: Any
    ) -> TabularProblem:
        """Return a problem with these models, built as the first ones were."""
        if _final_rewards_differ_by_model(like):
            raise ValueError(
                "final_rewards differ by model, so new models have none; give them by state alone"
            )
        settings = {**self.settings, **more_settings, "horizon": like.horizon}
        first = self.model(thetas[0])
        if isinstance(first, tuple | list):
            settings |= {
                "terminal": like.settings()["terminal"],
                "final_rewards": like.final_rewards[0],
                "state_names": like.state_names,
                "action_names": like.action_names,
                "allowed": like.settings()["allowed"] if like.by_step else like.allowed,
            }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The first models have given the same warnings.
            problem = _build_problem(self.model, thetas, first, settings)
        return problem.replace(start=like.start).weighted_like(like)


@dataclass
class _ParticleModelBuilder:
    """Builds the problem whose models are an agent's particles, each time that those move."""

    family: _ModelFamily
    latest: TabularProblem  # It is the likeliest to have every edge that the next models need.

    def __call__(self, thetas: list[ModelParameter]) -> TabularProblem:
        self.latest = self.family.build_quickly(self.latest, thetas)
        return self.latest


def _is_plain_array(value: object) -> bool:
    """Return whether a value is an array or a list, with no labelled or sparse part."""
    return type(value) in (np.ndarray, list) and not holds_labels(value) and not holds_sparse(value)


def _final_rewards_differ_by_model(problem: TabularProblem) -> bool:
    return bool((problem.final_rewards != problem.final_rewards[0]).any())
