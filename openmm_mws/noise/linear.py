"""A noise given by the paper's matrices."""

import numpy as np
from openmm import unit

from .._arguments import finite_array
from .._limits import NOISE_VARIABLES
from .._types import Array, Json, Value
from .base import Noise
from .source import Source


class LinearNoise(Noise):
    """One degree of freedom's ``dy = -A y dt + B dw``, ``f = C y``, with times in ps.

    A is (q, q) with eigenvalues of positive real part, B is (q, p), and C is (q,) or (1, q). Either BBᵀ is
    non-singular, or the three have the paper's Brunovsky form, with blocks of any size. In that form each block row
    of A but the last may carry a factor of its own, as ℓ does in the paper's PSD2.

    >>> noise = LinearNoise(A=[[0, -2], [2, 4]], B=[[0], [2]], C=[1, 0])
    >>> float(noise.spectrum(2).round(12))
    0.25
    """

    def __init__(self, A: Value, B: Value, C: Value) -> None:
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
        source = _source(a, b, c[0])
        terms = np.abs(source.output) @ np.abs(np.linalg.inv(source.polynomial[0]))
        if np.linalg.norm(source.gain) <= 1e-10 * np.linalg.norm(terms):
            raise ValueError("The noise has no power at zero frequency (C A⁻¹ B = 0), so it has no temperature")
        self._matrices = {"A": a.tolist(), "B": b.tolist(), "C": c.tolist()}
        super().__init__([source])

    def _arguments(self) -> Json:
        return self._matrices


def _source(a: Array, b: Array, c: Array) -> Source:
    """Recognise the Brunovsky form. A non-singular BBᵀ is that form with a single block."""
    lengths = np.linalg.norm(b, axis=1)
    if not lengths.any():
        raise ValueError("B is zero, so the noise has no power at zero frequency or at any other")
    size = int(np.linalg.matrix_rank(b[lengths > 0] / lengths[lengths > 0, None]))
    order, remainder = divmod(len(a), size)

    def refuse(condition: str) -> ValueError:
        return ValueError(
            f"BBᵀ is singular (rank {size} of {len(a)}), so the formulas need the Brunovsky form, but {condition}"
        )

    if remainder:
        raise refuse(f"the {len(a)} variables do not divide into blocks of {size}")
    if b[:-size].any():
        raise refuse(f"B is not zero above its last {size} row(s)")
    if c[size:].any():
        raise refuse(f"C is not zero after its first {size} column(s)")
    scales = [1.0]  # Block k of y is scales[k] times the k-th derivative of block 0.
    for k in range(order - 1):
        row = a[k * size : (k + 1) * size]
        factor = -row[0, (k + 1) * size]
        if factor == 0 or not np.allclose(row, -factor * np.eye(size, len(a), (k + 1) * size), rtol=1e-12, atol=0):
            raise refuse(f"block row {k + 1} of A is not a multiple of -I just right of the diagonal and 0 elsewhere")
        scales.append(scales[-1] / factor)
    blocks = [scale * block for scale, block in zip(scales, np.hsplit(a[-size:], order), strict=True)]
    root = np.linalg.qr(b[-size:].T)[1].T
    return Source(np.linalg.solve(root, np.array([*blocks, scales[-1] * np.eye(size)])), c[:size])
