"""From a study to the figures, tables and decisions that the template `report.html` lays out."""

import math
from typing import NamedTuple

import numpy as np

from ramcp_gym._utils.arrays import Floats
from ramcp_gym._utils.formatting import percent
from ramcp_gym.analysis.branches import Branch, first_steps
from ramcp_gym.evaluation.intervals import interval_of_draws
from ramcp_gym.page.belief_map import prior_in
from ramcp_gym.page.first_action_table import FirstActionTable
from ramcp_gym.page.outlook_tables import OutlookTables
from ramcp_gym.page.study import AVERAGE, Study
from ramcp_gym.page.wording import Wording
from ramcp_gym.policies.objective import Objective
from ramcp_gym.policies.plan import Z_95, Plan
from ramcp_gym.problem import TabularProblem
from ramcp_gym.problem.names import spoken
from ramcp_gym.problem.observation_model import NOTHING_YET
from ramcp_gym.risk import RiskMetric

# These keep the page short enough to read.
_MAX_MODELS = 8
_MAX_STARTS = 5
_TREE_DEPTH = 5  # decisions
_TREE_WIDTH = 4  # branches at each

# A difference is noise if it is under this share of the returns' scale, which is the gap at which a search
# stops, or under this share of their size, which allows for rounding.
_NOISE_OF_SCALE = 1e-6
_NOISE_OF_SIZE = 1e-11

# A randomised plan is offered if it gains this share of the returns' scale, or this share of what risk
# aversion gains. A smaller gain is not worth asking the reader to toss a coin.
_WORTHWHILE_OF_SCALE = 1e-3
_WORTHWHILE_OF_AVERSION = 0.1

# Some statements need a difference well clear of the noise. These are multiples of it.
_NOISES_TO_OFFER = 10
_NOISES_TO_WARN = 100

_CONFIDENCE = 0.95
_CERTAIN = 1 - 1e-9  # A higher probability is 1 but for rounding.

_TableRow = tuple[str, ...]


class PlanLine(NamedTuple):
    """One line of the plan as the page shows it, which opens to what can follow."""

    condition: str  # such as "If declining (40%)"
    action: str
    below: list["PlanLine"]


class PlanOpening(NamedTuple):
    """What a plan does first in one start."""

    start: str  # It is empty if all the starts look alike.
    actions: list[tuple[str, str]]  # each with its probability


