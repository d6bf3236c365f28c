"""Linear noises that have to be rewritten, against what their own matrices give."""

import json
import pickle

import numpy as np
import openmm
import pytest
import spectra
import support as s
from scipy import linalg
from spectra import SMOOTH, TWO_MODES, pair, ratio
from support import KT, XI, K

import openmm_mws as mws
from openmm_mws.noise import describe, linear, rebuild, sources_of
from openmm_mws.noise.sampled import SampledNoise, SampledSource
from openmm_mws.noise.source import Source, shares

RATES = np.geomspace(1, 1000, 20)
#: The matrices, and the order and the block size that they are given.
CASES = {
    "two modes": (TWO_MODES, 1, 3),
    "smooth": (SMOOTH, 2, 3),
    "no zeros": ((np.diag([1.0, 2, 3]), np.ones((3, 1)), np.array([1.0, -2, 1])), 3, 1),
    "twin modes": ((np.eye(2), np.ones((2, 1)), np.ones(2)), 1, 3),
    "dependent columns": ((TWO_MODES[0], np.array([[1.0, 2, 0], [3, 6, 0]]), TWO_MODES[2]), 1, 3),
    "independent columns": ((np.diag([1.0, 2, 3]), np.array([[1.0, 0], [1, 1], [0, 1]]), np.ones(3)), 1, 4),
    "hidden ringing": (ratio([1e-3 + 2j, 1e-3 - 2j], [1, 1e-3 + 2j, 1e-3 - 2j]), 1, 4),
    "all-pass": (ratio([-1, -2], [1, 2, 3]), 1, 4),
    "repeated": (ratio([2, 2, 2], [1] * 7), 4, 3),
    "order 6": (ratio([3], [1] * 7), 6, 8),
    "twenty modes": ((np.diag(RATES), np.ones((20, 1)), np.sqrt(RATES)), 1, 21),
    "weak lines": (
        (linalg.block_diag(1, pair(0.1, 1), pair(0.1, 2)), np.ones((5, 1)), np.array([50.0, 1, 1, 1, 1])),
        1,
        6,
    ),
}


def source_of(matrices):
    return sources_of(mws.LinearNoise(*matrices))[0]


def around_the_poles(matrices):
    rates = np.abs(np.linalg.eigvals(matrices[0]))
    return np.geomspace(rates.min() / 10, rates.max() * 10, 50)


def assert_same_form(first, second):
    assert first.polynomial.shape == second.polynomial.shape
    dt = 0.1 / first.rates.max()
    # The kick would show a normal whose sign had flipped.
    numbers = [
        [*each.polynomial, each.output, np.sign(np.diag(SampledSource(each, dt).kick))] for each in (first, second)
    ]
    for one, other in zip(*numbers, strict=True):
        assert np.abs(one - other).max() < 1e-5 * np.abs(one).max()


def variance_over_least(matrices, omega):
    """No shift of the normals that equals a force of frequency ω can have a square below 1/S(ω)."""
    source = source_of(matrices)
    shift = (1j * omega[:, None]) ** np.arange(source.order + 1) @ (source.polynomial @ shares((source,))[0])
    return np.sum(np.abs(shift) ** 2, axis=1) * spectra.spectrum(matrices, omega)


@pytest.mark.parametrize("name", CASES)
def test_the_form_has_the_spectrum_and_does_not_depend_on_the_variables(name):
    """A stored integrator finds its form again, with other rounding. Mixing the variables stands in for that."""
    matrices, order, size = CASES[name]
    random = np.random.default_rng(s.seed())
    with s.quiet():
        first, second = (source_of(spectra.disguised(matrices, random)) for _ in range(2))
    omega = around_the_poles(matrices)
    assert (first.order, first.size) == (order, size)
    assert first.spectrum(omega) == pytest.approx(spectra.spectrum(matrices, omega), rel=1e-6, abs=1e-16)
    assert_same_form(first, second)
    assert_same_form(first, source_of(matrices))


