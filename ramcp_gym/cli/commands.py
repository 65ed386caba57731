"""One function for each command. It has the command's name, and takes its parsed options."""

import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import ramcp_gym as rg
from ramcp_gym._utils import checks
from ramcp_gym._utils.tolerances import tolerance
from ramcp_gym.analysis.advice import advice
from ramcp_gym.analysis.comparison import cost_and_effect
from ramcp_gym.analysis.forecast import checked_steps
from ramcp_gym.cli import options, output, sources, strategies
from ramcp_gym.cli.episode_printer import EpisodePrinter
from ramcp_gym.drawing.style import image_format
from ramcp_gym.evaluation.matching import match
from ramcp_gym.io.tables.history import read_history
from ramcp_gym.risk.shift import checked_radii

_ENVIRONMENT_SEED_OFFSET = 2**32  # It keeps the environment's seed apart from the agent's.
_N_PLOTTED_RADII = 11  # Enough for a smooth curve.

# A gap between a plan's value and its upper bound is worth a remark if it is over this share of the values'
# scale, and over the least gap, which matters where all the values are about 0.
_WIDE_GAP = 0.01
_LEAST_WIDE_GAP = 1e-9


def run(args: Namespace) -> None:
    """Play one episode, and print a line for each step."""
    output.check_paths(args)
    loaded = sources.load(args)
    env = sources.true_environment(args, loaded)
    options.single_risk(args)  # This refuses several.
    if args.plot and args.resample:
        raise ValueError("--plot follows fixed models, which --resample does not keep")
    (agent,) = _make_agents(args, loaded).values()

    true_problem = env.problem
    translation = match(agent, env)  # The two may number their states and actions differently.
    reset_options = {}
    if args.model is not None:
        reset_options["theta"] = true_problem.model_names.find(args.model, "--model")
    obs, _ = env.reset(seed=args.seed + _ENVIRONMENT_SEED_OFFSET, options=reset_options)

    printer = EpisodePrinter(true_problem, agent)
    episode_return = 0.0
    terminated = False
    for step in range(int(translation.steps)):
        action = translation.action_for_env(agent.act(translation.state_for_agent(obs)))
        next_obs, reward, terminated, _, _ = env.step(action)
        agent.observe(translation.state_for_agent(next_obs), reward=reward)
        printer.print_step(step, obs, true_problem.action_of(action, "action"), reward, next_obs)
        episode_return += true_problem.discount**step * reward
        obs = next_obs
        if terminated:
            break

    cut_note = ""
    if not terminated and translation.cut_at is not None:
        cut_note = f" (cut after {translation.cut_at} steps, where the discount is a millionth)"
    true_model = true_problem.model_names[env.theta or 0]
    print(f"\nreturn {episode_return:.6g}{cut_note}; the true model was {true_model}")
    output.write_plot(args.plot, lambda ax: rg.plot_belief(agent, ax))


def plan(args: Namespace) -> None:
    """Make a plan and print its first steps. A saved plan is reused, unless options ask for a new one."""
    output.check_paths(args)
    checks.whole_number(args.show, "--show", least=0)
    loaded = sources.load(args)
    if args.save and loaded.problem.tables is None:  # Say so before the search, and not after it.
        raise ValueError("--save: only a plan over tables can be saved; discretize the simulator")

    if loaded.saved_plan is None or args.risk or options.wants_planner(args):
        planner = options.planner_for_one_plan(loaded.problem, args)
        result = planner.plan(loaded.problem, options.single_risk(args), args.seed)
    else:
        result = loaded.saved_plan
    if args.save:
        rg.save_plan(result, args.save)
    print(result.problem, rg.describe(result, args.show), sep="\n")

    is_new = result is not loaded.saved_plan
    is_from_auto = bool(result.planner_name)
    if is_new and not is_from_auto and _has_wide_gap(result, given_up=args.give_up or 0):
        print("\nThe gap is wide. --planner auto may find a better plan, or prove this one.")


def evaluate(args: Namespace) -> None:
    """Score an agent for each risk metric, and each baseline, and show them side by side."""
    output.check_paths(args)
    radii = sorted({0.0, *checked_radii(args.radii).tolist()})
    loaded = sources.load(args)
    env = sources.true_environment(args, loaded)
    agents: dict[str, Any] = _make_agents(args, loaded)
    for name in args.baseline:
        agents[name] = options.BASELINES[name](loaded.problem, env, args.seed)

    settings = options.given(args, "episodes", "seed", "confidence", "fresh") | options.workers(args)
    reports = {name: rg.evaluate(agent, env, **settings) for name, agent in agents.items()}
    output.show(args, output.of_reports(reports, radii, args.divergence))
    plotted_radii = np.linspace(0, radii[-1], _N_PLOTTED_RADII)
    output.write_plot(args.plot, lambda ax: rg.plot_shift(reports, plotted_radii, args.divergence, ax))


def sweep(args: Namespace) -> None:
    """Plan for each CVaR level, and show what each costs and buys."""
    output.check_paths(args)
    problem = sources.load(args).problem
    planner = options.planner_for_sweep(problem, args)
    result = rg.sweep(
        problem, args.alphas, planner=planner, seed=args.seed, fresh=args.fresh, **options.workers(args)
    )
    output.show(args, output.of_sweep(result))
    output.write_plot(args.plot, lambda ax: rg.plot_sweep(result, ax))


