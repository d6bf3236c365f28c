"""fitNoise."""

import numpy as np
import pytest
import support as s
from hypothesis import given, settings
from hypothesis import strategies as st
from openmm import unit
from scipy import signal

import openmm_mws as mws


@settings(max_examples=4)
@given(st.floats(-4, 4), st.floats(-6, 6), st.sampled_from(["ou", "psd2"]), st.booleans())
def test_the_shape_its_time_and_its_size_are_found_from_a_formula(time, size, name, spectral):
    tau, power = 10.0**time, 10.0**size
    t, omega = tau * np.linspace(0, 6, 25), np.geomspace(0.1, 30, 25) / tau
    ell, order = (1 / tau, 1) if name == "ou" else (np.sqrt(2) / tau, 2)
    correlation = ell / 2 * np.exp(-ell * t) * (1 if name == "ou" else (1 + ell * t) / 2)
    data = {"time": t, "correlation": power * correlation}
    fit = mws.fitNoise(
        **({"omega": omega, "spectrum": power / (1 + (omega / ell) ** 2) ** order} if spectral else data), modes=1
    )
    assert type(fit.noise).__name__.lower() == f"{name}noise"
    assert fit.noise.getPersistenceTime()._value == pytest.approx(tau, rel=1e-4)
    assert (fit.power, fit.misfit) == pytest.approx((power, 0), rel=1e-4, abs=1e-6 * min(power, 1) + 1e-7)


def test_two_modes_are_found_in_noisy_data_and_one_says_how_badly_it_fits():
    t = np.linspace(0, 8, 80)
    clean = 3 * np.exp(-0.6 * t) * np.cos(4 * t) + 2 * np.exp(-t / 1.5)
    noisy = clean + np.random.default_rng(s.seed()).normal(0, 0.02, len(t))
    fit = mws.fitNoise(time=t * unit.picosecond, correlation=noisy)
    assert np.abs(fit.fitted - clean).max() < 0.05
    assert fit.misfit == pytest.approx(np.linalg.norm(fit.fitted - noisy) / np.linalg.norm(noisy))
    with pytest.warns(mws.ReliabilityWarning, match="misses the data by"):
        assert mws.fitNoise(time=t, correlation=noisy, kind="ou").misfit > 0.3


SHORT, LONG = np.linspace(0, 10, 200), np.linspace(0, 100, 2001)


def with_scatter(correlation, share):
    return correlation + share * correlation[0] * np.random.default_rng(s.seed()).normal(size=len(correlation))


@pytest.mark.parametrize(
    ("t", "terms", "options"),
    [
        pytest.param(SHORT, [(5, 5), (-0.9, 1)], {}, id="negative tail"),
        pytest.param(SHORT, [(10, 10), (0.1, 0.5)], {}, id="weak tail"),
        pytest.param(np.append(0, np.geomspace(1e-3, 1e3, 80)), [(100, 100), (1, 1), (0.01, 0.01)], {}, id="3 times"),
        pytest.param(SHORT, [(1, 1), (1, 1 + 4j), (0.5, 1 + 8j)], {"kind": "lorentzian", "modes": 3}, id="3 modes"),
        pytest.param(np.linspace(0, 100, 10001), [(1, 0.1 + 10j)], {"modes": 1}, id="many periods in a bin"),
    ],
)
def test_a_sum_of_exponentials_is_fitted_exactly(t, terms, options):
    with s.quiet():
        fit = mws.fitNoise(time=t, correlation=sum(a * np.exp(-rate * t) for a, rate in terms).real, **options)
    assert fit.power == pytest.approx(sum(2 * a / rate for a, rate in terms).real, rel=1e-6)
    assert fit.misfit < 1e-6
    assert fit.powerError < 0.01 * fit.power


@pytest.mark.parametrize("scatter", [s.slow(0), 1e-3])
@pytest.mark.parametrize(
    ("t", "correlation", "power", "within"),
    [
        pytest.param(SHORT, 5 * np.exp(-5 * SHORT) - 0.5 * np.exp(-SHORT), 1, 0.02, id="negative tail"),
        pytest.param(SHORT, np.exp(-(SHORT**2)), np.sqrt(np.pi), 0.05, id="Gaussian"),
        pytest.param(LONG, np.exp(-np.sqrt(LONG)), 4, 0.05, id="stretched", marks=pytest.mark.slow),
        pytest.param(LONG, (1 + LONG) ** -1.5, 4, 0.15, id="power law"),  # A tenth lies beyond the data.
    ],
)
def test_the_error_covers_the_power_of_other_shapes(t, correlation, power, within, scatter):
    with s.quiet():
        fit = mws.fitNoise(time=t, correlation=with_scatter(correlation, scatter))
    assert fit.power == pytest.approx(power, rel=within)
    assert abs(fit.power - power) < 3 * fit.powerError
    assert fit.misfit < 0.07


@pytest.mark.parametrize("modes", [2, s.slow(None)])
def test_a_correlation_of_infinite_area_is_warned_of(modes):
    with pytest.warns(mws.ReliabilityWarning, match="do not fix the power"):
        mws.fitNoise(time=LONG, correlation=with_scatter(1 / (1 + LONG), 1e-3), modes=modes)


