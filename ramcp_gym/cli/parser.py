"""The commands and their options."""

import argparse
from typing import Any, NoReturn

from ramcp_gym._version import __version__
from ramcp_gym.agents.ramcp import REPLANNING
from ramcp_gym.analysis.sweep import DEFAULT_ALPHAS
from ramcp_gym.cli import commands, options
from ramcp_gym.risk.shift import DIVERGENCES


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)  # a later option must not break an abbreviation

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="ramcp-gym", description="Plan robustly over several plausible models.")
    parser.add_argument("--version", action="version", version=f"ramcp-gym {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="command")

    def command(name: str, summary: str, *groups: Any) -> Any:
        subparser = subparsers.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )
        subparser.set_defaults(command=getattr(commands, name))
        for add_group in groups:
            add_group(subparser)
        subparser.add_argument("--seed", type=int, default=0, help="default 0")
        return subparser.add_argument

    add = command("run", "play one episode, a line for each step", _problem, _risk, _planner, _agent)
    add("--model", metavar="NAME", help="the true model; drawn from the prior by default")
    add("--plot", metavar="FILE", help="plot the belief")

    add = command("plan", "make a plan and print its first steps", _problem, _risk, _planner)
    add("--show", type=int, default=2, metavar="STEPS", help="how many steps to print; default 2")
    add("--save", metavar="FILE", help="write the plan, such as best.plan; give it as PROBLEM to act from it")

    add = command(
        "evaluate",
        "score agents in closed loop, under shift",
        _problem,
        _risk,
        _planner,
        _agent,
        _outputs,
        _workers,
    )
    add(
        "--baseline",
        action="append",
        default=[],
        choices=options.BASELINES,
        help="compare with it; repeatable",
    )
    add("--episodes", type=int, default=100, help="for each model; default 100")
    add("--radii", type=options.numbers, default=[0.1, 0.25, 0.5, 1.0], help="default 0.1,0.25,0.5,1")
    add("--divergence", choices=DIVERGENCES, default="kl", help="default kl")
    add("--confidence", type=float, default=0.95, help="default 0.95")
    _fresh(add)

    add = command("sweep", "show what each CVaR level costs and buys", _problem, _planner, _outputs, _workers)
    add("--alphas", type=options.numbers, default=DEFAULT_ALPHAS, help="default 1,0.8,0.6,0.4,0.2,0.1,0.05")
    _fresh(add)

    add = command(
        "report", "write one page about the decision, for a reader who does not code", _problem, _risk
    )
    add("--out", default="report.html", metavar="FILE", help="default report.html")
    add("--test", metavar="PROBLEM", help="held-out models to score the plan on")
    add("--time-limit", type=float, default=40.0, metavar="SECONDS", help="for all the planning; default 40")
    add("--title", help="by default the problem's name")

    add = command("advise", "say what to do next, given a saved plan and what has happened")
    add("plan", metavar="PLAN", help="from ramcp-gym plan --save")
    add(
        "history",
        nargs="*",
        metavar="HISTORY",
        help="a table with the columns state and action, or state,action,state,...; nothing for the start",
    )
    add("--rewards", type=options.numbers, help="one for each step on the line, where they are evidence")
    add(
        "--risk",
        action="append",
        type=options.risk,
        help="to weigh the actions by; the plan's own by default",
    )
    add("--encoding", help="for a table that is not in Unicode or Windows-1252")

    add = command("reproduce", "run the paper's experiments; a second call resumes", _workers)
    add("--out", default="results", metavar="FOLDER", help="default results")
    add("--quick", action="store_true", help="8 runs of each setting in place of 500")
    return parser


def _problem(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("problem").add_argument
    add(
        "problems",
        nargs="+",
        metavar="PROBLEM",
        help="tables or POMDP files, a saved plan, file.py:name, or an id such as PatientTreatment-v0",
    )
    add("--horizon", type=options.horizon, help="steps in an episode, or inf; a table needs it")
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an environment's argument; repeatable",
    )
    add("--prior", type=options.distribution, help="0.6,0.4 or name=0.6,other=0.4")
    add("--start", type=options.state_or_distribution, help="a state, or name=0.5,other=0.5")
    add(
        "--grid",
        type=options.edges,
        action="append",
        metavar="LOW:HIGH:CELLS",
        help="discretize a simulator; once for each dimension",
    )
    add("--terminal", action="append", metavar="STATE", help="for a table; repeatable")
    add("--discount", type=float, help="for a table")
    add("--observe-rewards", action="store_true", default=None, help="for a file: rewards are evidence")
    add("--encoding", help="for a table that is not in Unicode or Windows-1252")
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="for a table whose numbers do not show their . or ,",
    )


def _fresh(add: Any) -> None:
    text = "score on fresh draws from the continuous prior too; 200 by default"
    add("--fresh", type=int, nargs="?", const=True, default=False, metavar="MODELS", help=text)


def _risk(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--risk", action="append", type=options.risk, help=f"{options.RISK_FORMS}; evaluate compares several"
    )


def _planner(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("planner").add_argument
    add(
        "--planner",
        choices=options.PLANNERS,
        help="auto picks for you, and is the default of plan and for a simulator; an agent on tables "
        "defaults to ramcp-f, and sweep to exact or anytime",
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
        help="never draw an action; implies --planner auto",
    )
    add("--shaping", type=float, metavar="GAMMA", help="plan risk-neutrally on exponentially shaped rewards")


def _agent(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--replan", choices=REPLANNING, help="default posterior; for a saved plan, never")
    parser.add_argument("--resample", action="store_true", help="keep the posterior of the continuous prior")
    parser.add_argument("--test", metavar="PROBLEM", help="act in these models, not in those planned on")


def _outputs(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", nargs="?", const="-", metavar="FILE", help="without FILE, print it in place of the table")
    add("--csv", nargs="?", const="-", metavar="FILE", help="likewise")
    add("--plot", metavar="FILE", help="a .png, .pdf or .svg")


def _workers(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--jobs", type=int, help="processes, or -1 for all cores; default 1, and all for reproduce"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
