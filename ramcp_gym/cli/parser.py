"""The commands and their options. docs/command-line.md describes them."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from typing import Any, NoReturn

from ramcp_gym._version import __version__
from ramcp_gym.agents.replanning import REPLANNING
from ramcp_gym.analysis.sweep import DEFAULT_ALPHAS
from ramcp_gym.cli import commands, options, values
from ramcp_gym.risk.shift import DIVERGENCES

_ENCODING_HELP = "for a table that is not in Unicode or Windows-1252"
_STRATEGIES_HELP = "a table with the column state, and a column of actions for each strategy"

_AddOptions = Callable[[ArgumentParser], None]


class _CommandLineParser(ArgumentParser):
    """A parser that raises a `ValueError` for a mistake, so that `main` reports all mistakes alike."""

    def __init__(self, **settings: Any) -> None:
        # With abbreviations, adding an option could break a script that abbreviates another.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def build_parser() -> ArgumentParser:
    """Return the parser of the whole command line. It puts the function to call in the option `command`."""
    parser = _CommandLineParser(prog="ramcp-gym", description="Plan robustly over several plausible models.")
    parser.add_argument("--version", action="version", version=f"ramcp-gym {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="command")

    def add_command(
        command: Callable[[Namespace], None], summary: str, shared: list[_AddOptions], specific: _AddOptions
    ) -> None:
        """Add a command under the name of its function, with groups of shared options and then its own."""
        description = f"{summary[0].upper()}{summary[1:]}."
        subparser = subparsers.add_parser(command.__name__, help=summary, description=description)
        subparser.set_defaults(command=command)
        for add_options in shared:
            add_options(subparser)
        subparser.add_argument("--seed", type=int, default=0, help="default 0")
        specific(subparser)

    add_command(
        commands.run,
        "play one episode, a line for each step",
        shared=[_problem_options, _risk_option, _planner_options, _agent_options],
        specific=_run_options,
    )
    add_command(
        commands.plan,
        "make a plan and print its first steps",
        shared=[_problem_options, _risk_option, _planner_options],
        specific=_plan_options,
    )
    add_command(
        commands.evaluate,
        "score agents in closed loop, under shift",
        shared=[
            _problem_options,
            _risk_option,
            _planner_options,
            _agent_options,
            _output_options,
            _worker_options,
        ],
        specific=_evaluate_options,
    )
    add_command(
        commands.sweep,
        "show what each CVaR level costs and buys",
        shared=[_problem_options, _planner_options, _output_options, _worker_options],
        specific=_sweep_options,
    )
    add_command(
        commands.compare,
        "set strategies side by side, under each model and in every outcome",
        shared=[_problem_options, _risk_option, _planner_options, _strategy_options, _output_options],
        specific=_economics_options,
    )
    add_command(
        commands.forecast,
        "show what to expect under a strategy, step by step",
        shared=[_problem_options, _risk_option, _planner_options, _strategy_options, _output_options],
        specific=_forecast_options,
    )
    add_command(
        commands.report,
        "write one page about the decision, for a reader who does not code",
        shared=[_problem_options, _risk_option],
        specific=_report_options,
    )
    add_command(
        commands.advise,
        "say what to do next, given a saved plan and what has happened",
        shared=[],
        specific=_advise_options,
    )
    add_command(
        commands.reproduce,
        "run the paper's experiments; a second call resumes",
        shared=[_worker_options],
        specific=_reproduce_options,
    )
    return parser


# The options of one command


def _run_options(parser: ArgumentParser) -> None:
    parser.add_argument("--model", metavar="NAME", help="the true model; drawn from the prior by default")
    parser.add_argument("--plot", metavar="FILE", help="plot the belief")


def _plan_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--show", type=int, default=2, metavar="STEPS", help="how many steps to print; default 2")
    add("--save", metavar="FILE", help="write the plan, such as best.plan; give it as PROBLEM to act from it")


def _evaluate_options(parser: ArgumentParser) -> None:
    """Add the baselines, the number of episodes, and the shifts of the prior to report."""
    add = parser.add_argument
    add(
        "--baseline",
        action="append",
        default=[],
        choices=options.BASELINES,
        help="compare with it; repeatable",
    )
    add("--episodes", type=int, default=100, help="for each model; default 100")
    add(
        "--radii",
        type=values.numbers,
        default=[0.1, 0.25, 0.5, 1.0],
        help="how far the models' true probabilities may be from the prior; default 0.1,0.25,0.5,1",
    )
    add(
        "--divergence",
        choices=DIVERGENCES,
        default="kl",
        help="the measure of that: Kullback-Leibler divergence (the default), or total variation",
    )
    add("--confidence", type=float, default=0.95, help="default 0.95")
    _fresh_option(parser)


def _sweep_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--alphas", type=values.numbers, default=DEFAULT_ALPHAS, help="default 1,0.8,0.6,0.4,0.2,0.1,0.05")
    _fresh_option(parser)


def _forecast_options(parser: ArgumentParser) -> None:
    parser.add_argument("--steps", type=int, help="how many to forecast; by default the horizon")


def _report_options(parser: ArgumentParser) -> None:
    """Add the report's options. It chooses its planners itself, so it has only a time limit for them."""
    add = parser.add_argument
    add("--out", default="report.html", metavar="FILE", help="default report.html")
    add("--test", metavar="PROBLEM", help="held-out models to score the plan on")
    add("--time-limit", type=float, default=40.0, metavar="SECONDS", help="for all the planning; default 40")
    add("--title", help="by default the problem's name")
    add("--strategies", metavar="FILE", help=_STRATEGIES_HELP)
    _economics_options(parser)


