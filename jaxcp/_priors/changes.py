"""Priors on segmentations: what `changes=` means, as log weights."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp import _checks
from jaxcp._checks import is_count
from jaxcp._errors import InputError
from jaxcp._numerics.host import log_sum
from jaxcp._numerics.special import logsumexp, masked_log
from jaxcp._numerics.trees import Frozen, static

MAX_COUNT = 1000


class Rate(Frozen):
    """Each candidate starts a segment with this probability, independently of the others.

    `probability` is a number, or one for each row (entry 0 is ignored), from 0 up to but not
    including 1. `Rate()` leaves it unknown: it is then 1/2, 1/4, 1/8, ... down to about 1/(2n),
    with prior probabilities in proportion to its inverse square root.
    """

    probability: Any = None

    def __post_init__(self) -> None:
        def rule(array: Any) -> Any:
            used = array[1:] if array.ndim else array
            return array.ndim < 2 and ((used >= 0) & (used < 1)).all()

        if self.probability is not None:
            wanted = "a probability of at least 0 and below 1, or one for each row"
            checked = _checks.numbers("Rate's probability", self.probability, rule, wanted)
            vars(self).update(probability=checked)


class Epidemic(Frozen):
    """No change, or two after which the first segment's parameters return.

    `probability` is that of the two changes, which are uniform over the valid pairs.
    """

    probability: Any = 0.5

    def __post_init__(self) -> None:
        def rule(array: Any) -> Any:
            return array.ndim == 0 and 0 < array <= 1

        wanted = "a probability above 0 and at most 1"
        checked = _checks.numbers("Epidemic's probability", self.probability, rule, wanted)
        vars(self).update(probability=checked)


class Counts(Frozen):
    """A prior on the number of changes: `weights[i]` belongs to `counts[i]`, which ascend."""

    counts: tuple[int, ...] = static()
    weights: tuple[Any, ...]
    returning: bool = static(default=False)  # whether the third segment repeats the first


def change_prior(changes: Any) -> Rate | Counts | None:
    """Read `changes=`. None stays None: the default depends on the model and the length."""
    if changes is None or isinstance(changes, Rate | Counts):
        return changes
    if isinstance(changes, Epidemic):
        return Counts((0, 2), (1 - changes.probability, changes.probability), True)
    asked = [changes] if is_count(changes) else changes
    if not isinstance(asked, Mapping | range | list | tuple) or len(asked) == 0:
        asked = [None]
    if len(asked) > MAX_COUNT + 1 or not all(is_count(r) and r <= MAX_COUNT for r in asked):
        raise InputError(
            f"changes={changes!r} is not a prior on changes. Give a count from 0 to {MAX_COUNT}, "
            "a range of counts, a mapping from counts to weights, jaxcp.Rate(...) or "
            "jaxcp.Epidemic()."
        )
    given = asked if isinstance(asked, Mapping) else dict.fromkeys(asked, 1.0)
    counts = sorted(given)
    wanted = "weights of at least 0, not all 0"
    _checks.numbers("changes", list(given.values()), lambda a: (a >= 0) & a.any(), wanted)
    return Counts(tuple(int(r) for r in counts), tuple(given[r] * 1.0 for r in counts))


class SegmentationPrior(Frozen):
    """A prior on segmentations, before it is conditioned on their being valid.

    A segmentation with r changes weighs `exp(counts[r])` times `exp(log_odds[k] + shift)` for
    each of its changes k. Without `layered`, `counts` has one entry that serves every r. An
    unknown rate is a mixture over `shifts`.
    """

    log_odds: Array  # (n,): -inf where no segment may start, also at 0 and in the padding
    counts: Array
    min_size: Array
    shifts: Array
    shift_weights: Array
    layered: bool = static()  # whether the recursions keep the counts apart
    by_count: bool = static()  # whether each count is normalised alone, or all together


def weights(
    prior: Rate | Counts | None, candidates: Array, size: Array, min_size: Array | int
) -> SegmentationPrior:
    """The weights of `prior`, given each row's weight as a candidate (0 if it is none).

    A rate for each row is aligned with `candidates`. Rows from `size` on are padding.
    """
    dtype = candidates.dtype
    position = jnp.arange(len(candidates))
    log_odds = masked_log(jnp.where((position > 0) & (position < size), candidates, 0))
    zero = jnp.zeros(1, dtype)
    least = jnp.asarray(min_size, jnp.int32)
    if isinstance(prior, Counts):
        counts = jnp.zeros(prior.counts[-1] + 1, dtype)
        counts = counts.at[jnp.array(prior.counts)].set(jnp.array(prior.weights, dtype))
        return SegmentationPrior(log_odds, masked_log(counts), least, zero, zero, True, True)
    rate = 1 / jnp.maximum(size, 2).astype(dtype) if prior is None else prior.probability
    if rate is not None:
        rate = jnp.where(jnp.isfinite(log_odds), jnp.asarray(rate, dtype), 0)
        log_odds = log_odds + masked_log(rate) - jnp.log1p(-rate)
        return SegmentationPrior(log_odds, zero, least, zero, zero, False, False)
    inverse = 2 ** jnp.arange(1, math.ceil(math.log2(len(candidates))) + 2, dtype=dtype)
    mass = jnp.where(inverse <= 2 * size, jnp.log(inverse) / 2, -jnp.inf)
    shifts = -jnp.log(inverse - 1)
    return SegmentationPrior(log_odds, zero, least, shifts, mass - logsumexp(mass), False, False)


def conditioned(prior: SegmentationPrior, valid: Any, on_host: bool = False) -> Any:
    """`prior.counts` normalised, given the log weight of the valid segmentations of each count."""
    xp, total_of = (np, log_sum) if on_host else (jnp, logsumexp)
    fits = xp.isfinite(valid) & xp.isfinite(prior.counts)
    counts = prior.counts - (xp.where(fits, valid, 0) if prior.by_count else 0)
    total = total_of(xp.where(fits, counts + valid, -xp.inf))
    return xp.where(fits, counts - xp.where(fits, total, 0), -xp.inf)
