"""Confidence intervals over drops."""

import math

import numpy as np
from scipy.special import stdtrit


def interval(samples: np.ndarray) -> float | None:
    """The half-width of the mean's 95% interval, by Student's t."""
    count = len(samples)
    if count < 2:
        return None
    return float(stdtrit(count - 1, 0.975) * samples.std(ddof=1) / math.sqrt(count))


def paired_percent(samples: np.ndarray, reference: np.ndarray) -> tuple[float | None, float | None]:
    """The ratio of the means in percent, and the half-width of its interval; None over a zero.

    To first order, the ratio r errs as the mean of (sample − r · reference) / mean reference. So
    what the two have in common on a drop does not widen the interval.
    """
    scale = float(reference.mean())
    if scale == 0:
        return None, None
    ratio = float(samples.mean()) / scale
    return 100 * ratio, interval(100 * (samples - ratio * reference) / scale)
