"""A Brunovsky form for a rational spectrum S that has no zero at a real frequency. docs/method.md has the argument.

Functions of s = iω are held as columns of their values at some frequencies. Each identity between them is exact, so a
least-squares fit finds its real coefficients, and does so for degrees at which powers of s would lose all digits.

A stored integrator finds its form again from A, B and C, perhaps on another machine. So all that follows depends on
the roots alone and not on their order, and each basis is fixed by being triangular with a positive diagonal.
"""

import numpy as np
from scipy import linalg, special

from .._limits import NOISE_ORDER, NOISE_VARIABLES
from .._types import Array
from .roots import Complex, Roots, log_power, log_product
from .source import Source

#: The envelope's last time, squared, over the least that would do. Nearer 1, the rest of the spectrum has a deep dip.
_MARGIN = 1.5
#: The compact form is taken unless the fit for its coefficients has a condition number above this.
_CONDITION = 1e6


def envelope_of(roots: Roots) -> Array:
    """Return the r rates of a ``U(s) = Π (1 + s/rate)`` for which 1/|U|² lies below S, and close to it.

    The weights filter F̂ by U. All rates but the last are equal, and none is faster than the fastest pole.
    """
    moduli, omega = roots.rates, roots.frequencies()
    power, span = roots.log_power(omega), np.geomspace(moduli.min() / 3, moduli.max() * 3, 64)

    def completed(rate: float) -> Array:
        others = np.full(roots.order - 1, rate)
        square = np.max(np.expm1(-power - log_power(others, omega)) / omega**2)
        return np.append(others, max(_MARGIN * square, moduli.max() ** -2) ** -0.5)

    # The best of some rates would jump from one to the next on rounding, so take a mean that favours it.
    rates = np.geomspace(moduli.min(), moduli.max(), 16)
    costs = np.array([log_power(completed(rate), span).mean() for rate in rates])
    return completed(np.exp(special.softmax(-10 * costs) @ np.log(rates)))


def excess_of(roots: Roots) -> float:
    """Return how much a low stretch of S raises the weights' variance at the frequencies before it.

    S|U|² is that variance over the least that a frequency allows. This is its highest mean over a band from ω = 0 that
    ends before the frequency which holds the envelope down.
    """
    envelope, omega = envelope_of(roots), np.unique(roots.frequencies())
    power = roots.log_power(omega)
    end = 1 + np.argmax(np.expm1(-power - log_power(envelope[:-1], omega)) / omega**2)
    excess = np.exp(power + log_power(envelope, omega))
    return float(np.max((np.cumsum(excess * np.diff(omega, prepend=0)) / omega)[:end]))