def _advise_options(parser: ArgumentParser) -> None:
    """Add the saved plan and the history, which take the place of PROBLEM."""
    add = parser.add_argument
    add("plan", metavar="PLAN", help="from ramcp-gym plan --save")
    add(
        "history",
        nargs="*",
        metavar="HISTORY",
        help="a table with the columns state and action, or state,action,state,...; nothing for the start",
    )
    add("--rewards", type=values.numbers, help="one for each step on the line, where they are evidence")
    add(
        "--risk", action="append", type=values.risk, help="to weigh the actions by; the plan's own by default"
    )
    add("--encoding", help=_ENCODING_HELP)
    add("--table", action="store_true", help="print the action in every state too, at the present belief")
    add("--plot", metavar="FILE", help="plot that table or, without --table, the belief")


def _reproduce_options(parser: ArgumentParser) -> None:
    parser.add_argument("--out", default="results", metavar="FOLDER", help="default results")
    parser.add_argument("--quick", action="store_true", help="8 runs of each setting in place of 500")


# The options that several commands share. One that the user leaves out must be None or [], and not False,
# for `options.given` to tell.


def _problem_options(parser: ArgumentParser) -> None:
    """Add PROBLEM, and the options that complete or change it."""
    add = parser.add_argument_group("problem").add_argument
    add(
        "problems",
        nargs="+",
        metavar="PROBLEM",
        help="tables or POMDP files, a saved plan, file.py:name, or an id such as PatientTreatment-v0",
    )
    add("--horizon", type=values.horizon, help="steps in an episode, or inf; a table needs it")
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an environment's argument; repeatable",
    )
    add("--prior", type=values.distribution, help="0.6,0.4 or name=0.6,other=0.4")
    add("--start", type=values.state_or_distribution, help="a state, or name=0.5,other=0.5")
    add(
        "--grid",
        type=values.edges,
        action="append",
        metavar="LOW:HIGH:CELLS",
        help="discretize a simulator; once for each dimension",
    )
    add("--terminal", action="append", metavar="STATE", help="for a table; repeatable")
    add("--outcomes", type=values.names, metavar="COLUMNS", help="a table's columns of outcomes: cost,qalys")
    add("--weights", type=values.numbers_by_name, help="make the reward a sum of outcomes: qalys=1e5,cost=-1")
    add("--discount", type=float, help="for a table")
    add("--observe-rewards", action="store_true", default=None, help="for a file: rewards are evidence")
    add("--encoding", help=_ENCODING_HELP)
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="for a table whose numbers do not show their . or ,",
    )


