"""`write_report`, which checks its arguments, has the study made, and fills in the template."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ramcp_gym._utils import checks
from ramcp_gym._utils.files import PathLike, check_writable, format_suffix, text_writer
from ramcp_gym._utils.messages import brief, explains_keywords
from ramcp_gym._utils.random import fixed_seed
from ramcp_gym._version import __version__
from ramcp_gym.analysis.comparison import Comparison
from ramcp_gym.analysis.cost_effectiveness import CostEffectiveness
from ramcp_gym.analysis.planning import tables_of
from ramcp_gym.envs.hidden_model import problem_of
from ramcp_gym.envs.wrappers import Env
from ramcp_gym.page.content import PageContent
from ramcp_gym.page.outlook import totals_of_given
from ramcp_gym.page.pictures import pictures
from ramcp_gym.page.study import study
from ramcp_gym.problem import DecisionProblem, Problem
from ramcp_gym.problem.names import spoken
from ramcp_gym.risk import Expectation, RiskMetric
from ramcp_gym.strategies.preparation import Strategy
from ramcp_gym.strategies.results import Totals


@explains_keywords
def write_report(
    problem: Problem | Env,
    path: PathLike,
    risk: RiskMetric | None = None,
    *,
    test: Problem | Env | None = None,
    time_limit: float = 40.0,
    title: str = "Decision report",
    seed: int | None = None,
    command: str | None = None,
    strategies: Mapping[str, Strategy] | None = None,
    cost_effectiveness: tuple[str, str, ArrayLike] | None = None,
) -> Path:
    """Plan, analyse, and write one HTML page about the decision, for a reader who does not code.

    The page needs no network and runs no script. It recommends a plan that never draws an action at random,
    shows what to expect under it, and sets it beside the best constant action and passive management. Behind
    a click are what risk aversion costs, which models drive the choice, and what information is worth.

    Args:
        problem: A `Problem`, an environment over one, or a `Simulator`. For a simulator, the page has only
            the parts that need no tables.
        path: The file to write. Its name must end in `.html` or `.htm`.
        risk: The risk metric that the recommended plan is for. By default it is `Expectation()`.
        test: Held-out models to score the plan on. Without them, a problem with a continuous prior gets
            fresh draws from that.
        time_limit: The seconds for all the planning. A small problem takes far less.
        title: The page's heading.
        seed: The seed of the searches. By default one is drawn, and the page shows it.
        command: A command line to show on the page, as the way to repeat it.
        strategies: Further strategies to set beside the plan, by name, as for `compare`.
        cost_effectiveness: `(cost, effect, thresholds)`, as for `Comparison.cost_effectiveness`. The page
            then has that analysis of the `strategies`.

    Returns:
        The path of the page.

    Raises:
        ValueError: If the file cannot be written, or if a simulator is given with `test` or with `Regret`.

    Example:
        One of two actions is taken once, and two models disagree on what the second pays.

        >>> import ramcp_gym as rg
        >>> transitions = [[[[1], [1]]], [[[1], [1]]]]  # [model, state, action, next]
        >>> rewards = [[[1, 3]], [[1, 0]]]  # [model, state, action]
        >>> problem = rg.Problem(transitions, rewards, horizon=1, action_names=["safe", "bold"])
        >>> page = rg.write_report(problem, "report.html", rg.WorstCase(), seed=0)
        >>> "first choose <b>safe</b>" in page.read_text("utf-8")
        True
    """
    models = problem_of(problem)
    if models.tables is None and test is not None:
        raise ValueError("test needs tables; score a simulator's plan on other models with evaluate")
    risk = Expectation() if risk is None else risk
    seed = fixed_seed(seed)
    path = check_writable(path)
    if format_suffix(path) not in (".html", ".htm"):
        raise ValueError(
            f"cannot write {path}: the report is a web page, so name it .html; a browser prints it to PDF"
        )
    checks.number_in(time_limit, "time_limit", 0, above=True)
    held_out = None if test is None else tables_of(test)

    given = totals_of_given(models, strategies, seed)
    economics = None if cost_effectiveness is None else _economics(models, given, cost_effectiveness, seed)
    results = study(models, risk, held_out, given, time_limit, seed)
    page = _fill_template(
        content=PageContent(results, risk),
        pictures=pictures(results, economics),
        economics=economics,
        spoken=spoken,
        title=title,
        held_out=held_out is not None,
        seed=seed,
        time_limit=time_limit,
        command=command,
        version=__version__,
    )
    with text_writer(path) as file:
        file.write(page)
    return path


def _economics(
    problem: DecisionProblem, given: Mapping[str, Totals], arguments: Any, seed: int
) -> CostEffectiveness:
    """Return the cost-effectiveness analysis of the user's own strategies."""
    if not isinstance(arguments, tuple | list) or len(arguments) != 3:
        raise ValueError(f"cost_effectiveness must be (cost, effect, thresholds), not {brief(arguments)}")
    if len(given) < 2:
        raise ValueError(
            "a cost-effectiveness analysis needs two or more strategies to weigh; "
            "give them with strategies= (--strategies FILE)"
        )
    return Comparison.of(problem, given, Expectation(), seed).cost_effectiveness(*arguments)


def _fill_template(**variables: object) -> str:
    """Return `report.html` filled in. Every value is escaped, since names come from the user's files."""
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    return environment.from_string(template).render(**variables)