class PageContent:
    """All that the template shows but the pictures. The template reads the public members.

    Attributes:
        study: The results of the planning.
        plan: The recommended plan.
        problem: What was solved.
        wording: How this page words its numbers.
        objective_in_words: What the plans are judged by.
        has_estimates: Whether any number on the page comes from simulation.
        has_hidden_state: Whether a belief is about more than which model is true.
        models_switch: Whether the true model can change during an episode.
        first_action_table: The table in the headline, if the study has one.
        outlook_tables: The tables of strategies and of parameters.
        plan_lines: The recommended plan's likeliest branches, with a line for each start.
        gain_of_randomising: How much better the best plan scores than the recommended, deterministic one.
        gain_of_aversion: How much better the best plan scores than the risk-neutral one.
    """

    def __init__(self, study: Study, risk: RiskMetric) -> None:
        self.study = study
        self.plan = study.plan
        self.problem = study.plan.problem
        self._risk = risk
        self._objective = study.objective
        has_tables = isinstance(self.problem, TabularProblem)

        # The scale of the returns is their size, or how far they can differ if that is less.
        plans = (study.plan, study.randomised, *study.by_attitude.values())
        size = max(np.abs(plan.model_values).max() for plan in plans)
        self._scale = min(size, self.problem.spread) if has_tables else size
        noise = max(_NOISE_OF_SCALE * self._scale, _NOISE_OF_SIZE * size)
        self.wording = Wording(self.problem.in_costs, noise)
        self.objective_in_words = self.wording.objective(risk, study.plan.problem.prior)

        analyses = [analysis for analysis in (study.frontier, study.first_actions) if analysis is not None]
        has_estimated_analysis = any(analysis.margins.any() for analysis in analyses)
        has_estimated_rival = study.outlook.comparison.margins.any()
        self.has_estimates = (
            has_estimated_analysis or has_estimated_rival or any(plan.is_estimate for plan in plans)
        )
        self.has_hidden_state = has_tables and self.problem.seen.entry is not None
        self.models_switch = has_tables and self.problem.switches

        self.first_action_table = None
        if study.first_actions is not None:
            self.first_action_table = FirstActionTable(study, study.first_actions, self.wording)
        self.outlook_tables = OutlookTables(study, self.wording)
        starts = first_steps(self.plan, _TREE_DEPTH, _TREE_WIDTH)
        self.plan_lines = [_plan_line(start, self._start_condition(start)) for start in starts]

        risk_neutral_score = self._objective.value(study.by_attitude[AVERAGE].model_values)
        self.gain_of_randomising = study.randomised.value - self.plan.value
        self.gain_of_aversion = study.randomised.value - risk_neutral_score

    # Figures about one plan

    def is_nothing(self, gap: float) -> bool:
        """Return whether a gap is negative, or too small to count."""
        return bool(gap <= self.wording.noise)

    def score(self, plan: Plan) -> str:
        """Return a plan's value by the user's risk metric, whichever metric it was made for."""
        belief = self._objective.worst_belief(plan.model_values)
        return self.wording.level(self._objective.value(plan.model_values), plan.margin(belief))

    def mean(self, plan: Plan) -> str:
        """Return a plan's mean return under the prior."""
        prior = self.problem.prior
        return self.wording.level(float(plan.model_values @ prior), plan.margin(prior))

    def worst(self, plan: Plan) -> str:
        """Return a plan's return on the worst of the models that the user's risk metric can count."""
        counted_values = np.where(self._objective.support, plan.model_values, np.inf)
        return self._return_on(plan, int(counted_values.argmin()))

    def _return_on(self, plan: Plan, model: int) -> str:
        return self.wording.level(plan.model_values[model], Z_95 * plan.standard_errors[model])

    # The headline and the plan's branches

    def openings(self, plan: Plan) -> list[PlanOpening]:
        """Return what a plan does first, in each of the likeliest starts that call for a choice."""
        width = max(_MAX_STARTS, self.problem.n_actions)  # It also limits the actions, which are all wanted.
        starts = first_steps(plan, 1, width, only_running=True)
        openings = []
        for start in starts[:_MAX_STARTS]:
            if start.name:  # The branch for all the other starts has none.
                actions = [(_name_of(action), percent(action.probability)) for action in start.below]
                openings.append(PlanOpening(self._start_name(start), actions))
        return openings

    @property
    def omits_starts(self) -> bool:
        """Whether some start that calls for a choice is not among the openings."""
        if self.problem.tables is None:
            return False
        return len(self.problem.seen.running_starts()) > len(self.openings(self.plan))

    @property
    def offers_randomised(self) -> bool:
        """Whether the randomised plan gains enough on the recommended one to be mentioned."""
        randomised = self.study.randomised
        sampling_error = math.hypot(self.plan.margin(), randomised.margin())
        worthwhile = min(_WORTHWHILE_OF_SCALE * self._scale, _WORTHWHILE_OF_AVERSION * self.gain_of_aversion)
        least_gain = max(worthwhile, sampling_error, _NOISES_TO_OFFER * self.wording.noise)
        return randomised.policy.draws and self.gain_of_randomising > least_gain

    def _start_name(self, start: Branch) -> str:
        """Return what is known at a start, which is nothing if all the starts look alike."""
        if start.kind != "observation":
            return _name_of(start) + start.note
        first_observations = self.problem.sensor.first[self.problem.start > 0]
        if np.ptp(first_observations) == 0:
            return ""
        if start.name is None:
            return "another start"
        shown = start.name.removesuffix(NOTHING_YET).strip()
        return spoken(shown, start.kind) if shown else "a hidden state"

    def _start_condition(self, start: Branch) -> str:
        """Return the words that open a start's line in the plan."""
        name = self._start_name(start)
        if start.probability > _CERTAIN:
            return f"In {name}" if name else "At the start"
        if not name:
            name = "the episode is over at its start" if start.ends else "the episode begins"
        return f"If {name} ({percent(start.probability)})"

    # "What caution costs"

    def attitude_rows(self) -> list[_TableRow]:
        """Return a row for the plan of each attitude to risk, from the highest mean return down."""
        plans = dict(self.study.by_attitude)
        if self.offers_randomised:
            plans["your objective, randomised"] = self.study.randomised
        plans["your objective (recommended)"] = self.plan

        def rounded_mean(name: str) -> np.float32:
            """Return a mean in single precision, so that rounding alone does not reorder the plans."""
            return np.float32(plans[name].model_values @ self.problem.prior)

        names = sorted(plans, key=rounded_mean, reverse=True)
        return [self._attitude_row(name, plans[name]) for name in names]

    def _attitude_row(self, name: str, plan: Plan) -> _TableRow:
        """Return a plan's name, first actions, score, mean, mean given up and worst return."""
        openings = self.openings(plan)
        first_actions = [action for action, _ in openings[0].actions] if openings else []

        prior = self.problem.prior
        risk_neutral = self.study.by_attitude[AVERAGE]
        given_up = float((risk_neutral.model_values - plan.model_values) @ prior)
        margin = 0.0
        if plan.policy is not risk_neutral.policy:
            margin = math.hypot(risk_neutral.margin(prior), plan.margin(prior))
        return (
            name,
            " or ".join(first_actions),
            self.score(plan),
            self.mean(plan),
            self.wording.amount(given_up, margin),
            self.worst(plan),
        )

    # "Which models drive the choice"

    def model_rows(self) -> list[_TableRow]:
        """Return a row for each of the models that weigh most in the choice.

        Among models of equal weight, those on which the plan falls furthest short come first.
        """
        weights = self.study.model_weights
        optima = self.study.known_model_range
        attainable = 0 if optima is None else optima[1]
        shortfall = attainable - self.plan.model_values
        # `lexsort` goes by its last key first. Rounding lets weights that are equal in theory tie.
        order = np.lexsort((-shortfall, -weights.round(9)))

        rows = []
        for model in order[:_MAX_MODELS]:
            cells = [
                self.problem.model_names.spoken(model),
                f"{100 * self.problem.prior[model]:.3g}%",
                f"{round(100 * weights[model], 4):.3g}%",  # Rounding shows a negligible weight as 0%.
                self._return_on(self.plan, model),
            ]
            if optima is not None:
                cells.append(self.wording.level_range(*optima[:, model]))
            rows.append(tuple(cells))
        return rows

    # "What to do, by state and belief"

    def map_beliefs(self) -> tuple[str, str]:
        """Return the prior in the map's model, and the widest step between the map's beliefs."""
        chart = self.study.map
        assert chart is not None
        prior = prior_in(chart, self.problem)
        widest_step = np.diff(chart.beliefs).max()
        return f"{100 * prior:.3g}%", f"{100 * widest_step:.3g}%"

    # "On models that the plan never saw"

    def other_model_rows(self) -> list[_TableRow]:
        """Return the scores and the means of two plans, on the planned models and on the others."""
        study = self.study
        assert study.never_learning is not None
        plans = {"the recommended plan": self.plan, "never learning": study.never_learning}
        objective = self._objective_on_others()
        rows: list[_TableRow] = []
        for (name, plan), (values, standard_errors) in zip(
            plans.items(), study.values_on_others, strict=True
        ):
            score_on_others = "none" if objective is None else self.wording.level(objective.value(values))
            mean_on_others = self._mean_on_others(values, standard_errors)
            rows.append((name, self.score(plan), score_on_others, self.mean(plan), mean_on_others))
        return rows

    def loses_on_others(self) -> bool:
        """Return whether the plan trails never learning on the other models, and by more than on the planned.

        It can trail on the planned models too, since the plan that never learns may be randomised.
        """
        study = self.study
        assert study.never_learning is not None
        objective = self._objective_on_others()
        if objective is None:
            return False
        (recommended_values, _), (unadaptive_values, _) = study.values_on_others
        behind_on_others = objective.value(unadaptive_values) - objective.value(recommended_values)
        behind_on_planned = max(study.never_learning.value - self.plan.value, 0)
        return behind_on_others - behind_on_planned > _NOISES_TO_WARN * self.wording.noise

    def _objective_on_others(self) -> Objective | None:
        """Return the user's risk metric applied to the other models, or None if it does not apply to them."""
        others = self.study.other_models
        assert others is not None
        try:
            objective = Objective.of(others, self._risk)
            objective.worst_belief(others.prior)  # Any values will do, to see whether it works at all.
        except ValueError:  # A polytope is for the planned models alone.
            return None
        return objective

    def _mean_on_others(self, values: Floats, standard_errors: Floats) -> str:
        """Return the mean of `values[other model]`, with its margin."""
        others = self.study.other_models
        assert others is not None
        mean = float(values @ others.prior)
        continuous_prior = self.problem.drawn_from
        if continuous_prior is not None and others.drawn_from is continuous_prior:
            # The models are themselves a sample, so the margin is for their mean over the whole prior.
            margin = max(abs(end - mean) for end in interval_of_draws(values, _CONFIDENCE))
        else:
            margin = Z_95 * float(np.linalg.norm(others.prior * standard_errors))
        return self.wording.level(mean, margin)


def _name_of(branch: Branch) -> str:
    """Return a branch's state, observation or action, as it reads in a sentence."""
    return f"another {branch.kind}" if branch.name is None else spoken(branch.name, branch.kind)


def _plan_line(branch: Branch, condition: str) -> PlanLine:
    """Return the line for a state or an observation, which in a deterministic plan has one action."""
    if not branch.below:
        return PlanLine(condition, "the end" if branch.ends else "", [])
    action = branch.below[0]
    below = [
        _plan_line(outcome, f"If {_name_of(outcome)}{outcome.note} ({percent(outcome.probability)})")
        for outcome in action.below
    ]
    return PlanLine(condition, _name_of(action), below)
