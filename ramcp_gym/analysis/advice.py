"""What to do next, for someone who follows a saved plan.

Nothing here depends on the clock, so the same history and seed always get the same advice.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ramcp_gym._utils import formatting
from ramcp_gym._utils.arrays import Flags, Floats, draw, one_hot
from ramcp_gym._utils.formatting import percent
from ramcp_gym._utils.frames import Columns, HasFrame
from ramcp_gym._utils.random import generator
from ramcp_gym.analysis.first_actions import FirstActions, first_actions
from ramcp_gym.analysis.model_fit import FALSE_ALARM_RATE, FitTest
from ramcp_gym.drawing.plots import draw_beliefs
from ramcp_gym.planners import Exact, Lookahead
from ramcp_gym.policies.backups import TooLargeError
from ramcp_gym.policies.plan import Plan
from ramcp_gym.policies.policy import Policy
from ramcp_gym.problem import Names, TabularProblem
from ramcp_gym.problem.history import History
from ramcp_gym.problem.names import spoken
from ramcp_gym.problem.tabular import steps_that_matter
from ramcp_gym.risk import Expectation, RiskMetric
from ramcp_gym.risk.naming import metric_named

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BELIEF_ROWS = 8

# The effort for weighing the actions, which trades accuracy for the time that the user waits.
_EXACT_MEGABYTES = 64
_MOST_MODELS_FOR_EXACT = 200
_LOOKAHEAD_PRODUCTS = 2e9  # for all the actions
_FEWEST_EPISODES = 400
_MOST_EPISODES = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class Advice(HasFrame):
    """The result of `advise`. It prints what the command does.

    Attributes:
        model_names: The name of each model.
        beliefs: `[step, model]`, the prior, and then the posterior after each step.
        is_rejected: `[model]`, whether the history has been very unlikely under that model.
        notes: The paragraphs that qualify the advice, warnings among them.
        text: All that is printed.
        action: The index of the next action. Like the members below, it is None if the episode is over.
        action_name: Its name.
        probabilities: `[action]`, from which it was drawn.
        options: What each action is worth from here, as `first_actions` gives it.
    """

    model_names: Names
    beliefs: Floats
    is_rejected: Flags
    notes: tuple[str, ...]
    text: str
    action: int | None = None
    action_name: str | None = None
    probabilities: Floats | None = None
    options: FirstActions | None = None

    @property
    def belief(self) -> Floats:
        """`[model]`, the present posterior."""
        return self.beliefs[-1]

    @property
    def no_model_fits(self) -> bool:
        """Whether every model is rejected. If one is true, that ever happens in at most 1 of 100 episodes."""
        return bool(self.is_rejected.all())

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the belief in the likeliest models, step by step.

        Args:
            ax: The Matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        return draw_beliefs(self.beliefs, self.model_names, ax)

    def to_columns(self) -> Columns:
        """Return a row for each model, with the columns `model`, `prior`, `belief` and `is_rejected`."""
        names = np.array(self.model_names, object)
        return {
            "model": names,
            "prior": self.beliefs[0],
            "belief": self.belief,
            "is_rejected": self.is_rejected,
        }

    def __repr__(self) -> str:
        return self.text


@dataclass
class _AdviceContext:
    """Where a history has led."""

    state: int  # of the mixed-observability form
    posterior: Any  # a `Belief`, which also has `state_belief` if the state is hidden
    policy: Policy  # the plan's, for the rest of the episode
    beliefs: list[Floats]  # [step][model]
    fit: FitTest
    departure: str = ""  # why the plan no longer applies
    notes: list[str] = field(default_factory=list)  # paragraphs for the user


def advice(plan: Plan, history: History, risk: RiskMetric | None, seed: int) -> Advice:
    """Return the next action, the present belief, and what each action is worth.

    Args:
        plan: The plan that is being followed.
        history: The episode so far.
        risk: The metric that weighs the actions, or None for the plan's own.
        seed: Fixes the draw, if the plan's action is random.
    """
    problem = plan.problem
    steps_taken = len(history.actions)
    context = _follow_history(plan, history)
    belief_tables = _belief_tables(problem, context, steps_taken)

    def advice_of(heading: str, *paragraphs: str, **members: Any) -> Advice:
        text = "\n\n".join([heading, *context.notes, *belief_tables, *paragraphs])
        beliefs = np.array(context.beliefs)
        return Advice(
            problem.model_names, beliefs, context.fit.is_rejected, tuple(context.notes), text, **members
        )

    if steps_taken == problem.horizon or problem.seen.is_terminal(context.state):
        return advice_of("The episode is over, so there is nothing more to choose.")

    risk = risk or metric_named(plan.risk_name)
    if risk is None:
        risk = Expectation()
        context.notes.append(
            f"The file cannot hold {plan.risk_name}, so actions are weighed by the average. See --risk."
        )
    rest = context.posterior.rest(context.state, problem.horizon - steps_taken)
    options = _weigh_actions(rest, risk, seed)
    action, probabilities = _advised_action(problem, context, options, history, seed)

    step = f"step {steps_taken + 1}" if problem.endless else f"step {steps_taken + 1} of {problem.horizon}"
    last_seen = problem.observed_names.spoken(history.observed[-1])
    heading = f"Next action: {problem.action_names.spoken(action)} ({step}; last seen: {last_seen})"
    comparison = _compare_actions(problem, options, action, context.posterior.probabilities)
    action_name = problem.action_names[action]
    return advice_of(
        heading,
        *comparison,
        action=action,
        action_name=action_name,
        probabilities=probabilities,
        options=options,
    )


def _follow_history(plan: Plan, history: History) -> _AdviceContext:
    """Take the belief and the plan through the history, or raise a `ValueError` if it is impossible."""
    problem = plan.problem
    form = problem.seen
    start = form.follow(None, None, history.observed[0], None)
    posterior = form.posterior(generator(0, "advice"))
    posterior.open(start)
    context = _AdviceContext(start, posterior, plan.policy, [posterior.probabilities], FitTest(problem))
    if not form.start[start]:
        start_name = problem.observed_names.spoken(history.observed[0])
        context.departure = f"The plan was not made for a start in {start_name}"

    steps = zip(history.actions, history.observed[1:], history.rewards, history.places, strict=True)
    for number, (action, observed, reward, place_in_input) in enumerate(steps, 1):
        state = context.state
        if number > problem.horizon or form.is_terminal(state):
            raise ValueError(
                f"{place_in_input}: the episode was over after {number - 1} steps, but the history goes on"
            )
        form.allowed_action(state, problem.action_names[action], place_in_input)
        action_name = problem.action_names.spoken(action)
        next_state = form.follow(state, action, observed, reward)
        if not context.departure and not context.policy.action_probabilities(state)[action]:
            context.departure = f"In step {number}, {action_name} was not the plan's action"

        was_alarmed = context.fit.no_model_fits
        is_last = number == problem.horizon or form.is_terminal(next_state)
        # An environment adds the final reward to the last one, so no table has that.
        if not (is_last and problem.observe_rewards and problem.final_rewards.any()):
            context.fit.add_step(state, action, next_state, posterior.predictions(state, action))
        is_possible = posterior.update(state, action, next_state)
        context.beliefs.append(posterior.probabilities)
        if not is_possible:
            outcome = problem.observed_names.spoken(observed)
            if problem.observe_rewards:
                outcome += " with that reward"
            context.notes.append(
                f"Warning: no model still believed in allows {outcome} after {action_name} in step {number}. "
                "The belief in the models ignores that step. Check the record; if it is right, the models "
                "are missing something."
            )
            context.departure = context.departure or f"The plan did not foresee step {number}"
        elif context.fit.no_model_fits and not was_alarmed:
            context.notes.insert(0, _misfit_warning(number))
        context.policy = context.policy.after(state, action, next_state)
        context.state = next_state
    return context


def _misfit_warning(step: int) -> str:
    return (
        f"Warning: no model fits. By step {step}, the history had become very unlikely under every one of "
        f"them. If one were true, this warning would ever come in at most 1 of {1 / FALSE_ALARM_RATE:.0f} "
        "episodes. The belief below only says which is least wrong, and the advice rests on it. Check the "
        "record; if it is right, add other models and plan again."
    )


def _weigh_actions(rest: TabularProblem, risk: RiskMetric, seed: int) -> FirstActions:
    """Return what each next action is worth: exactly if that is cheap, and otherwise from a fixed effort."""
    if rest.n_models <= _MOST_MODELS_FOR_EXACT:
        with suppress(TooLargeError):
            return first_actions(rest, risk, planner=Exact(_EXACT_MEGABYTES))
    products_per_step = rest.width * rest.n_actions * (8 + rest.dynamics.state_widths().mean())
    products_per_episode = products_per_step * steps_that_matter(rest.horizon, rest.discount)
    affordable = _LOOKAHEAD_PRODUCTS / (products_per_episode * rest.n_actions)
    episodes = int(np.clip(affordable, _FEWEST_EPISODES, _MOST_EPISODES))
    return first_actions(rest, risk, planner=Lookahead(iterations=episodes), seed=seed)


def _advised_action(
    problem: TabularProblem, context: _AdviceContext, options: FirstActions, history: History, seed: int
) -> tuple[int, Floats]:
    """Return the plan's action, and the probabilities that it is drawn from. Add any note on that.

    If the plan no longer applies, the action is the best of the options.
    """
    if context.departure:
        context.notes.append(
            f"{context.departure}, so this advice is planned afresh from the present belief."
        )
        return options.ranking[0], one_hot(problem.n_actions, options.ranking[0])
    probabilities = context.policy.action_probabilities(context.state)
    if probabilities.max() > 1 - 1e-9:
        return int(probabilities.argmax()), probabilities

    shares = ", ".join(
        f"{problem.action_names.spoken(action)} {percent(probabilities[action])}"
        for action in np.flatnonzero(probabilities).tolist()
    )
    context.notes.append(
        f"The plan chooses at random here: {shares}. That action is one draw, which --seed fixes. "
        "A plan made with --deterministic never chooses at random."
    )
    # Each history has its own draw, which does not depend on how the user wrote the history down.
    events = (history.observed, history.actions, history.rewards)
    return draw(generator(seed, f"advice after {events}"), probabilities), probabilities


def _belief_tables(problem: TabularProblem, context: _AdviceContext, steps_taken: int) -> list[str]:
    """Return the table of the belief in the models and, if the state is hidden, that of the belief in it."""
    columns = {"prior": problem.prior}
    if steps_taken >= 2:  # Before that, the belief a step ago is the prior.
        columns["a step ago"] = context.beliefs[-2]
    columns["now"] = context.posterior.probabilities
    tables = [_belief_table(problem.model_names, columns)]
    if problem.sensor is not None:
        columns = {"at the start": problem.start, "now": context.posterior.state_belief(context.state)}
        tables.append(_belief_table(problem.state_names, columns))
    return tables


def _belief_table(names: Names, columns: dict[str, Floats]) -> str:
    """Return a table of distributions over `names`, with a row for each of those that are likeliest now."""
    likeliest_first = np.argsort(-columns["now"], kind="stable")
    shown = likeliest_first[:_MOST_BELIEF_ROWS]
    others = likeliest_first[_MOST_BELIEF_ROWS:]
    beliefs = columns.values()
    rows = [[names[index], *(percent(belief[index]) for belief in beliefs)] for index in shown]
    if len(others):
        rows.append([f"{len(others)} others", *(percent(belief[others].sum()) for belief in beliefs)])
    return formatting.table([f"belief in the {names.kind}", *columns], rows)


def _compare_actions(
    problem: TabularProblem, options: FirstActions, advised: int, belief: Floats
) -> list[str]:
    """Return a table of what each action is worth and, if the advised one is not the first, the reason."""
    values = options.values
    sign = -1 if problem.in_costs else 1
    style = formatting.number_format(np.abs(values[options.ranking]).max() / 10)
    average = "average cost" if problem.in_costs else "average return"
    header = ("action", f"{options.risk_name} from here", "worse than advised by", average)
    rows = []
    for action in options.ranking:
        name = spoken(problem.action_names[action], "action")
        if action == advised:
            name += " (advised)"
        value = formatting.estimate(sign * values[action], options.margins[action], style)
        shortfall = values[advised] - values[action]
        mean = sign * options.model_values[action] @ belief
        rows.append((name, value, f"{shortfall:{style}}", f"{mean:{style}}"))
    footnote = formatting.ESTIMATES if options.margins.any() else ""
    paragraphs = [formatting.table(header, rows) + footnote]

    best = options.ranking[0]
    tolerance = 1e-6 * abs(values[best]) + np.hypot(options.margins[advised], options.margins[best])
    if values[best] - values[advised] > tolerance:
        paragraphs.append(
            "The table weighs the steps that are left, from the present belief. The plan was made for the "
            "whole episode, so its action need not come first there; follow it to keep the value that it "
            "promised."
        )
    return paragraphs
