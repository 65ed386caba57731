"""Converting the text of one option to a value. These functions are the `type` of `argparse` arguments.

If one raises a `ValueError`, `argparse` puts the function's name into the message, so keep the names plain.
"""

import math
import re
from argparse import ArgumentTypeError

import numpy as np

import ramcp_gym as rg
from ramcp_gym._utils.arrays import Floats

RISK_FORMS = (
    "expectation (the default), cvar:ALPHA, worst-case, kl:RADIUS, tv:RADIUS, regret:METRIC, "
    "semideviation:C, spectral:ALPHA=WEIGHT,... or polytope:A1,A2,...<=B;..."
)

_MAX_CELLS = 1_000_000  # along one dimension of a grid; it stops a slip from filling the memory with edges


def numbers(text: str) -> list[float]:
    """Return the numbers in a list such as "0.25,0.75"."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of numbers such as 0.25,0.75") from None


def horizon(text: str) -> float:
    """Return a whole number or infinity. The library checks that it is positive."""
    if text.lower() in ("inf", "infinity"):
        return math.inf
    if not text.lstrip("+-").replace("_", "").isdecimal():
        raise ArgumentTypeError(f"{text!r} is neither a whole number nor inf")
    return int(text)


def edges(text: str) -> Floats:
    """Return the edges of evenly spaced cells along one dimension, from "LOW:HIGH:CELLS"."""
    parts = numbers(text.replace(":", ","))
    if text.count(":") == 2 and len(parts) == 3:
        low, high, n_cells = parts
        if 1 <= n_cells <= _MAX_CELLS and n_cells.is_integer():
            return np.linspace(low, high, int(n_cells) + 1)
    raise ArgumentTypeError(f"{text!r} is not LOW:HIGH:CELLS, such as 0:19:19")


def distribution(text: str) -> list[float] | dict[str, float]:
    """Return probabilities in order from "0.6,0.4", or by name from "name=0.6,other=0.4"."""
    if "=" not in text:
        return numbers(text)
    return numbers_by_name(text)


def numbers_by_name(text: str) -> dict[str, float]:
    """Return the numbers in "name=0.6,other=0.4"."""
    by_name = {}
    for part in text.split(","):
        name, _, number = part.rpartition("=")
        (by_name[name.strip()],) = numbers(number)
    return by_name


def names(text: str) -> list[str]:
    """Return the names in a list such as "cost,qalys"."""
    return [name.strip() for name in text.split(",")]


def thresholds(text: str) -> list[float]:
    """Return the numbers in a list, or the evenly spaced ones of "LOW:HIGH:STEPS"."""
    if re.search(r"(^|,)0\d\d(,|$)", text):
        raise ArgumentTypeError(f"commas separate the numbers in {text!r}, so write 50,000 as 50000")
    return edges(text).tolist() if ":" in text else numbers(text)


def state_or_distribution(text: str) -> str | list[float] | dict[str, float]:
    """Return the name of one state, or probabilities by name."""
    return distribution(text) if "=" in text else text


def risk(text: str) -> rg.RiskMetric:
    """Return the risk metric for one of the `RISK_FORMS`."""
    name, _, parameters = text.partition(":")
    name = name.lower().replace("-", "").replace("_", "")
    try:
        metric = _metric_with_parameters(name, parameters) if parameters else _metric_without_parameters(name)
    except ValueError as error:
        raise ArgumentTypeError(f"{text!r}: {error}") from None
    if metric is None:
        raise ArgumentTypeError(f"{text!r} is none of {RISK_FORMS}")
    return metric


def _metric_without_parameters(name: str) -> rg.RiskMetric | None:
    """Return the risk metric of this name, or None if there is none that takes no parameters."""
    if name == "expectation":
        return rg.Expectation()
    if name in ("worstcase", "worst"):
        return rg.WorstCase()
    return None


def _metric_with_parameters(name: str, parameters: str) -> rg.RiskMetric | None:
    """Return the risk metric of this name, or None if there is none that takes parameters in this form."""
    match name:
        case "cvar":
            return rg.CVaR(float(parameters))
        case "kl":
            return rg.KLBall(float(parameters))
        case "tv":
            return rg.TVBall(float(parameters))
        case "regret":
            return rg.Regret(risk(parameters))
        case "semideviation" | "meansemideviation":
            return rg.MeanSemideviation(float(parameters))
        case "spectral":
            return _spectral(parameters)
        case "polytope":
            return _polytope(parameters)
    return None


def _spectral(text: str) -> rg.RiskMetric | None:
    """Return the metric for "ALPHA=WEIGHT,...", or None if the text has another form."""
    if any(pair.count("=") != 1 for pair in text.split(",")):
        return None
    alphas, weights = np.reshape(numbers(text.replace("=", ",")), (-1, 2)).T
    return rg.Spectral(alphas, weights)


def _polytope(text: str) -> rg.RiskMetric | None:
    """Return the metric for the constraints "A1,A2,...<=B;...", or None if the text has another form."""
    constraints = [constraint.partition("<=") for constraint in text.split(";")]
    if not all(sign for _, sign, _ in constraints):
        return None
    coefficients = [numbers(left) for left, _, _ in constraints]
    limits = [float(right) for _, _, right in constraints]
    return rg.Polytope(coefficients, limits)