def realise(roots: Roots) -> Source:
    """Return a source of order r that has the spectrum, but for rounding."""
    r, count = roots.order, len(roots.poles)
    NOISE_ORDER.check(r, "The noise")
    if r == count:
        return Source(_coefficients(roots.poles)[:, None, None], np.ones(1))
    envelope = envelope_of(roots)
    _check_size(r, 1 + -(-count // r))
    source, condition = _beside(envelope, roots)
    if r > 1 and not condition < _CONDITION:
        # All but one factor of U turn f into a noise of order 1. Multiply the form of that noise by those factors.
        _check_size(r, 1 + count)
        rough = _beside(envelope[-1:], Roots(roots.poles, np.append(roots.zeros, envelope[:-1])))[0]
        factors = _coefficients(envelope[:-1])[:, None, None]
        polynomial = np.zeros((r + 1, rough.size, rough.size))
        polynomial[:-1] += factors * rough.polynomial[0]
        polynomial[1:] += factors * rough.polynomial[1]
        source = Source(polynomial, rough.output)
    return _whitened(source, roots.frequencies())


def _check_size(order: int, size: int) -> None:
    NOISE_VARIABLES.check(order * size, f"Rewritten in the form that the weights need ({order} × {size}), the noise")


def _coefficients(rates: Complex | Array) -> Array:
    """Return those of ``Π (1 + s/rate)``, from the constant up."""
    return np.poly(-1 / rates).real.astype(float)


def _beside(envelope: Array, roots: Roots) -> tuple[Source, float]:
    """Return a source whose first normal reaches f through 1/U, and whose others give the rest of the spectrum.

    That rest vanishes at ω = 0, so the first normal carries the whole of a perturbation. Also return the condition
    number of the fit that gives the source's coefficients.
    """
    r, rate = roots.order, np.exp(np.log(np.abs(roots.poles)).mean())
    filling = np.full(-len(roots.poles) % r, rate)  # Equal poles and zeros make the degree of D a multiple of r.
    poles, zeros = np.append(roots.poles, filling), np.append(roots.zeros, filling)
    size, omega = 1 + len(poles) // r, Roots(np.append(poles, envelope), zeros).frequencies()
    s = 1j * omega / rate

    # Each other normal reaches f through s p(s)/DU, with a polynomial p of lower degree than D. The columns hold those
    # filters over the square root of the rest, so their squares must add up to 1.
    rest = np.sqrt(np.expm1(roots.log_power(omega) + log_power(envelope, omega)))  # In units of 1/|U|.
    below = log_product(poles, omega)
    lowest = s * np.exp(-below) / rest
    parts = _largest(_polynomials(lowest, s**r, size - 2))
    guess = s * np.exp(log_product(np.append(zeros, envelope[:-1]), omega) - below) / rest
    last = _factor(1 - np.sum(np.abs(parts) ** 2, axis=1), _polynomials(lowest, s, len(poles)), guess)
    filters = np.column_stack([1 / rest, parts, last]) * (rest * np.exp(-log_product(envelope, omega)))[:, None]

    # f = output · z means ``filters(s) Σ_j P_j s^j = output``. Take the identity for P_0, and solve for the others.
    output = np.eye(size)[0]
    terms = np.hstack([filters * s[:, None] ** j for j in range(1, r + 1)])
    say = 1 / np.linalg.norm(terms / np.abs(terms).max(axis=0), axis=1, keepdims=True)
    terms, lengths = say * terms, np.linalg.norm(say * terms, axis=0)
    higher, _, _, singular = linalg.lstsq(_stacked(terms / lengths), _stacked(say * (output - filters)))
    polynomial = np.array([np.eye(size), *(higher / lengths[:, None]).reshape(r, size, size)])
    return Source(polynomial / rate ** np.arange(r + 1)[:, None, None], output), singular[0] / singular[-1]


def _whitened(source: Source, omega: Array) -> Source:
    """Mix the components of z so that they are nearly uncorrelated, where the slowest mode would dominate them all."""
    powers = (1j * omega[:, None]) ** np.arange(source.order + 1)
    # (frequencies, normals, components of z). The frequencies are roughly even in their logarithm, so dω ∝ ω.
    z = np.linalg.inv(np.einsum("wj,jab->wba", powers, source.polynomial)) * np.sqrt(omega)[:, None, None]
    upper = linalg.qr(_stacked(z.reshape(-1, source.size)), mode="economic")[1]
    upper *= np.sign(np.diag(upper))[:, None] / abs(upper[0, 0])
    return Source(source.polynomial @ upper.T, upper @ source.output)


def _stacked(values: Complex) -> Array:
    return np.concatenate([values.real, values.imag])


def _polynomials(first: Complex, x: Complex, count: int) -> Complex:
    """Return orthonormal columns that are `first` times real polynomials in x, of degrees 0, 1, ... (Arnoldi)."""
    columns, new = np.zeros((len(x), 0), complex), first
    for _ in range(count):
        for _ in range(2):  # The second pass removes the rounding of the first.
            new = new - columns @ (new.conj() @ columns).real
        columns = np.column_stack([columns, new / np.linalg.norm(new)])
        new = x * columns[:, -1]
    return columns


def _largest(columns: Complex) -> Complex:
    """Mix the columns so that they are as large as can be, in determinant, while their squares add up to at most 1/2.

    The weights divide by them. Each round gives more say to the frequencies at which the sum is highest, which evens
    it out: this is the multiplicative algorithm for a D-optimal design. The number of rounds is fixed, and the mixing
    is triangular with a positive diagonal, so that the result is a smooth function of the columns.
    """
    if not columns.size:
        return columns
    say = total = np.ones(len(columns))
    for _ in range(20):
        say = say * total / (say @ total)
        columns = linalg.solve_triangular(linalg.cholesky(((say * columns.T.conj()) @ columns).real), columns.T, "T").T
        total = np.sum(np.abs(columns) ** 2, axis=1)
    return columns / np.sqrt(2 * total.max())


def _factor(power: Array, columns: Complex, g: Complex) -> Complex:
    """Return the real mix of the columns whose square is `power`, and whose zeros are all stable like those of `g`.

    This is Wilson's spectral factorisation, by Newton's method, which converges from any such `g`.
    """
    g = g / np.abs(g).min()
    for _ in range(60):
        miss = power / np.abs(g) ** 2 - 1
        g = g + columns @ linalg.lstsq(2 * (columns / g[:, None]).real, miss)[0]
        if np.abs(miss).max() < 1e-8:  # The step just taken has squared that.
            break
    return g
