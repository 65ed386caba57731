"""What following a strategy yields. The *amounts* are the reward, and after it each outcome."""

from collections.abc import Callable
from typing import NamedTuple

from ramcp_gym._utils.arrays import Floats
from ramcp_gym.search.clock import Clock

QUANTILE_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


class Effort(NamedTuple):
    """How to sample, where that is needed."""

    seed: int
    episodes: int | None = None  # for each model; by default a fixed amount of work decides
    clock: Clock | None = None  # Once it has run out, what is finished is kept.

    def check_time(self) -> None:
        """Raise a `TimeoutError` if the clock has run out."""
        if self.clock is not None and self.clock.left <= 0:
            raise TimeoutError


class Totals(NamedTuple):
    """The expected discounted sum of each amount over an episode."""

    means: Floats  # [amount, model]
    errors: Floats  # [amount, model]
    episodes: int = 0  # for each model; 0 if the means are exact


class StepMeans(NamedTuple):
    """What is expected at each step, or the standard errors of that."""

    states: Floats  # [model, step + 1, state or dimension]
    actions: Floats  # [model, step, action or dimension]
    amounts: Floats  # [amount, model, step]


class BeliefMeans(NamedTuple):
    """The expected posterior. Both arrays are `[true model, step + 1, model]`."""

    means: Floats
    errors: Floats


class Course(NamedTuple):
    """The course of an episode, by true model."""

    means: StepMeans
    errors: StepMeans
    beliefs: Callable[[], BeliefMeans]  # They take work in the square of the models, and so wait to be asked.
    episodes: int = 0  # for each model; 0 if the means are exact
    quantiles: Floats | None = None  # [level, model, step + 1, dimension], on a simulator