def series(shape):
    """An OU force of the variance 4.5 and the time 0.5, and so of the power 4.5, at steps of 0.05."""
    keep, kicks = np.exp(-0.1), np.random.default_rng(s.seed()).normal(size=(shape[0], shape[1] + 100))
    return signal.lfilter([np.sqrt(4.5 * (1 - keep**2))], [1, -keep], kicks)[:, 100:]


@pytest.mark.parametrize("way", ["correlation", "welch", s.slow("periodogram")])
def test_a_measured_force_gives_its_power_within_an_honest_error(way):
    force = series((30, 8000))
    if way == "correlation":
        each = np.array([np.mean(force[:, k:] * force[:, : 8000 - k], axis=1) for k in range(60)])
        data = {"time": 0.05 * np.arange(60), "correlation": each.mean(1), "errors": each.std(1) / np.sqrt(29)}
    else:
        options = {"nperseg": 400} if way == "welch" else {"nperseg": force.size, "window": "boxcar"}
        f, p = signal.welch(force.ravel(), 1 / 0.05, detrend=False, **options)
        data = {"omega": 2 * np.pi * f[1 : len(f) // 4], "spectrum": p[1 : len(f) // 4] / 2}
    with s.quiet():
        fit = mws.fitNoise(**data)
    s.assert_agrees(mws.Estimate(fit.power, fit.powerError), 4.5, within=0.055)
    # No fit can beat √(8τ/T), which is 1.8%, by much.
    assert fit.powerError > 0.0125 * fit.power


def test_data_that_do_not_fix_the_power_are_warned_of():
    t, omega = np.linspace(0, 0.2, 20), np.linspace(5, 50, 30)
    with pytest.warns(mws.ReliabilityWarning, match="later times"):
        mws.fitNoise(time=t, correlation=np.exp(-t))
    with pytest.warns(mws.ReliabilityWarning, match="lower frequencies"):
        mws.fitNoise(omega=omega, spectrum=1 / (1 + omega**2))
    with pytest.warns(mws.ReliabilityWarning, match="do not fix the power, which is"):
        mws.fitNoise(time=25 * t, correlation=np.exp(-25 * t), errors=0.5, kind="ou")


@pytest.mark.parametrize(("tail", "kind"), [(0, "ou"), (1, None)])
def test_a_fit_drives_particles_with_the_measured_variance(tail, kind):
    t = np.linspace(0, 4, 40)
    fit = mws.fitNoise(time=t, correlation=(7 + tail) * np.exp(-t / 0.4) - tail * np.exp(-t), kind=kind)
    drive = mws.ActiveNoise(fit.noise, temperature=fit.temperature(s.XI))
    sim = s.simulation(s.particles(5000), s.integrator(activity=drive))
    sim.step(1)
    s.assert_agrees(s.mean_of(sim.integrator.getActiveForces()._value.ravel() ** 2), 7, within=0.015)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": [0, 1, 2]}, "either time and correlation"),
        ({"time": [0, 1, 2], "correlation": [1, 2]}, "of one length"),
        ({"time": [0, 1, 1], "correlation": [3, 2, 1]}, "at least 3 different"),
        ({"time": [0, 1, 2], "correlation": [-3, 2, 1]}, "positive at the shortest"),
        ({"time": [0, 1, 2], "correlation": [3, 2, 1], "errors": [1, 1]}, "one for each point"),
        ({"omega": [0, 1, 2], "spectrum": [3, 0, 1]}, "spectrum must be positive"),
        ({"omega": [0, 1, 2], "spectrum": [3, 2, 1], "kind": "uo"}, "nearest is"),
        ({"omega": [0, 1, 2], "spectrum": [3, 2, 1], "kind": "lorentzian"}, "need more than 6 points"),
    ],
)
def test_bad_data_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mws.fitNoise(**arguments)


def test_segments_that_are_too_short_for_the_force_widen_the_error_and_warn():
    """The force has unit variance and the time 30, so its power is 60."""
    kept = np.exp(-1 / 30)
    force = signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], np.random.default_rng(s.seed()).normal(size=10**6))
    cycles, density = signal.welch(force, nperseg=256, detrend=False)
    with pytest.warns(mws.ReliabilityWarning, match="do not fix the power"):
        fit = mws.fitNoise(omega=2 * np.pi * cycles[1:32], spectrum=density[1:32] / 2)
    assert abs(fit.power - 60) < 2.5 * fit.powerError


def test_a_force_that_is_sampled_too_coarsely_warns():
    """It is sampled once in two of its times, which makes its power of 1 look like 1.31."""
    kept = np.exp(-2)
    force = signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], np.random.default_rng(s.seed()).normal(size=10**5))
    cycles, density = signal.welch(force, nperseg=256, detrend=False)
    with pytest.warns(mws.ReliabilityWarning, match="do not fix the power"):
        fit = mws.fitNoise(omega=2 * np.pi * cycles[1:32], spectrum=density[1:32] / 2)
    assert abs(fit.power - 1) < 2 * fit.powerError
