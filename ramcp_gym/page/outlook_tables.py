"""The page's tables that set strategies side by side, and that name the parameters which matter."""

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym.analysis.parameters import conditional_means, value_of_knowing
from ramcp_gym.page.outlook import Outlook
from ramcp_gym.page.study import Study
from ramcp_gym.page.wording import Wording
from ramcp_gym.policies.plan import Z_95

PageTable = tuple[list[str], list[list[str]]]  # the header, and the rows

_MOST_MODEL_COLUMNS = 3  # With more models, the table has only the worst.
_MOST_PARAMETERS = 6
_LEAST_EXPLAINED = 0.005  # A parameter that explains less of the spread, and is worth nothing, is left out.


class OutlookTables:
    """The tables of an `Outlook`, in the page's wording. The template reads the public members."""

    def __init__(self, study: Study, wording: Wording) -> None:
        self._study = study
        self._outlook: Outlook = study.outlook
        self._comparison = study.outlook.comparison
        self._wording = wording
        # The recommended plan's margins allow for rare losses too, as they do elsewhere on the page.
        self._margins = np.append(
            study.plan.margin(study.objective.worst_belief(study.plan.model_values)),
            self._comparison.margins[1:],
        )

    def strategies(self) -> PageTable:
        """Return a row for each strategy: its score, its returns, and its outcomes."""
        comparison = self._comparison
        wording = self._wording
        prior = comparison.prior
        returns = comparison.model_values
        margins = Z_95 * comparison.standard_errors

        columns = {"Score": list(map(wording.level, comparison.values, self._margins))}
        if len(prior) > _MOST_MODEL_COLUMNS:
            worst = (
                np.arange(len(returns)),
                np.where(self._study.objective.support, returns, np.inf).argmin(axis=1),
            )
            columns["Under its worst model"] = list(map(wording.level, returns[worst], margins[worst]))
        elif len(prior) > 1:
            for model in range(len(prior)):
                heading = f"If {comparison.model_names.spoken(model)}"
                columns[heading] = list(map(wording.level, returns[:, model], margins[:, model]))
        for name, amounts in comparison.outcomes.items():
            outcome_margins = Z_95 * np.linalg.norm(comparison.outcome_errors[name] * prior, axis=1)
            columns[f"Average {name}"] = list(map(wording.outcome, amounts @ prior, outcome_margins))
        return ["Strategy", *columns], [
            list(row) for row in zip(comparison.strategy_names, *columns.values(), strict=True)
        ]

    def better_than_the_plan(self) -> list[str]:
        """Return the strategies that score clearly better than the recommended plan."""
        values = self._comparison.values
        doubt = np.hypot(self._margins, self._margins[0]) + 10 * self._wording.noise
        return [
            name
            for name, is_better in zip(
                self._comparison.strategy_names, values > values[0] + doubt, strict=True
            )
            if is_better
        ]

    def parameters(self) -> PageTable | None:
        """Return a row for each parameter that matters most, or None if no named parameter does."""
        comparison = self._comparison
        prior = comparison.prior
        if not comparison.parameters or len(prior) < 2:
            return None
        alternatives = self._outlook.alternatives
        returns = alternatives[0]  # the recommended plan's
        variance = (returns - returns @ prior) ** 2 @ prior
        results = np.vstack((returns, alternatives - alternatives.mean(axis=0)))

        worth = {}
        explained = {}
        for name, (expected_return, *expected_gains) in conditional_means(
            comparison.parameters, prior, results
        ).items():
            gain = value_of_knowing(np.array(expected_gains), prior)
            worth[name] = gain if gain > self._wording.noise else 0.0
            is_spread = variance > self._wording.noise**2
            explained[name] = (
                (expected_return - returns @ prior) ** 2 @ prior / variance if is_spread else 0.0
            )
        names = [name for name in worth if worth[name] or explained[name] > _LEAST_EXPLAINED]
        names.sort(key=lambda name: (worth[name], explained[name]), reverse=True)

        header = [
            "Parameter",
            "Worth of knowing it",
            f"Share of the spread in {self._wording.total}",
            "Its average",
        ]
        weights = [prior] if self._study.objective.is_neutral else [prior, self._study.model_weights]
        if len(weights) > 1:
            header.append("In the models that the score weighs most")
        rows = []
        for name in names[:_MOST_PARAMETERS]:
            averages = [self._average(name, by_model) for by_model in weights]
            rows.append([name, self._wording.amount(worth[name]), f"{explained[name]:.0%}", *averages])
        return (header, rows) if rows else None

    def _average(self, parameter: str, weights: Floats) -> str:
        """Return a parameter's mean under some weights or, if it is text, its likeliest value."""
        values = self._comparison.parameters[parameter]
        if values.dtype.kind == "f":
            return self._wording.outcome(float(values @ weights))
        distinct, group = np.unique(values, return_inverse=True)
        return f"most often {distinct[np.bincount(group, weights).argmax()]}"
