"""The spectra against the paper's formulas, and their sampled forms against the spectra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openmm import unit
from scipy import integrate, linalg
from support import BASIC, NOISES, TAU

import openmm_mws as mws
from openmm_mws.noise.sampled import SampledNoise

OMEGA = np.linspace(0, 30, 31)
TAU_C = np.sqrt(2) * TAU
W2 = (OMEGA * TAU_C) ** 2


def test_spectra_are_the_papers():
    assert BASIC["white"].spectrum(OMEGA) == pytest.approx(1)
    assert BASIC["ou"].spectrum(OMEGA) == pytest.approx(1 / (1 + W2 / 2))
    assert BASIC["psd1"].spectrum(OMEGA) == pytest.approx((1 + 2.5 * W2) / (1 + 3 * W2 + 6.25 * W2**2))
    assert BASIC["psd2"].spectrum(OMEGA) == pytest.approx((1 + W2 / 4) ** -2)
    assert NOISES["order3"].spectrum(OMEGA) == pytest.approx((1 + W2 / 6) ** -3)
    assert NOISES["mixed"].spectrum(OMEGA) == pytest.approx(1 / 3 + 2 / 3 / (1 + W2 / 2))


def test_lorentzian_modes():
    modes, t = [(1, 3, 2), (0.7, 6, 9)], np.linspace(-2, 2, 41)
    power = sum(s**2 / (1 + (w / ell) ** 2) for s, ell, w in modes)
    expected = sum(s**2 * ell * np.exp(-ell * abs(t)) * np.cos(w * t) / 2 for s, ell, w in modes) / power
    assert mws.LorentzianNoise(modes).correlation(t) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["ou", "psd1", "psd2", "order3"])
def test_correlation_has_unit_area_and_width_tau_c(name):
    t = np.linspace(0, 80 * TAU, 4001)
    c = NOISES[name].correlation(t)
    assert 2 * integrate.simpson(c, x=t) == pytest.approx(1, rel=1e-6)
    assert 2 * integrate.simpson(c * t**2, x=t) == pytest.approx(TAU_C**2, rel=1e-6)


def test_times_and_units():
    noise = mws.OUNoise(correlationTime=1000 * TAU_C * unit.femtosecond)
    assert noise.getPersistenceTime() / unit.picosecond == pytest.approx(TAU)
    assert noise.getCorrelationTime() / unit.picosecond == pytest.approx(TAU_C)
    assert noise.spectrum(0.002 / unit.femtosecond) == pytest.approx(BASIC["ou"].spectrum(2))


def transfer(a, b, c):
    power = np.array([np.sum(np.abs(c @ np.linalg.solve(a + 1j * w * np.eye(len(a)), b)) ** 2) for w in OMEGA])
    return power / power[0]


@given(st.integers(1, 3), st.integers(1, 3), st.integers(0, 2), st.integers(0, 10**6))
def test_any_brunovsky_form_keeps_its_spectrum(order, size, spare, seed):
    random = np.random.default_rng(seed)
    polynomial = [np.eye(size)]
    for _ in range(order):  # A product of stable factors (s + M) is stable.
        factor = random.normal(size=(size, size))
        factor += (0.3 - np.linalg.eigvals(factor).real.min()) * np.eye(size)
        padded = [*polynomial, 0 * factor]
        polynomial = [factor @ p + (padded[j - 1] if j else 0) for j, p in enumerate(padded)]
    a = -np.eye(order * size, k=size)
    a[-size:] = np.hstack(polynomial[:-1])
    a *= random.uniform(0.5, 5)
    b, c = np.zeros((order * size, size + spare)), np.zeros(order * size)
    b[-size:], c[:size] = random.normal(size=(size, size + spare)), random.normal(size=size)
    assert mws.LinearNoise(a, b, c).spectrum(OMEGA) == pytest.approx(transfer(a, b, c), rel=1e-6)


@pytest.mark.parametrize("name", NOISES)
@given(st.floats(-6, 2))
def test_sampled_noise_is_stable_with_exact_power_at_any_step(name, exponent):
    noise = SampledNoise(NOISES[name], 10.0**exponent)
    power = 0
    for s in noise.sources:
        assert np.abs(np.linalg.eigvals(np.eye(len(s.drift)) + s.drift)).max() < 1
        power += np.sum((s.output @ np.linalg.solve(s.drift, s.kick)[: len(s.output)]) ** 2)
    assert power == pytest.approx(1, rel=1e-7)
    assert noise.channels[0] @ noise.channels[0] == pytest.approx(1)  # The least variance that p00 can have.


@pytest.mark.parametrize("name", ["ou", "psd1", "psd2", "order3", "lorentzian", "blocks"])
def test_sampled_correlation_is_right_to_second_order(name):
    def error(dt):
        sampled = sum(
            s.output
            @ (np.linalg.matrix_power(np.eye(len(s.drift)) + s.drift, round(0.2 / dt)) @ s.covariance)[
                : len(s.output), : len(s.output)
            ]
            @ s.output
            for s in SampledNoise(NOISES[name], dt).sources
        )
        return abs(sampled / dt - NOISES[name].correlation(0.2))

    assert error(0.01) / error(0.005) == pytest.approx(4, rel=0.1)


def test_psd2_is_exponential_stages_and_turns_white():
    (source,) = SampledNoise(BASIC["psd2"], 0.2).sources
    assert 1 + linalg.eigvals(source.drift).real == pytest.approx(np.exp(-0.2 * 2 / TAU_C), rel=1e-6)
    assert SampledNoise(BASIC["psd2"], 100).variance == pytest.approx(1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mws.OUNoise(), "exactly one"),
        (lambda: mws.OUNoise(persistenceTime=1, correlationTime=1), "exactly one"),
        (lambda: mws.OUNoise(persistenceTime=0), "must be positive"),
        (lambda: mws.PSD1Noise(persistenceTime=np.nan), "finite"),
        (lambda: mws.PSD1Noise(persistenceTime=unit.nanometer * 1), "picosecond"),
        (lambda: mws.PSD2Noise(persistenceTime=1, order=1.5), "whole number"),
        (lambda: mws.LorentzianNoise([(1, 2)]), "sigma, ell, omega"),
        (lambda: mws.LorentzianNoise([(1, -2, 0)]), "ell must be positive"),
        (lambda: mws.LinearNoise([[-1]], [[1]], [1]), "unstable"),
        (lambda: mws.LinearNoise([[0, -1], [1, 0]], np.eye(2), [1, 0]), "unstable"),
        (lambda: mws.LinearNoise([[1]], [[1]], [0]), "no power at zero frequency"),
        (lambda: mws.LinearNoise([[1]], [[0]], [1]), "no power at zero frequency"),
        (lambda: mws.LinearNoise(np.eye(2), np.eye(2), np.eye(2)), "one degree of freedom"),
        (lambda: mws.MixedNoise([(0, mws.WhiteNoise())]), "no power"),
        (lambda: mws.MixedNoise([(mws.WhiteNoise(), 1)]), "share, noise"),
    ],
)
def test_bad_noises_are_refused_by_name(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
