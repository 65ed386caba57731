"""Showing a command's results as a table, JSON, CSV or a plot.

Scripts read the JSON and the CSV, so their keys must not change. docs/command-line.md lists the columns.
"""

from __future__ import annotations

import csv
import json
import math
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import ramcp_gym as rg
from ramcp_gym._utils import formatting
from ramcp_gym._utils.files import as_cell, atomic_writer, check_table_name, check_writable, write_csv
from ramcp_gym._utils.frames import HasFrame
from ramcp_gym.analysis.comparison import Comparison
from ramcp_gym.analysis.cost_effectiveness import CostEffectiveness
from ramcp_gym.analysis.forecast import Forecast
from ramcp_gym.cli import options
from ramcp_gym.cli.sources import input_path
from ramcp_gym.drawing import style
from ramcp_gym.evaluation.report import cut_note
from ramcp_gym.risk.shift import radius_note

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STANDARD_OUTPUT = "-"  # The value of --json or --csv if it is given no file.
_MAX_MODELS_IN_TABLE = 20  # It keeps the table on one screen. The JSON and the CSV have them all.
_KEY_COLUMNS = ("agent", "model", "prior", "divergence", "radius")  # of the CSV of `evaluate`

_OutputRecord = dict[str, Any]  # One row of the CSV, or one object in the JSON.
_AgentEstimates = dict[str, list[_OutputRecord]]  # Records under "models", "shift" and perhaps "planned".


class CommandOutput(NamedTuple):
    """One result in all the forms in which it can be shown."""

    table: str  # for people
    records: list[_OutputRecord]  # the rows of the CSV
    document: _OutputRecord  # the JSON


def check_paths(args: Namespace) -> None:
    """Check, before the work, that every output can be written and that none would replace an input."""
    inputs = [*args.problems, *options.given(args, "test", "strategies").values()]
    use_of_path = {input_path(source).resolve(): "an input" for source in inputs}
    outputs = options.given(args, "json", "csv", "plot", "save", "out")
    if outputs.get("json") == outputs.get("csv") == _STANDARD_OUTPUT:
        raise ValueError("only one of --json and --csv can print; give the other a file")
    for option, path in outputs.items():
        if option == "plot":
            style.image_format(path)  # This refuses an unknown ending.
        if option == "csv":
            check_table_name(path)
        resolved = check_writable(path).resolve()
        if resolved in use_of_path:
            raise ValueError(f"--{option} {path} would overwrite {use_of_path[resolved]}")
        use_of_path[resolved] = f"the output of --{option}"


def show(args: Namespace, output: CommandOutput) -> None:
    """Print a result in one form, and write it to any files that --csv and --json name."""
    json_text = json.dumps({"version": rg.__version__, "seed": args.seed, **output.document}, indent=2)
    csv_rows = [list(output.records[0])]
    for record in output.records:
        csv_rows.append([as_cell(cell) if isinstance(cell, str) else cell for cell in record.values()])

    if args.csv == _STANDARD_OUTPUT:
        csv.writer(sys.stdout, lineterminator="\n").writerows(csv_rows)
    elif args.json == _STANDARD_OUTPUT:
        print(json_text)
    else:
        print(output.table)

    if args.csv not in (None, _STANDARD_OUTPUT):
        write_csv(args.csv, csv_rows)
    if args.json not in (None, _STANDARD_OUTPUT):
        with atomic_writer(args.json) as file:
            file.write(json_text.encode() + b"\n")


def write_plot(path: str | None, draw: Callable[[Axes], object]) -> None:
    """Draw a plot and save it, unless `path` is None."""
    write_panels(path, lambda figure: draw(figure.add_subplot()))


def write_panels(path: str | None, draw: Callable[[Figure], object]) -> None:
    """Draw several plots in one figure and save it, unless `path` is None."""
    if path is not None:
        figure = style.new_figure()
        draw(figure)
        style.save_figure(figure, path)


def of_comparison(comparison: Comparison, economics: CostEffectiveness | None) -> CommandOutput:
    """Return the output of `ramcp-gym compare`. With a cost-effectiveness analysis, the CSV is of that."""
    records = _records_of(comparison)
    episodes = dict(zip(comparison.strategy_names, comparison.episodes.tolist(), strict=True))
    document = {"risk": comparison.risk_name, "episodes": episodes, "comparison": records}
    if economics is None:
        return CommandOutput(str(comparison), records, document)
    by_threshold = _records_of(economics)
    return CommandOutput(
        f"{comparison}\n\n{economics}", by_threshold, document | {"cost_effectiveness": by_threshold}
    )


def of_forecast(forecast: Forecast, with_records: bool) -> CommandOutput:
    """Return the output of `ramcp-gym forecast`. Its records are many, and so are made only if wanted."""
    records = _records_of(forecast) if with_records else [{}]
    return CommandOutput(str(forecast), records, {"episodes": forecast.episodes, "forecast": records})


def _records_of(result: HasFrame) -> list[_OutputRecord]:
    """Return the rows of a result's frame. NaN becomes None, as JSON requires."""
    columns = result.to_columns()
    records = []
    for row in zip(*(column.tolist() for column in columns.values()), strict=True):
        cells = [None if isinstance(cell, float) and math.isnan(cell) else cell for cell in row]
        records.append(dict(zip(columns, cells, strict=True)))
    return records