@pytest.mark.parametrize(("decades", "count"), [(2, 6), s.slow(1, 60), s.slow(3, 60)])
def test_random_systems_keep_their_spectrum(decades, count):
    random = np.random.default_rng(s.seed())
    for _ in range(count):
        matrices, order = spectra.random_system(random, decades)
        noise, omega = mws.LinearNoise(*matrices), around_the_poles(matrices)
        assert noise.spectrum(omega) == pytest.approx(spectra.spectrum(matrices, omega), rel=1e-6, abs=1e-14)
        assert sources_of(noise)[0].order == order
        # Rounding splits the repeated rates of a form, by up to a few percent at these orders.
        assert sources_of(noise)[0].rates.max() < 1.05 * omega[-1] / 10
        for dt in (0.1 / omega[-1], 1 / omega[0]):
            (sampled,) = SampledNoise(noise, dt).sources
            gain = sampled.output @ np.linalg.solve(sampled.drift, sampled.kick)[: len(sampled.output)]
            assert gain @ gain == pytest.approx(1, rel=1e-7)
        assert_same_form(sources_of(noise)[0], source_of([each * (1 + 1e-15) for each in matrices]))


@pytest.mark.parametrize("name", ["two modes", "smooth", "twin modes", "hidden ringing", "all-pass", "no zeros"])
def test_the_weights_have_little_more_than_the_least_variance(name):
    excess = variance_over_least(CASES[name][0], np.append(0, np.geomspace(0.01, 1000, 100)))
    assert excess[0] == pytest.approx(1)
    assert 1 - 1e-9 < excess.min() <= excess.max() < 5


def test_variables_that_are_not_linked_cost_nothing():
    source = source_of((np.diag([3, 1e-4, 1e4]), [1, 0, 1], [1, 1, 0]))
    assert source.rates == pytest.approx([3])


def test_the_papers_forms_are_used_as_given():
    a, b = np.array([[2.0, -1], [3, 4]]), np.diag([1.0, 0.5])
    assert np.array_equal(
        np.abs(source_of((a, b, [1, 1])).polynomial), np.abs([np.linalg.solve(b, a), np.diag([1, 2])])
    )
    assert np.array_equal(np.abs(source_of(([[0, -1], [6, 5]], [0, 1], [1, 0])).polynomial.ravel()), [6, 5, 1])


@pytest.mark.parametrize("disguise", [False, True])
@pytest.mark.parametrize("times", [1, 2])
def test_a_zero_is_refused_with_its_frequency(times, disguise):
    a, b, c = ratio([2.5j, -2.5j] * times, np.arange(1, 2 * times + 2))
    matrices = spectra.disguised((a, b * [1, 3], c), np.random.default_rng(s.seed())) if disguise else (a, b, c)
    with pytest.raises(ValueError, match=r"zero at the angular frequency 2\.(5|49)"):
        mws.LinearNoise(*matrices)


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        (ratio([0], [1, 2]), "no power at zero frequency"),
        (ratio([0, 0], [1, 2, 3]), "no power at zero frequency"),
        ((np.eye(2), [1, 0], [0, 1]), "no power at zero frequency"),
        ((np.eye(2), [1, 1], [1, -1]), "no power at zero frequency"),
        (ratio([3], [1] * 12), r"Rewritten .* \(11 × 13\), the noise has 143 variables .* limit is 128"),
        (ratio([1e8], [1, 2]), "Rounding spoils .* meant to be zero"),
    ],
)
def test_other_refusals(matrices, message):
    with s.quiet(), pytest.raises(ValueError, match=message):
        mws.LinearNoise(*matrices)


def test_a_wrong_form_is_an_error(monkeypatch):
    def wrong(roots, real=linear.realise):
        source = real(roots)
        return Source(source.polynomial * [[[1]], [[1.0001]]], source.output)

    monkeypatch.setattr(linear, "realise", wrong)
    with pytest.raises(ValueError, match=r"spectrum would be off by 0\.0002"):
        mws.LinearNoise(np.diag([1.25, 4.5]), [1, 1], [1, 1])


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        (ratio([0.1 + 4j, 0.1 - 4j], [3, 4, 5]), r"dips to 0\.0056 .* frequency 4\.00"),
        (ratio([1e-3], [1, 2]), "dips to .* frequency 0/ps"),
        (ratio([1e3], [1, 2]), "sinks far below"),
        ((np.diag([1, 2]), [[1, 1], [1, 1 + 1e-12]], [1, 1]), "rank 2 only by"),
    ],
)
def test_noisy_weights_are_warned_of_once(matrices, message):
    with pytest.warns(mws.ReliabilityWarning, match=message) as caught:
        noise = mws.LinearNoise(*matrices)
    assert [each.filename for each in caught] == [__file__]
    linear._rewritten.cache_clear()
    with s.quiet():
        mixed = mws.MixedNoise([(1, noise), (1, mws.WhiteNoise())])
        assert rebuild(json.loads(json.dumps(describe(mixed)))) == mixed
        assert pickle.loads(pickle.dumps(s.integrator(noise))).getNoise() == noise


