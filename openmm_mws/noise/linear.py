"""A noise given by the paper's matrices."""

import functools
import json
import warnings

import numpy as np
from openmm import unit
from scipy import linalg

from .._arguments import finite_array
from .._limits import NOISE_VARIABLES
from .._types import Array, Json, Value
from ..errors import ReliabilityWarning
from .base import Noise
from .realisation import excess_of, realise
from .roots import Roots, roots_of, trimmed
from .sampled import SampledSource, resonant_step
from .source import Source

#: A dip to these shares of the power around it gets a warning, and counts as a zero.
_DEEP, _ZERO = 1e-2, 1e-10
#: The largest relative error in the spectrum of a noise that has been rewritten.
_TOLERANCE = 1e-6


class LinearNoise(Noise):
    """One degree of freedom's ``dy = -A y dt + B dw``, ``f = C y``, with times in ps.

    A is (q, q) with eigenvalues of positive real part, B is (q, p), and C is (q,) or (1, q). Any such matrices will do
    if their spectrum has no zero at a real frequency.

    They are used as given if BBᵀ is non-singular, or if they have the paper's Brunovsky form, with blocks of any size.
    In that form each block row of A but the last may carry a factor of its own, as ℓ does in the paper's PSD2. Other
    matrices are replaced by a Brunovsky form with the same spectrum, which may have more variables. They give a
    `ReliabilityWarning` if the spectrum dips below 1/100 of its surroundings, since the weights are then very noisy.

    >>> noise = LinearNoise(A=[[0, -2], [2, 4]], B=[[0], [2]], C=[1, 0])
    >>> float(noise.spectrum(2).round(12))
    0.25

    Two modes that share one kick:

    >>> noise = LinearNoise(A=[[1, 0], [0, 3]], B=[1, 1], C=[1, 1])
    >>> float(noise.spectrum(1).round(9))
    0.5625
    """

    def __init__(self, A: Value, B: Value, C: Value) -> None:
        if doubt := self._build(A, B, C, _TOLERANCE):
            warnings.warn(doubt, ReliabilityWarning, stacklevel=2)

    @classmethod
    def _from_arguments(cls, arguments: Json, depth: int) -> Noise:
        if cls is not LinearNoise:
            return super()._from_arguments(arguments, depth)
        noise = cls.__new__(cls)
        # Any warning was given when the noise was first made. What just passed then must pass on another machine too.
        noise._build(**arguments, tolerance=100 * _TOLERANCE)
        return noise

    def _build(self, A: Value, B: Value, C: Value, tolerance: float) -> str | None:
        """Set the noise up, and return what the user should be warned of."""
        a = np.atleast_2d(finite_array(A, unit.picosecond**-1, "A"))
        b = np.atleast_1d(finite_array(B, unit.dimensionless, "B"))
        c = np.atleast_2d(finite_array(C, unit.dimensionless, "C"))
        b = b[:, None] if b.ndim == 1 else b
        q = len(a)
        NOISE_VARIABLES.check(max(*a.shape, *b.shape), "The noise")
        if a.shape != (q, q) or b.ndim != 2 or len(b) != q or c.shape != (1, q):
            raise ValueError(
                f"A, B and C must have shapes (q, q), (q, p) and (1, q), not {a.shape}, {b.shape} and {c.shape}. "
                "They describe one degree of freedom; each gets its own independent noise."
            )
        poles = np.linalg.eigvals(a)
        slowest = poles[np.argmin(poles.real)]
        if slowest.real <= 1e-13 * np.abs(poles).max():
            raise ValueError(f"A is unstable: every eigenvalue must have a positive real part, but one is {slowest:g}")
        self._matrices = {"A": a.tolist(), "B": b.tolist(), "C": c.tolist()}
        if source := _as_given(a, b, c[0]):
            _check_power(source.gain, np.abs(source.output) @ np.abs(np.linalg.inv(source.polynomial[0])))
            doubt = _nearly_dependent(b, source.size)
        else:
            source, miss, doubt = _rewritten(json.dumps(self._matrices))
            if not miss <= tolerance:
                raise _spoiled(f"its spectrum would be off by {miss:.1g}")
        super().__init__([source])
        return doubt

    def _arguments(self) -> Json:
        return self._matrices


def _check_power(gain: Array, terms: Array) -> None:
    """Refuse a `gain` that is mere rounding, beside the sum of the sizes of its `terms`."""
    if np.linalg.norm(gain) <= 1e-10 * np.linalg.norm(terms):
        raise ValueError("The noise has no power at zero frequency (C A⁻¹ B = 0), so it has no temperature")


