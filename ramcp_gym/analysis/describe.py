"""A plan in words: its value, its adversary, and its first steps as a tree, all in the user's names."""

from collections.abc import Iterator, Sequence

import numpy as np

from ramcp_gym._utils import checks, formatting
from ramcp_gym._utils.messages import WrongKindError, brief
from ramcp_gym.analysis.branches import Branch, first_steps
from ramcp_gym.policies.plan import Z_95, Plan
from ramcp_gym.problem import TabularProblem

_WORD_FOR_KIND = {"state": "state", "observation": "see", "action": "do"}
_MOST_MODELS_SHOWN = 8
_ROUNDING = 1e-13  # A gap below this share of the value is shown as 0.


def describe(plan: Plan, depth: int = 2, width: int = 4) -> str:
    """Return a plan as text: its value, the models that the adversary leans on, and its first decisions.

    The decisions are drawn as a tree, in which the probabilities of states are under the prior.

    Args:
        plan: Any planner's plan.
        depth: How many decisions to show along each branch. With 0 there is no tree.
        width: How many of the likeliest branches to show at each fork.

    Raises:
        ValueError: If `plan` is not a `Plan`, or `depth` or `width` is out of range.

    Example:
        >>> import ramcp_gym as rg
        >>> plan = rg.Exact().plan(rg.envs.bandit_problem(), rg.Expectation())
        >>> print(rg.describe(plan))
        Expectation(): value 0.700, upper bound ...
        state start (100%)
        `- do arm 2 (100%)
           |- state paid 0.5 (60%)
           |  `- do arm 3 (100%)
           `- state paid -0.5 (40%)
              `- do arm 4 (100%)
    """
    depth = checks.whole_number(depth, "depth", least=0)
    width = checks.whole_number(width, "width")
    if not isinstance(plan, Plan):
        raise WrongKindError(f"plan must be a Plan, not {brief(plan)}")
    bound_size = abs(plan.upper_bound) if np.isfinite(plan.upper_bound) else 0
    style = formatting.number_format(max(np.abs(plan.model_values).max(), bound_size))

    lines = [_headline(plan, style), *_remarks(plan), "", _adversary(plan, style)]
    if depth:
        lines.append("")
        for start in first_steps(plan, depth, width):
            lines += [_label(start), *_tree_lines(start.below, "")]
    return "\n".join(lines)


def _headline(plan: Plan, style: str) -> str:
    """Return the line with the plan's value, its bound and its mean. `style` is the format of the numbers."""
    prior = plan.problem.prior
    value = formatting.estimate(plan.value, plan.margin(), style)
    mean = formatting.estimate(float(plan.model_values @ prior), plan.margin(prior), style)
    bound = "no bound"
    if np.isfinite(plan.upper_bound):
        gap = plan.upper_bound - plan.value
        is_rounding = gap <= _ROUNDING * abs(plan.value)
        bound = f"upper bound {plan.upper_bound:{style}} (gap {0 if is_rounding else gap:.2g})"
    return f"{plan.risk_name}: value {value}, {bound}, mean under the prior {mean}"


def _remarks(plan: Plan) -> Iterator[str]:
    """Yield the lines that say how to read the headline."""
    if plan.planner_name:
        yield f"Planned by {plan.planner_name}."
    if plan.steps_valued:
        yield f"These are for the first {plan.steps_valued} steps only."
    if plan.problem.in_costs:
        yield "The source gives costs, so each figure here is the negative of a cost."
    if plan.is_estimate:
        yield formatting.ESTIMATES.strip()
    if isinstance(plan.problem, TabularProblem) and plan.problem.grid is not None:
        yield "These are for the grid, and not for the simulator: evaluate the plan there."


def _adversary(plan: Plan, style: str) -> str:
    """Return a table of the models to which the adversary gives more weight than the prior does."""
    belief = plan.adversarial_belief
    prior = plan.problem.prior
    raised = [model for model in np.argsort(-belief, kind="stable") if belief[model] > prior[model] + 1e-9]
    if not raised:
        return "The adversary leaves the prior as it is."

    rows = []
    for model in raised[:_MOST_MODELS_SHOWN]:
        margin = Z_95 * plan.standard_errors[model]
        value = formatting.estimate(plan.model_values[model], margin, style)
        rows.append((plan.problem.model_names[model], f"{prior[model]:.3f}", f"{belief[model]:.3f}", value))
    table = formatting.table(("the adversary leans on", "prior", "adversary", "return"), rows)
    if len(raised) > len(rows):
        table += f"\nand {len(raised) - len(rows)} more"
    return table


def _label(branch: Branch) -> str:
    """Return the text of one branch."""
    if branch.name is None:
        return f"other {branch.kind}s ({branch.probability:.0%})"
    label = f"{_WORD_FOR_KIND[branch.kind]} {branch.name}{branch.note} ({branch.probability:.0%})"
    return f"{label}: end" if branch.ends else label


def _tree_lines(branches: Sequence[Branch], indent: str) -> Iterator[str]:
    """Yield a line for each of the branches, and for all that lies below them."""
    for number, branch in enumerate(branches, 1):
        is_last = number == len(branches)
        connector = "`-" if is_last else "|-"
        yield f"{indent}{connector} {_label(branch)}"
        yield from _tree_lines(branch.below, indent + ("   " if is_last else "|  "))
