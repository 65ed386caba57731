"""What a `Problem` is to tables: a step function with its models, prior, start and horizon."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ramcp_gym._utils import checks
from ramcp_gym._utils.arrays import Flags, Floats, Ints, frozen
from ramcp_gym._utils.random import generator
from ramcp_gym.belief import Belief, Posterior
from ramcp_gym.priors.parameters import ParameterPrior, theta_names
from ramcp_gym.priors.particles import Particles
from ramcp_gym.problem import DecisionProblem, Names
from ramcp_gym.simulators.engine import Engine
from ramcp_gym.simulators.evidence import log_evidence
from ramcp_gym.simulators.system import Steps, System, Thetas

_JUDGED_STEPS = {
    True: 200,
    False: 30,
}  # that a particle's move is judged on, by whether there is a likelihood


@dataclass(frozen=True, eq=False, repr=False)
class GenerativeProblem(DecisionProblem):
    system: System
    thetas: Thetas
    model_names: Names
    action_names: Names
    prior: Floats
    start: Any  # a row, or a function of a random generator
    horizon: float
    discount: float
    drawn_from: ParameterPrior | None
    action_values: tuple[Any, ...] = ()
    engine: Engine | None = None  # while a planner works on it

    @property
    def observe_rewards(self) -> bool:  # type: ignore[override]
        return self.system.observe_rewards

    @property
    def dimensions(self) -> int:
        return self.system.size

    @property
    def tables(self) -> None:
        return None

    def step(self, models: Ints, states: Floats, actions: Ints, rng: np.random.Generator) -> Steps:
        if self.engine is not None:
            return self.engine.step(models, states, actions, rng)
        return self.system.step(self.thetas, models, states, actions, rng)

    def random_actions(self, states: Floats, rng: np.random.Generator, keep: Ints | None = None) -> Ints:
        """Legal ones; those of `keep`, where it has a legal one and not -1."""
        if self.system.allowed is None:
            drawn = rng.integers(self.n_actions, size=len(states))
            return drawn if keep is None else np.where(keep >= 0, keep, drawn)
        scores = rng.random((len(states), self.n_actions))
        if keep is not None:
            scores += keep[:, None] == np.arange(self.n_actions)
        return np.where(self.system.legal(states, self.n_actions), scores, -1).argmax(axis=1)

    def starts(self, count: int, rng: np.random.Generator) -> Floats:
        if not callable(self.start):
            return np.tile(self.follow(None, None, self.start, None), (count, 1))
        rows = [self.system.states.row(self.start(rng), "start(rng)") for _ in range(count)]
        return self.system.with_rewards(np.array(rows), 0.0)

    def replace(self, *, horizon: float | None = None, prior: Any = None, start: Any = None) -> Self:
        if start is not None and not callable(start):
            start = self.state_of(start, "start")
        return replace(
            self,
            horizon=self.horizon if horizon is None else checks.horizon(horizon, self.discount),
            prior=self.prior if prior is None else frozen(self.model_names.distribution(prior, "prior")),
            start=self.start if start is None else start,
        )

    def from_here(self, state: Floats, prior: Floats, steps_left: float) -> Self:
        return self.replace(horizon=steps_left, prior=prior, start=state[: self.system.size])

    def with_thetas(self, values: list[Any], named: bool = False) -> Self:
        """Other, equally likely models."""
        names = Names(theta_names(values) if named else range(len(values)), "model")
        prior = frozen(np.full(len(values), 1 / len(values)))
        return replace(self, thetas=Thetas(values, self.system), model_names=names, prior=prior)

    def redraw(self, n_models: int | None = None, seed: int | None = None) -> Self:
        if self.drawn_from is None:
            raise ValueError(
                "this simulator has a list of models and no sampler, so there are no others to draw"
            )
        count = self.n_models if n_models is None else checks.whole_number(n_models, "n_models")
        return self.with_thetas(self.drawn_from.draw(count, generator(seed, "fresh models")), named=True)

    def state_of(self, obs: Any, argument: str = "obs") -> Floats:
        return frozen(self.system.states.row(obs, argument))

    def is_terminal(self, state: Floats) -> bool:
        return False  # only a step says that it has ended the episode

    def legal(self, state: Floats) -> Flags:
        return self.system.legal(state[None], self.n_actions)[0]

    def follow(self, state: Any, action: int | None, observed: Floats, reward: float | None) -> Floats:
        return self.system.with_rewards(observed[None].astype(self.system.states.dtype), reward or 0.0)[0]

    def name_of(self, state: Floats) -> str:
        numbers = np.ravel(state)[: self.system.size]
        return " ".join(f"{number:.4g}" for number in numbers[:4]) + " ..." * (len(numbers) > 4)

    def log_evidence(
        self, state: Floats, action: int, next_state: Floats, rng: np.random.Generator
    ) -> Floats:
        return log_evidence(
            self, np.arange(self.n_models), state[None], np.array([action]), next_state[None], rng
        )[0]

    def posterior(self, rng: np.random.Generator) -> Belief:
        return _Forgiving(self, rng)

    def continuous_posterior(self, rng: np.random.Generator) -> Posterior | None:
        latest = _JUDGED_STEPS[self.system.likelihood is not None]
        if self.drawn_from is None:
            return None
        estimated = self.system.likelihood is None
        return Particles(self.drawn_from, self.with_thetas, self.n_models, rng, latest, estimated)

    def __repr__(self) -> str:
        return (
            f"Simulator({self.n_models} models, states of shape {self.system.shape}, "
            f"{self.n_actions} actions, "
            f"horizon={self.horizon}, discount={self.discount:g})"
        )


class _Forgiving(Belief):
    def update(self, state: Floats, action: int, next_state: Floats) -> bool:
        if super().update(state, action, next_state):
            return True
        # The models left deny the step, and an earlier one ruled out those that allow it. So none is true.
        self._log_likelihood = np.maximum(self._log_likelihood, -50.0)
        return super().update(state, action, next_state)
