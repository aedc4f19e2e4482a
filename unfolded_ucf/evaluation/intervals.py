"""Means and their confidence intervals, over the drops whose samples are not NaN."""

import math

import numpy as np
from scipy.special import stdtrit


def mean(samples: np.ndarray) -> float | None:
    """Return the mean, or None if there is no sample."""
    samples = samples[~np.isnan(samples)]
    return float(samples.mean()) if len(samples) else None


def interval(samples: np.ndarray) -> float | None:
    """Return the half-width of the mean's 95% interval, by Student's t. One drop has none."""
    samples = samples[~np.isnan(samples)]
    if (count := len(samples)) < 2:
        return None
    return float(stdtrit(count - 1, 0.975) * samples.std(ddof=1) / math.sqrt(count))


def paired_percent(samples: np.ndarray, reference: np.ndarray) -> tuple[float | None, float | None]:
    """Return the ratio of the means in percent, and its interval's half-width, if they exist.

    To first order, the ratio r errs as the mean of (sample − r · reference) / mean reference. So
    what the two have in common on a drop does not widen the interval.
    """
    both = ~np.isnan(samples + reference)
    samples, reference = samples[both], reference[both]
    if (scale := mean(reference) or 0) <= 0:
        return None, None
    ratio = float(samples.mean()) / scale
    return 100 * ratio, interval(100 * (samples - ratio * reference) / scale)
