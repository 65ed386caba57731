"""One function for each command."""

import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import ramcp_gym as rg
from ramcp_gym._utils import checks
from ramcp_gym._utils.tolerances import tolerance
from ramcp_gym.analysis.advice import advice
from ramcp_gym.cli import options, output, sources
from ramcp_gym.evaluation.matching import match
from ramcp_gym.io.tables.history import read_history
from ramcp_gym.risk.shift import checked_radii

_WIDE_GAP = 0.01  # of the values' scale


def run(args: Namespace) -> None:
    output.check_paths(args)
    loaded = sources.load(args)
    env = sources.true_environment(args, loaded)
    _one_risk(args)
    if args.plot and args.resample:
        raise ValueError("--plot follows fixed models, which --resample does not keep")
    (agent,) = _agents(args, loaded).values()
    truth, fit = env.problem, match(agent, env)
    theta = {} if args.model is None else {"theta": truth.model_names.find(args.model, "--model")}
    state, _ = env.reset(seed=args.seed + 2**32, options=theta)
    lines, total, terminated = output.EpisodeLines(truth), 0.0, False
    for step in range(int(fit.steps)):
        action = fit.action_for_env(agent.act(fit.state_for_agent(state)))
        after, reward, terminated, _, _ = env.step(action)
        agent.observe(fit.state_for_agent(after), reward=reward)
        lines.print_step(step, state, truth.action_index(action, "action"), reward, after, agent)
        state, total = after, total + truth.discount**step * reward
        if terminated:
            break
    cut = (
        ""
        if terminated or fit.cut_at is None
        else f" (cut after {fit.cut_at} steps, where the discount is a millionth)"
    )
    print(f"\nreturn {total:.6g}{cut}; the true model was {truth.model_names[env.theta or 0]}")
    output.write_plot(args.plot, lambda ax: rg.plot_belief(agent, ax))


def plan(args: Namespace) -> None:
    output.check_paths(args)
    checks.whole_number(args.show, "--show", least=0)
    loaded = sources.load(args)
    made = loaded.source
    if args.save and loaded.problem.tables is None:  # Say so before the search, not after it.
        raise ValueError("--save: only a plan over tables can be saved; discretize the simulator")
    if not isinstance(made, rg.Plan) or args.risk or options.wants_planner(args):
        planner = options.planner(args, options.default_for_one_plan(loaded.problem, args))
        made = planner.plan(loaded.problem, _one_risk(args), args.seed)
    if args.save:
        rg.save_plan(made, args.save)
    print(made.problem, rg.describe(made, args.show), sep="\n")
    if isinstance(made.problem, rg.Problem) and made is not loaded.source and not made.planner_name:
        wide = tolerance(_WIDE_GAP, max(abs(made.value), abs(made.upper_bound)), made.problem.spread)
        if made.upper_bound - made.value > max(wide, 1e-9) + (args.give_up or 0):
            print("\nThe gap is wide. --planner auto may find a better plan, or prove this one.")


def evaluate(args: Namespace) -> None:
    output.check_paths(args)
    radii = sorted({0.0, *checked_radii(args.radii).tolist()})
    loaded = sources.load(args)
    env = sources.true_environment(args, loaded)
    agents: dict[str, Any] = _agents(args, loaded)
    agents |= {name: options.BASELINES[name](loaded.problem, env, args.seed) for name in args.baseline}
    settings = {**options.given(args, "episodes", "seed", "confidence", "fresh"), **_workers(args)}
    reports = {name: rg.evaluate(agent, env, **settings) for name, agent in agents.items()}
    output.show(args, output.comparison(reports, radii, args.divergence))
    output.write_plot(
        args.plot, lambda ax: rg.plot_shift(reports, np.linspace(0, radii[-1], 11), args.divergence, ax)
    )


def sweep(args: Namespace) -> None:
    output.check_paths(args)
    problem = sources.load(args).problem
    planner = (
        options.planner(args, "anytime" if problem.tables else "auto")
        if options.wants_planner(args)
        else None
    )
    result = rg.sweep(
        problem, args.alphas, planner=planner, seed=args.seed, fresh=args.fresh, **_workers(args)
    )
    output.show(args, output.levels(result))
    output.write_plot(args.plot, lambda ax: rg.plot_sweep(result, ax))


def report(args: Namespace) -> None:
    output.check_paths(args)
    problem = sources.load(args).problem
    written = rg.write_report(
        problem,
        args.out,
        _one_risk(args),
        test=None if args.test is None else sources.held_out(args, problem).problem,
        time_limit=args.time_limit,
        title=args.title or f"Decision report: {Path(args.problem).name}",
        seed=args.seed,
        command=shlex.join(["ramcp-gym", *args.words]),
    )
    print(written)


def advise(args: Namespace) -> None:
    made = rg.load_plan(args.plan)
    history = read_history(made.problem, args.history, args.rewards, args.encoding)
    print(advice(made, history, _one_risk(args) if args.risk else None, args.seed))


def reproduce(args: Namespace) -> None:
    print(*rg.reproduce(args.out, quick=args.quick, seed=args.seed, **_workers(args)), sep="\n")


def _one_risk(args: Namespace) -> rg.RiskMetric:
    if len(args.risk or ()) > 1:
        raise ValueError("give --risk once; only evaluate compares several")
    return args.risk[0] if args.risk else rg.Expectation()


def _agents(args: Namespace, loaded: sources.Loaded) -> dict[str, rg.RAMCPAgent]:
    source, default = loaded.source, options.default_for_agents(loaded.problem, args)
    own_default = args.resample and default != "particle"
    planner = (
        None
        if own_default and not options.wants_planner(args)
        else options.planner(args, "lookahead" if own_default else default)
    )
    if isinstance(source, rg.Plan):
        if args.risk or args.resample or args.replan in ("posterior", "tilted"):
            raise ValueError("a saved plan has its risk already, and takes --replan never or consistent")
        return {source.risk_name: rg.RAMCPAgent.from_plan(source, planner, args.replan or "never", args.seed)}
    replan = args.replan or ("never" if args.planner == "rmcp" else "posterior")  # RMCP is not to learn
    agents: dict[str, rg.RAMCPAgent] = {}
    for risk in args.risk or [rg.Expectation()]:
        name = f"{risk!r} #{len(agents) + 1}" if repr(risk) in agents else repr(risk)
        agents[name] = rg.RAMCPAgent(source, risk, planner, replan, args.seed, resample=args.resample)
    return agents


def _workers(args: Namespace) -> dict[str, Any]:
    return {"scheduler": args.scheduler, **({} if args.jobs is None else {"n_jobs": args.jobs})}