def _as_given(a: Array, b: Array, c: Array) -> Source | None:
    """Recognise the Brunovsky form, or return None. A non-singular BBᵀ is that form with a single block."""
    lengths = np.linalg.norm(b, axis=1)
    if not lengths.any():
        raise ValueError("B is zero, so the noise has no power at zero frequency or at any other")
    size = int(np.linalg.matrix_rank(b[lengths > 0] / lengths[lengths > 0, None]))
    order, remainder = divmod(len(a), size)
    if remainder or b[:-size].any() or c[size:].any():
        return None
    scales = [1.0]  # Block k of y is scales[k] times the k-th derivative of block 0.
    for k in range(order - 1):
        row = a[k * size : (k + 1) * size]
        factor = -row[0, (k + 1) * size]
        if factor == 0 or not np.allclose(row, -factor * np.eye(size, len(a), (k + 1) * size), rtol=1e-12, atol=0):
            return None
        scales.append(scales[-1] / factor)
    blocks = [scale * block for scale, block in zip(scales, np.hsplit(a[-size:], order), strict=True)]
    root = np.linalg.qr(b[-size:].T)[1].T
    return Source(np.linalg.solve(root, np.array([*blocks, scales[-1] * np.eye(size)])), c[:size])


def _nearly_dependent(b: Array, rank: int) -> str | None:
    rows = b[b.any(axis=1)]
    least = np.linalg.svd(rows / np.linalg.norm(rows, axis=1)[:, None], compute_uv=False)[rank - 1]
    if least > 1e-10:
        return None
    return (
        f"B has the rank {rank} only by a relative margin of {least:.1g}, so responses will be very noisy. If that is "
        "rounding, give B with only its independent columns."
    )


@functools.lru_cache(maxsize=32)
def _rewritten(matrices: str) -> tuple[Source, float, str | None]:
    """Return a Brunovsky form with the spectrum of the matrices, which are in JSON, its error, and any warning."""
    given = json.loads(matrices)
    a, b, c = trimmed(np.array(given["A"]), np.array(given["B"]), np.array(given["C"][0]))
    inverse = np.linalg.inv(a)
    _check_power(c @ inverse @ b, np.abs(c) @ np.abs(inverse) @ np.abs(b))
    roots = roots_of(a, b, c)
    depth, where = roots.deepest_dip()
    if depth < _ZERO:
        raise ValueError(
            f"The spectrum is zero at the angular frequency {where:.4g}/ps, to within rounding, so no shift of the "
            "noise equals a force of that frequency and there are no weights. Fill the dip with a further column of B."
        )

    try:
        with warnings.catch_warnings(action="ignore"):  # NumPy's and SciPy's, of the failures that are looked for here.
            source = realise(roots)
            miss = _miss(source, roots, a, b / np.linalg.norm(c @ inverse @ b), c)
    except np.linalg.LinAlgError:
        raise _spoiled("its variables would not be independent") from None
    return source, miss, _doubt(roots, depth, where)


def _miss(source: Source, roots: Roots, a: Array, b: Array, c: Array) -> float:
    """Return the largest relative error of a source that should equal these matrices, whose power at ω = 0 is 1."""
    omega = np.append(0, roots.frequencies())
    wanted = np.array([np.linalg.norm(c @ np.linalg.solve(a + 1j * w * np.eye(len(a)), b)) for w in omega])
    # Far down the tail, the matrices' own spectrum can be lost to rounding, so it counts for less below 1e-6.
    miss = 2 * np.max(np.abs(np.sqrt(source.spectrum(omega)) - wanted) / (wanted + 1e-3))
    # An integrator starts from the stationary covariance, which must be positive and right. That takes a stable form.
    dt = min(0.01 / roots.rates.max(), resonant_step(source) / 3)
    variance = c @ linalg.solve_continuous_lyapunov(a, b @ b.T) @ c
    sampled = SampledSource(source, dt)
    deviation = np.linalg.norm(sampled.output @ np.linalg.cholesky(sampled.covariance)[: source.size])
    if not np.allclose([deviation**2 / dt / variance, source.correlation(np.zeros(())) / variance], 1, rtol=0.02):
        raise np.linalg.LinAlgError
    return float(miss)


def _spoiled(how: str) -> ValueError:
    return ValueError(
        f"Rounding spoils the Brunovsky form of this noise: {how}. Use fewer modes, rates that are less far apart, or "
        "a MixedNoise of its independent parts. If a tiny entry of B or C was meant to be zero, make it so."
    )


def _doubt(roots: Roots, depth: float, where: float) -> str | None:
    if depth < _DEEP:
        return (
            f"The spectrum dips to {depth:.2g} of its surroundings at the angular frequency {where:.4g}/ps, so "
            "responses will be very noisy. Fill the dip with a further column of B, or add white noise in a MixedNoise."
        )
    if len(roots.zeros) and (excess := excess_of(roots)) > 1 / _DEEP:
        return (
            f"The spectrum sinks far below a curve that falls as ω^-{2 * roots.order}, as its tail does. That gives "
            f"the weights {excess:.2g} times the variance, so responses will be very noisy. If a small entry of B or C "
            "was meant to be zero, make it so. Otherwise add white noise in a MixedNoise."
        )
    return None
