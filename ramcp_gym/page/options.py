"""The first actions side by side, as the page's headline weighs them against the recommended plan."""

import math

import numpy as np

from ramcp_gym.page.study import Study
from ramcp_gym.page.words import Words

_NEARLY_TIED = 2e-3  # a difference between two scores, as a share of the size of the returns behind them


class Options:
    """Each first action's best score. None is below the recommended plan's, if that begins with it."""

    def __init__(self, study: Study, words: Words) -> None:
        assert study.options is not None
        self._study = study
        self._found = study.options
        self._words = words
        self._values = study.options.values.copy()
        self._margins = study.options.margins.copy()
        self._recommended = study.first_action
        if self._recommended is not None and self._values[self._recommended] < study.plan.value:
            self._values[self._recommended] = study.plan.value
            self._margins[self._recommended] = study.plan.margin(study.weights)
        self._ranking = sorted(study.options.ranking, key=lambda action: -self._values[action])

    def rows(self) -> list[tuple[str, ...]]:
        """Return each action's name, its score, how far that is behind the best, and its bound."""
        words = self._words
        return [
            (
                self._found.action_names.spoken(action),
                words.level(self._values[action], self._margins[action]),
                words.amount(self._values.max() - self._values[action]),
                words.level(max(self._found.upper_bounds[action], self._values[action])),
            )
            for action in self._ranking
        ]

    @property
    def beat_the_plan(self) -> bool:
        """Whether the best score in the table is that of a better plan than the recommended one."""
        return bool(self._values.max() - self._study.plan.value > self._words.noise)

    def near_tie(self) -> tuple[list[str], str] | None:
        """Return the other actions that score about as well as the recommended one, and the widest gap."""
        if self._recommended is None:
            return None
        gaps = np.abs(self._values - self._values[self._recommended])
        rivals = [
            action
            for action in self._ranking
            if action != self._recommended and gaps[action] <= self._tolerance(action)
        ]
        if not rivals:
            return None
        names = [self._found.action_names.spoken(action) for action in rivals]
        return names, self._words.amount(gaps[rivals].max())

    def _tolerance(self, rival: int) -> float:
        """Return the largest gap to `rival` that is too small to matter, or too small for the estimates."""
        study = self._study
        size = float(study.weights @ np.abs(study.plan.model_values - study.objective.baseline))
        sampling_error = math.hypot(self._margins[rival], self._margins[self._recommended])
        return max(_NEARLY_TIED * size, sampling_error, self._words.noise)