def test_a_shallow_dip_is_not_warned_of():
    with s.quiet():
        mws.LinearNoise(*ratio([0.3 + 4j, 0.3 - 4j], [3, 4, 5]))


@pytest.mark.parametrize("route", ["pickle", "xml"])
def test_a_stored_integrator_carries_on_with_the_same_weights(route):
    stepper = s.integrator(mws.LinearNoise(*SMOOTH), activity=mws.ActiveNoise(mws.LinearNoise(*TWO_MODES), speed=2))
    xml, pickled = openmm.XmlSerializer.serialize(stepper), pickle.dumps(stepper)
    sim = s.simulation(s.wells(2), stepper)
    sim.step(10)
    checkpoint = sim.context.createCheckpoint()
    sim.step(10)
    expected = s.positions(sim), stepper.getWeights(sim.context, "x")

    linear._rewritten.cache_clear()
    copied = pickle.loads(pickled) if route == "pickle" else mws.restore(openmm.XmlSerializer.deserialize(xml))
    sim = s.simulation(s.wells(2), copied)
    sim.context.loadCheckpoint(checkpoint)
    sim.step(10)
    assert np.array_equal(s.positions(sim), expected[0])
    for key, weight in copied.getWeights(sim.context, "x").items():
        assert np.array_equal(weight, expected[1][key])


def assert_trap_is_exact(stepper, msd, platform="compiled", count=300, steps=8000):
    """χ in a trap is the same for every noise, so it tests the weights. The MSD tests the noise."""
    sim = s.simulation(s.wells(count), stepper, platform)
    result = s.measure(sim, steps, mws.MobilityReporter(None, 20, 1), settle=1000)
    # The step-size error is of first order, and k dt/ξ is 0.01.
    s.assert_agrees(result.chi, -np.expm1(-K * result.time / XI) / K, within=0.03, bias=0.01)
    s.assert_agrees(result.msd, 3 * msd(result.time), within=0.03, bias=0.01)


def msd_of(matrices, kt=KT):
    return lambda t: spectra.trap_msd(matrices, t, XI, kt, K)


@pytest.mark.parametrize(
    ("name", "platform"), [s.slow("two modes", "CPU"), s.slow("smooth", "compiled"), s.slow("smooth", "OpenCL")]
)
def test_chi_and_msd_in_a_trap(name, platform):
    matrices = CASES[name][0]
    assert_trap_is_exact(s.integrator(mws.LinearNoise(*matrices), 0.005), msd_of(matrices), platform, 150)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2, 3])
def test_chi_and_msd_of_random_systems(order):
    """The first system of that order whose weights are quiet enough for a short run. Its rates are from 3 to 10."""
    random = np.random.default_rng(s.seed())
    while True:
        (a, b, c), found = spectra.random_system(random, 0.5)
        matrices = 3 * a, b, c
        if found == order < len(a) and variance_over_least(matrices, np.geomspace(0.1, 100, 100)).max() < 30:
            break
    assert_trap_is_exact(s.integrator(mws.LinearNoise(*matrices), 0.005), msd_of(matrices))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The system is driven")
@pytest.mark.parametrize("role", ["drive", "part"])
def test_as_a_drive_and_as_a_part_of_a_mixture(role):
    rough, smooth = mws.LinearNoise(*TWO_MODES), mws.LinearNoise(*SMOOTH)
    if role == "drive":
        drive = mws.ActiveNoise(smooth, temperature=0.75 * s.TEMPERATURE)
        stepper = s.integrator(rough, 0.005, temperature=0.25 * s.TEMPERATURE, activity=drive)
    else:
        stepper = s.integrator(mws.MixedNoise([(1, rough), (3, smooth)]), 0.005)
    assert_trap_is_exact(stepper, lambda t: msd_of(TWO_MODES, KT / 4)(t) + msd_of(SMOOTH, 3 * KT / 4)(t))
