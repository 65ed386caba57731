"""Confidence intervals for a mean return.

Returns are often skewed (most patients live, a few die), and there Student's interval covers too
rarely. Two changes mend that. As in Wilson's interval for a proportion, the side of the long
tail allows for the variance growing with the mean. And each side leaves room for an outcome as extreme as
any seen under any model, in case this model's episodes happened to miss it. That makes an interval
wider than it need be for a model whose returns stay far from the other models'.
"""

import numpy as np

from ramcp_gym._arrays import Floats


def stratified_interval(
    samples: Floats, weights: Floats, confidence: float, extremes: tuple[float, float]
) -> tuple[float, float]:
    """An interval for the sum of `weights[i] * mean(samples[i])`."""
    from scipy.special import stdtrit

    count, means = samples.shape[1], samples.mean(axis=1)
    if count < 2:
        return -np.inf, np.inf
    unit = extremes[1] - extremes[0] or 1.0  # keeps fourth powers in range
    deviations = weights[:, None] * (samples - means[:, None]) / unit
    variances = (deviations**2).sum(axis=1) / (count - 1) / count
    variance, level = variances.sum(), (1 + confidence) / 2
    widths = np.zeros(2)
    if variance > 1e-60:
        squared = stdtrit((count - 1) * variance**2 / (variances**2).sum(), level) ** 2
        lean = squared * (deviations**3).sum() / count**3 / variance / 2
        leans = np.maximum([-lean, lean], 0)
        widths = unit * (leans + np.sqrt(leans**2 + squared * variance))
    missed = 1 - (1 - confidence) ** (1 / count)  # anything likelier would have shown up
    room = [(weights * (means - extremes[0])).max(), (weights * (extremes[1] - means)).max()]
    below, above = np.maximum(widths, missed * np.array(room))
    return float(weights @ means - below), float(weights @ means + above)