def compare(args: Namespace) -> None:
    """Set strategies side by side and, if asked to, weigh one of their outcomes against another."""
    output.check_paths(args)
    loaded = sources.load(args)
    risk = options.risk_for(args, loaded.saved_plan)
    weighing = options.economics(args)
    if weighing is not None:  # Say so before any search, and not after it.
        cost_and_effect(args.cost, args.effect, loaded.problem.outcome_names, loaded.problem.in_costs)
    chosen = strategies.to_compare(args, loaded)
    comparison = rg.compare(loaded.problem, chosen, risk, seed=args.seed, episodes=args.episodes)
    economics = None if weighing is None else comparison.cost_effectiveness(*weighing)
    output.show(args, output.of_comparison(comparison, economics))
    if economics is None:
        output.write_plot(args.plot, comparison.plot)
    else:
        output.write_panels(args.plot, economics.plot_all)


def forecast(args: Namespace) -> None:
    """Show what to expect under one strategy."""
    output.check_paths(args)
    loaded = sources.load(args)
    steps = checked_steps(loaded.problem, args.steps)
    strategy = strategies.to_forecast(args, loaded)
    result = rg.forecast(loaded.problem, strategy, steps, seed=args.seed, episodes=args.episodes)
    output.show(args, output.of_forecast(result, with_records=bool(args.csv or args.json)))
    output.write_panels(args.plot, result.plot_all)


def report(args: Namespace) -> None:
    """Write the HTML report, and print its path."""
    output.check_paths(args)
    loaded = sources.load(args)
    problem = loaded.problem
    path = rg.write_report(
        problem,
        args.out,
        options.single_risk(args),
        test=None if args.test is None else sources.load_held_out(args, problem).problem,
        time_limit=args.time_limit,
        title=args.title or f"Decision report: {Path(args.problems[0]).name}",
        seed=args.seed,
        command=shlex.join(["ramcp-gym", *args.argv]),
        strategies=strategies.from_table(args, loaded) or None,
        cost_effectiveness=options.economics(args),
    )
    print(path)


def advise(args: Namespace) -> None:
    """Print what to do next, given a saved plan and the history so far."""
    if args.plot is not None:
        image_format(args.plot)  # This refuses a file that cannot be written.
    saved_plan = rg.load_plan(args.plan)
    problem = saved_plan.problem
    history = read_history(problem, args.history, args.rewards, args.encoding)
    if args.table and problem.by_step and history.actions:
        raise ValueError("--table: this plan's tables go by step, so only the first step has such a table")
    risk = options.single_risk(args) if args.risk else None
    result = advice(saved_plan, history, risk, args.seed)
    print(result)
    if not args.table or result.action is None:
        output.write_plot(args.plot, result.plot)
        return
    rest = problem.replace(horizon=problem.horizon - len(history.actions))
    table = rg.policy_map(rest, options.risk_for(args, saved_plan), belief=result.belief, seed=args.seed)
    print(f"\nThe action in every state, planned afresh at the present belief:\n\n{table}")
    output.write_plot(args.plot, table.plot)


def reproduce(args: Namespace) -> None:
    """Run the paper's experiments, and print the files that were written."""
    paths = rg.reproduce(args.out, quick=args.quick, seed=args.seed, **options.workers(args))
    print(*paths, sep="\n")


def _make_agents(args: Namespace, loaded: sources.LoadedProblem) -> dict[str, rg.RAMCPAgent]:
    """Return an agent for each --risk, or the one that follows a saved plan, by the name of its metric."""
    planner = options.planner_for_agents(loaded.problem, args)
    saved_plan = loaded.saved_plan
    if saved_plan is not None:
        if args.risk or args.resample or args.replan in ("posterior", "tilted"):
            raise ValueError("a saved plan has its risk already, and takes --replan never or consistent")
        agent = rg.RAMCPAgent.from_plan(saved_plan, planner, args.replan or "never", args.seed)
        return {saved_plan.risk_name: agent}

    # RMCP is the baseline that does not learn, and replanning would let it.
    default_replan = "never" if args.planner == "rmcp" else "posterior"
    replan = args.replan or default_replan
    agents: dict[str, rg.RAMCPAgent] = {}
    for risk in args.risk or [rg.Expectation()]:
        name = repr(risk)
        if name in agents:
            name += f" #{len(agents) + 1}"
        agents[name] = rg.RAMCPAgent(loaded.problem, risk, planner, replan, args.seed, resample=args.resample)
    return agents


def _has_wide_gap(result: rg.Plan, given_up: float) -> bool:
    """Return whether a plan over tables is far from its upper bound, beyond what was given up on purpose."""
    if not isinstance(result.problem, rg.Problem):
        return False
    size = max(abs(result.value), abs(result.upper_bound))
    wide = max(tolerance(_WIDE_GAP, size, result.problem.spread), _LEAST_WIDE_GAP)
    return bool(result.upper_bound - result.value > wide + given_up)
