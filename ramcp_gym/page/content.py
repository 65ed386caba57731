"""From a study to the figures and tables that the template lays out."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.formatting import percent
from ramcp_gym.analysis.branches import Branch, first_steps
from ramcp_gym.evaluation.intervals import interval_of_draws
from ramcp_gym.page.belief_map import prior_in
from ramcp_gym.page.options import Options
from ramcp_gym.page.study import Study
from ramcp_gym.page.words import Words
from ramcp_gym.policies.objective import Objective
from ramcp_gym.policies.plan import Plan
from ramcp_gym.problem.hiding import NOTHING_YET
from ramcp_gym.problem.names import spoken
from ramcp_gym.risk import RiskMetric

_MOST_MODELS, _MOST_STARTS, _DEPTH, _WIDTH = 8, 5, 5, 4
_WORTH_A_SENTENCE = 1e-3, 0.1  # a lottery's gain: of the returns, or of what caution gains
_Row = tuple[str, ...]


class Fork(NamedTuple):
    """One line of the plan, which opens to what can follow."""

    seen: str
    action: str
    below: list["Fork"]


class Content:
    """The template reads these members."""

    def __init__(self, study: Study, risk: RiskMetric) -> None:
        self.study, self.plan, self.problem, self._risk = study, study.plan, study.plan.problem, risk
        plans, self._objective = (study.plan, study.lottery, *study.cautions.values()), study.objective
        self._size = max(np.abs(plan.model_values).max() for plan in plans)
        self._spread = getattr(self.problem, "spread", math.inf)
        self.words = Words(
            self.problem.in_costs, max(1e-6 * min(self._size, self._spread), 1e-11 * self._size)
        )
        self.aim = self.words.aim(risk)
        self.any_estimate = any(plan.is_estimate for plan in plans) or any(
            part is not None and part.margins.any() for part in (study.frontier, study.options)
        )
        self.is_hidden = bool(getattr(self.problem.seen, "entry", None))
        self.switches = bool(getattr(self.problem, "switches", False))
        self.options = Options(study, self.words) if study.options else None
        self.steps = [_fork(start, self._at_start(start)) for start in first_steps(self.plan, _DEPTH, _WIDTH)]
        self.chance_gain = study.lottery.value - self.plan.value
        self.caution_gain = study.lottery.value - self._objective.value(
            study.cautions["the average"].model_values
        )

    def is_nothing(self, gap: float) -> bool:
        return bool(gap <= self.words.noise)

    def score(self, plan: Plan) -> str:
        belief = self._objective.worst_belief(plan.model_values)
        return self.words.level(self._objective.value(plan.model_values), plan.margin(belief))

    def mean(self, plan: Plan) -> str:
        return self.words.level(
            float(plan.model_values @ self.problem.prior), plan.margin(self.problem.prior)
        )

    def worst(self, plan: Plan) -> str:
        """Of the models that the aim can count."""
        model = np.where(self._objective.support, plan.model_values, np.inf).argmin()
        return self.words.level(plan.model_values[model], 1.96 * plan.standard_errors[model])

    def openings(self, plan: Plan) -> list[tuple[str, list[tuple[str, str]]]]:
        """Return the likeliest starts that call for a choice, each with its actions and their shares."""
        starts = first_steps(plan, 1, max(_MOST_STARTS, self.problem.n_actions), only_running=True)
        return [
            (self._start_name(start), [(_named(action), percent(action.chance)) for action in start.below])
            for start in starts[:_MOST_STARTS]
            if start.name
        ]

    @property
    def omits_starts(self) -> bool:
        """Whether some start that calls for a choice is not among the openings."""
        if self.problem.tables is None:
            return False
        return len(self.problem.seen.running_starts()) > len(self.openings(self.plan))

    def _start_name(self, start: Branch) -> str:
        """Return what is known at a start, which is nothing if all the starts look alike."""
        if start.kind != "observation":
            return _named(start) + start.note
        first_observations = self.problem.sensor.first[self.problem.start > 0]
        if not np.ptp(first_observations):
            return ""
        if start.name is None:
            return "another start"
        shown = start.name.removesuffix(NOTHING_YET).strip()
        return spoken(shown, start.kind) if shown else "an unseen state"

    def _at_start(self, start: Branch) -> str:
        """Return the words that open a start's line in the plan."""
        name = self._start_name(start)
        if start.chance > 1 - 1e-9:
            return f"In {name}" if name else "At the start"
        if not name:
            name = "the episode is over at its start" if start.ends else "the episode begins"
        return f"If {name} ({percent(start.chance)})"

    @property
    def offers_lottery(self) -> bool:
        doubt = math.hypot(self.plan.margin(), self.study.lottery.margin())
        least = min(np.multiply(_WORTH_A_SENTENCE, (min(self._size, self._spread), self.caution_gain)))
        return self.study.lottery.policy.draws and self.chance_gain > max(least, doubt, 10 * self.words.noise)

    def cautions(self) -> list[_Row]:
        plans = dict(self.study.cautions)
        if self.offers_lottery:
            plans["the chosen aim, with chance"] = self.study.lottery
        plans["the chosen aim (recommended)"] = self.plan
        best, prior = self.study.cautions["the average"], self.problem.prior
        return [
            (
                name,
                " or ".join(action for _, own in self.openings(plan)[:1] for action, _ in own),
                self.score(plan),
                self.mean(plan),
                self.words.amount(
                    float((best.model_values - plan.model_values) @ prior),
                    math.hypot(best.margin(prior), plan.margin(prior)) * (plan.policy is not best.policy),
                ),
                self.worst(plan),
            )
            for name, plan in sorted(
                plans.items(), key=lambda pair: -np.float32(pair[1].model_values @ prior)
            )
        ]

    def drivers(self) -> list[_Row]:
        """The models that weigh most in the choice, and among equals those with the most to lose."""
        plan, problem, optima, level = self.plan, self.problem, self.study.optima, self.words.level
        weights = self.study.weights
        order = np.lexsort((plan.model_values - (0 if optima is None else optima[1]), -weights.round(9)))
        return [
            (
                problem.model_names.spoken(model),
                f"{100 * problem.prior[model]:.3g}%",
                f"{round(100 * weights[model], 4):.3g}%",
                level(plan.model_values[model], 1.96 * plan.standard_errors[model]),
                *([] if optima is None else [" to ".join(dict.fromkeys(map(level, optima[:, model])))]),
            )
            for model in order[:_MOST_MODELS]
        ]

    def map_beliefs(self) -> tuple[str, str]:
        """Return the prior in the map's model, and the widest step between the map's beliefs."""
        chart = self.study.map
        assert chart is not None
        return f"{100 * prior_in(chart, self.problem):.3g}%", f"{100 * np.diff(chart.beliefs).max():.3g}%"

    def other_models(self) -> list[_Row]:
        study = self.study
        assert study.fixed is not None
        plans = {"the recommended plan": self.plan, "never learning": study.fixed}
        return [
            (
                name,
                self.score(plan),
                self._other_score(values),
                self.mean(plan),
                self._other_mean(values, errors),
            )
            for (name, plan), (values, errors) in zip(plans.items(), study.other_values, strict=True)
        ]

    def loses_on_others(self) -> bool:
        """Whether the plan trails never learning on the other models, and by more than on its own.

        It can trail on its own models too, since the plan that never learns may draw its actions.
        """
        assert self.study.fixed is not None
        objective = self._on_others()
        if objective is None:
            return False
        (adaptive, _), (fixed, _) = self.study.other_values
        behind_on_others = objective.value(fixed) - objective.value(adaptive)
        behind_on_own = max(self.study.fixed.value - self.plan.value, 0)
        return behind_on_others - behind_on_own > 100 * self.words.noise

    def _on_others(self) -> Objective | None:
        assert self.study.others is not None
        with suppress(ValueError):  # a polytope is for the planned models alone
            (objective := Objective.of(self.study.others, self._risk)).worst_belief(self.study.others.prior)
            return objective
        return None

    def _other_score(self, values: Floats) -> str:
        objective = self._on_others()
        return "none" if objective is None else self.words.level(objective.value(values))

    def _other_mean(self, values: Floats, errors: Floats) -> str:
        others = self.study.others
        assert others is not None
        mean = float(values @ others.prior)
        if self.problem.drawn_from is not None and others.drawn_from is self.problem.drawn_from:
            return self.words.level(mean, max(abs(end - mean) for end in interval_of_draws(values, 0.95)))
        return self.words.level(mean, 1.96 * float(np.linalg.norm(others.prior * errors)))


def _named(branch: Branch) -> str:
    return f"another {branch.kind}" if branch.name is None else spoken(branch.name, branch.kind)


def _fork(branch: Branch, seen: str) -> Fork:
    """Return one line of a plan that draws nothing, in which each thing seen has one action."""
    if not branch.below:
        return Fork(seen, "the end" if branch.ends else "", [])
    action = branch.below[0]
    below = [_fork(then, f"If {_named(then)}{then.note} ({percent(then.chance)})") for then in action.below]
    return Fork(seen, _named(action), below)