def _risk_option(parser: ArgumentParser) -> None:
    help_text = f"{values.RISK_FORMS}; evaluate compares several"
    parser.add_argument("--risk", action="append", type=values.risk, help=help_text)


def _planner_options(parser: ArgumentParser) -> None:
    """Add the choice of planner, and the settings of all the planners."""
    add = parser.add_argument_group("planner").add_argument
    add(
        "--planner",
        choices=options.PLANNERS,
        help="auto picks for you, and is the default of plan and for a simulator; "
        "an agent on tables defaults to ramcp-f, and sweep to exact or anytime",
    )
    add("--iterations", type=int, help="a budget of work; with no --planner, of ramcp-f or particle")
    add("--time-limit", type=float, metavar="SECONDS", help="for each plan")
    add("--depth", type=int, help="of RAMCP's tree")
    add("--tolerance", type=float, help="the gap at which anytime stops")
    add("--memory-limit", type=float, metavar="MB", help="for exact and anytime")
    add("--give-up", type=float, metavar="VALUE", help="give up this much of the value for the best mean")
    add(
        "--deterministic",
        action="store_true",
        default=None,
        help="never choose an action at random; implies --planner auto",
    )
    add("--shaping", type=float, metavar="GAMMA", help="plan risk-neutrally on exponentially shaped rewards")


def _agent_options(parser: ArgumentParser) -> None:
    parser.add_argument("--replan", choices=REPLANNING, help="default posterior; for a saved plan, never")
    parser.add_argument("--resample", action="store_true", help="keep the posterior of the continuous prior")
    parser.add_argument("--test", metavar="PROBLEM", help="act in these models, not in those planned on")


def _strategy_options(parser: ArgumentParser) -> None:
    """Add the ways to name strategies."""
    add = parser.add_argument_group("strategies").add_argument
    add("--strategies", metavar="FILE", help=_STRATEGIES_HELP)
    add(
        "--strategy",
        action="append",
        default=[],
        metavar="NAME",
        help="a column of that table, an action to take always, a saved plan's file, passive, or plan",
    )
    add("--episodes", type=int, help="for each model, where a strategy must be sampled")


def _economics_options(parser: ArgumentParser) -> None:
    """Add the three options of a cost-effectiveness analysis."""
    add = parser.add_argument_group("cost-effectiveness").add_argument
    add("--cost", metavar="OUTCOME", help="the outcome of which less is better")
    add("--effect", metavar="OUTCOME", help="the outcome of which more is better")
    add("--thresholds", type=values.thresholds, help="prices of a unit of effect: 5e4,1e5 or LOW:HIGH:STEPS")


def _output_options(parser: ArgumentParser) -> None:
    """Add the outputs besides the table. Without a file, --json and --csv have the value "-"."""
    add = parser.add_argument_group("output").add_argument
    add("--json", nargs="?", const="-", metavar="FILE", help="without FILE, print it in place of the table")
    add("--csv", nargs="?", const="-", metavar="FILE", help="likewise")
    add("--plot", metavar="FILE", help="a .png, .pdf or .svg")


def _worker_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--jobs", type=int, help="processes, or -1 for all cores; default 1, and all for reproduce")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def _fresh_option(parser: ArgumentParser) -> None:
    """Add --fresh. Like the library's argument, it is False, True or a number of models."""
    help_text = "score on fresh draws from the continuous prior too; 200 by default"
    parser.add_argument(
        "--fresh", type=int, nargs="?", const=True, default=False, metavar="MODELS", help=help_text
    )
