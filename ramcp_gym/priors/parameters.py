"""Reading the models' parameters as a user gives them: as a prior to draw from, or as a list."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ramcp_gym._utils.arrays import frozen
from ramcp_gym._utils.labels import axis_labels, is_frame
from ramcp_gym._utils.messages import WrongKindError, brief
from ramcp_gym.priors.distributions import DistributionPrior
from ramcp_gym.priors.interface import ParameterPrior, Theta
from ramcp_gym.priors.sampler import SamplerPrior

_LONGEST_NAME = 60  # characters


def parameter_prior(sampler: object) -> ParameterPrior:
    """Return the prior that a user's `sampler` argument stands for.

    That is a function of a random generator, a SciPy distribution, or a list or dict of distributions for
    one variable each. Anything else raises a `WrongKindError`.
    """
    if isinstance(sampler, Mapping):
        parts = list(sampler.values())
    elif isinstance(sampler, list | tuple):
        parts = list(sampler)
    else:
        parts = [sampler]
    if parts and all(hasattr(part, "ppf") or hasattr(part, "icdf") for part in parts):
        return DistributionPrior(sampler, parts)
    if hasattr(sampler, "rvs"):  # A distribution of several variables has no quantile function.
        return SamplerPrior(lambda rng: np.squeeze(sampler.rvs(random_state=rng)))
    if not callable(sampler):
        raise WrongKindError(
            "sampler must be a function of a random generator, a SciPy distribution, or a list or dict of "
            f"those for one variable each, not {brief(sampler)}"
        )
    return SamplerPrior(sampler)


def listed_thetas(given: object, argument: str) -> tuple[list[Theta], list[str]]:
    """Return the thetas in a user's list, and their names.

    A data frame has a theta in each row. An index with distinct labels names the thetas.
    """
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise WrongKindError(
            f"{argument} must be a list of parameters, one for each model, not {brief(given)}"
        )
    thetas = _rows_of(given) if is_frame(given) else list(given)
    if not thetas:
        raise ValueError(f"{argument} is empty")

    labels_by_axis = axis_labels(given)
    labels = labels_by_axis[0] if labels_by_axis else None
    if labels and len(set(labels)) == len(thetas):
        return thetas, [str(label) for label in labels]
    return thetas, theta_names(thetas)


def theta_names(thetas: list[Theta]) -> list[str]:
    """Return a short name for each theta. If any two would be alike, all of them are numbered."""
    names = [_short_text(theta)[:_LONGEST_NAME] for theta in thetas]
    if len(set(names)) == len(names):
        return names
    return [f"{name} #{index}" for index, name in enumerate(names)]


def named_parameters(thetas: list[Theta]) -> dict[str, NDArray[Any]]:
    """Return `[model]` for each single value that all the thetas have under one name.

    A theta has names if it is a mapping, a named tuple, a data class or a series. Values that are not all
    finite numbers are turned into text.
    """
    by_model = [_fields_of(theta) for theta in thetas]
    parameters = {}
    for name in by_model[0]:
        values = [fields.get(name, ()) for fields in by_model]
        if not all(value is None or np.isscalar(value) for value in values):
            continue
        are_numbers = all(isinstance(value, Real | np.bool_) and math.isfinite(value) for value in values)
        parameters[str(name)] = frozen(np.array(values, float if are_numbers else str))
    return parameters


def _fields_of(theta: Any) -> Mapping[Any, Any]:
    """Return the parts of a theta by their names. It has none if they have no names."""
    if hasattr(theta, "items"):
        return dict(theta.items())
    if hasattr(theta, "_asdict"):
        return theta._asdict()
    if dataclasses.is_dataclass(theta):
        return {field.name: getattr(theta, field.name) for field in dataclasses.fields(theta)}
    return {}


def _short_text(theta: Theta) -> str:
    """Return a theta as text, with its floats rounded to four digits."""
    if isinstance(theta, tuple | list | np.ndarray) and np.iterable(theta):
        return f"({', '.join(map(_short_text, theta))})"
    if isinstance(theta, float | np.floating):
        return f"{theta:.4g}"
    return str(theta)


def _rows_of(frame: Any) -> list[Theta]:
    """Return each row of a Polars or pandas data frame as a dict."""
    return frame.to_dicts() if hasattr(frame, "to_dicts") else frame.to_dict("records")