def of_sweep(sweep: rg.Sweep) -> CommandOutput:
    """Return the output of `ramcp-gym sweep`, which has a record for each CVaR level."""
    columns = {
        "alpha": sweep.alphas.tolist(),
        "cvar": sweep.values.tolist(),
        "upper_bound": [bound if bound < math.inf else None for bound in sweep.upper_bounds.tolist()],
        "mean": sweep.means.tolist(),
        "price": sweep.prices.tolist(),
        "worst": sweep.worst_values.tolist(),
        "worst_model": sweep.worst_models,
    }
    if sweep.is_estimate:
        columns["estimated"] = sweep.standard_errors.any(axis=1).tolist()
    if sweep.fresh_model_values is not None:
        columns["fresh_cvar"] = sweep.fresh_values.tolist()
        columns["fresh_mean"] = sweep.fresh_means.tolist()
    records = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return CommandOutput(str(sweep), records, {"levels": records})


def of_reports(reports: Mapping[str, rg.Report], radii: list[float], divergence: str) -> CommandOutput:
    """Return the output of `ramcp-gym evaluate`, from each agent's report. The `radii` begin with 0."""
    by_agent = {name: _estimates(report, radii, divergence) for name, report in reports.items()}

    records = []
    for name, estimates in by_agent.items():
        for estimate in (*estimates["models"], *estimates["shift"], *estimates.get("planned", [])):
            records.append(dict.fromkeys(_KEY_COLUMNS) | {"agent": name} | estimate)

    first = next(iter(reports.values()))  # All the agents ran in the same environment.
    document = {"episodes": first.returns.shape[1], "confidence": first.confidence, "agents": by_agent}
    if first.cut_at is not None:
        document["cut_at"] = first.cut_at
    return CommandOutput(_comparison_table(reports, by_agent, radii, divergence), records, document)


def _estimates(report: rg.Report, radii: list[float], divergence: str) -> _AgentEstimates:
    """Return one agent's mean return on each model, and its worst mean within each radius of the prior."""
    estimates = {}
    planned = report.planned  # If the report is on fresh models, this is the one on those planned for.
    if planned is not None:
        estimates["planned"] = [
            {"model": "those planned for", **_estimate(planned.under(), planned.interval())}
        ]

    by_model = zip(
        report.model_names, report.prior.tolist(), report.model_values, report.intervals, strict=True
    )
    estimates["models"] = [
        {"model": name, "prior": prior, **_estimate(mean, interval)}
        for name, prior, mean, interval in by_model
    ]

    means = report.shift_curve(radii, divergence)
    intervals = report.shift_intervals(radii, divergence)
    estimates["shift"] = [
        {"divergence": divergence, "radius": radius, **_estimate(mean, interval)}
        for radius, mean, interval in zip(radii, means, intervals, strict=True)
    ]
    return estimates


def _estimate(mean: float, interval: Iterable[float]) -> _OutputRecord:
    """Return a mean and the ends of its interval. An infinite end becomes None, as JSON requires."""
    low, high = (float(end) if math.isfinite(end) else None for end in interval)
    return {"mean": float(mean), "low": low, "high": high}


def _comparison_table(
    reports: Mapping[str, rg.Report],
    by_agent: dict[str, _AgentEstimates],
    radii: list[float],
    divergence: str,
) -> str:
    """Return the table with a column for each agent, and a line for each model and then for each radius."""
    first = next(iter(reports.values()))
    n_models = len(first.prior)
    largest = max(np.abs(report.model_values).max() for report in reports.values())
    number_format = formatting.number_format(largest)

    def line(label: str, part: str, index: int) -> list[str]:
        return [label, *(_as_text(estimates[part][index], number_format) for estimates in by_agent.values())]

    worst_models = sorted(np.argsort(first.model_values, kind="stable")[:_MAX_MODELS_IN_TABLE])
    lines = [line(first.model_names[model], "models", model) for model in worst_models]
    lines.append([""] * (1 + len(by_agent)))
    if first.planned is None:
        lines.append(line("under the prior", "shift", 0))
    else:
        lines.append(line(f"on {n_models} fresh models", "shift", 0))
        lines.append(line(f"on the {len(first.planned.prior)} planned for", "planned", 0))
    for index, radius in enumerate(radii[1:], 1):
        lines.append(line(f"worst within {divergence.upper()} {radius:g}", "shift", index))

    n_episodes = first.returns.shape[1]
    confidence = f"{100 * first.confidence:g}%"
    title = f"Mean return with {confidence} intervals, from {n_episodes:,} episodes on each model"
    heading = "model" if n_models == len(worst_models) else f"worst {len(worst_models)} of {n_models} models"
    notes = radius_note(radii, divergence) + cut_note(first.cut_at)
    return f"{title}\n\n{formatting.table([heading, *by_agent], lines)}{notes}"


def _as_text(estimate: _OutputRecord, number_format: str) -> str:
    """Return a mean as a cell of the table, with its interval if it has one."""
    mean = f"{estimate['mean']:{number_format}}"
    if estimate["low"] is None:
        return mean
    return f"{mean} [{estimate['low']:{number_format}}, {estimate['high']:{number_format}}]"
