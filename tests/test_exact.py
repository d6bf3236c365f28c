"""The exact harmonic results, which other tests rely on, against the paper's closed forms and plain quadrature."""

import numpy as np
import pytest
from scipy import integrate
from support import GAMMA, KT, MASS, NOISES, TAU, TEMPERATURE, XI, K

import openmm_mws as mws

T = np.linspace(0.1, 3, 12)


def well(noise, k=K):
    return mws.HarmonicWell(TEMPERATURE, GAMMA, noise, stiffness=k, mass=MASS)


def test_psd1_closed_forms():
    ell, power = 0.4 / TAU, 1.25 * 2 * XI * KT
    u = K / (XI * ell)
    exact = well(NOISES["psd1"])
    assert exact.variance == pytest.approx(power * (u + 1) / (2 * K * XI * ((u + 1) ** 2 + 0.25)))
    limit = power / (2 * K**2 * XI) * ((2 * u + 1) * (u + 1) ** 2 + 0.25) / ((u + 1) ** 2 + 0.25) ** 2
    assert exact.stiffnessResponse(T).limit == pytest.approx(limit)


def test_psd2_closed_forms():
    ell, power = np.sqrt(2) / TAU, 2 * XI * KT
    u = K / (XI * ell)
    exact = well(NOISES["psd2"])
    assert exact.variance == pytest.approx(power / (4 * K * XI) * (2 + u) / (1 + u) ** 2)
    limit = power / (4 * K**2 * XI) * (u + 2) / (u + 1) ** 2
    limit += power / (4 * K * XI**2 * ell) * ((u + 2) ** 2 - 1) / (u + 1) ** 4
    assert exact.stiffnessResponse(T).limit == pytest.approx(limit)


@pytest.mark.parametrize("name", NOISES)
def test_terms_add_up_to_the_perturbed_dynamics(name):
    exact = well(NOISES[name])
    assert exact.forceResponse(T).response == pytest.approx((1 - np.exp(-K * T / XI)) / K)
    # Under F̂ = x, δx(t) = ∫ exp(-ks/ξ) x(t - s) ds/ξ, so δ⟨x²⟩ needs only the correlation of x.
    s = np.linspace(0, T[-1], 601)
    correlation = exact.variance - exact.msd(s) / 2
    expected = integrate.cumulative_simpson(2 * np.exp(-K * s / XI) * correlation / XI, x=s, initial=0)
    assert exact.stiffnessResponse(s[1::50]).response == pytest.approx(expected[1::50], rel=1e-4)
    slope = (well(NOISES[name], K - 1e-4).variance - well(NOISES[name], K + 1e-4).variance) / 2e-4
    assert exact.stiffnessResponse(T).limit == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("name", NOISES)
def test_variance_is_the_integral_of_the_spectrum(name):
    total = integrate.quad(lambda w: NOISES[name].spectrum(w) / (K**2 + (XI * w) ** 2), 0, np.inf)[0]
    assert well(NOISES[name]).variance == pytest.approx(2 * XI * KT * total / np.pi, rel=1e-6)
