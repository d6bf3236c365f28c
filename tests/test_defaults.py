"""Defaults that need no thought."""

import numpy as np
import openmm
import pytest
import support as s

import openmm_mws as mws
from openmm_mws.results.base import from_stored, to_stored

DT = 0.01


def mixed(bath=0.3, tau=0.3, **split):
    return mws.MixedNoise([(bath, mws.WhiteNoise()), (1 - bath, mws.OUNoise(persistenceTime=tau))], **split)


def square(x):
    return np.mean(x * x, axis=1)


def run(noise, value, steps, count=30):
    stepper = s.integrator(noise, DT, perturbations={"soften": mws.FieldPerturbation("x", "y", "z")})
    sim = s.simulation(s.wells(count), s.seeded(stepper, value))
    reporters = mws.MobilityReporter(None, 10, 1), mws.ResponseReporter(None, 10, 1, square, "soften", perParticle=True)
    return sim, reporters, s.measure(sim, steps, *reporters, settle=200)


GRID = [
    (ratio, bath)
    if (ratio, bath) in ((1, 0.01), (10_000, 0.5))
    else (s.long if bath in (0.1, 0.99) else s.slow)(ratio, bath)
    for ratio in (1, 10, 100, 1000, 10_000)
    for bath in (0.01, 0.1, 0.5, 0.99)
]


@pytest.mark.parametrize(("ratio", "bath"), GRID)
def test_the_default_split_is_within_1_3_times_the_error_of_the_better(ratio, bath):
    """The two fixed splits are read from the same trajectory, so that the ratio is not that of two noisy error bars."""
    default = run(mixed(bath, ratio * DT), s.seed(), 5000, 10)[2]
    noises = (mixed(bath, ratio * DT, split=split) for split in ("all", "roughest"))
    fixed = [[from_stored(to_stored(result).narrowed(noise)) for result in default] for noise in noises]

    def errors(results):
        return np.array([results[0].chi.error[-1], results[0].mobility.error, results[1].limit.error])

    assert np.all(errors(default) < 1.3 * np.min([errors(results) for results in fixed], axis=0))
    chi = default[0].chi[-1]
    assert abs(chi.value - (1 - np.exp(-s.K / s.XI)) / s.K) < s.SIGMAS * chi.error + 0.002
    assert sum(term.value for term in default[1].terms.values()) == pytest.approx(default[1].response.value)


@pytest.mark.parametrize("split", ["all", "roughest"])
def test_an_open_split_equals_a_stored_one_and_adopts_it(split, tmp_path):
    other = "all" if split == "roughest" else "roughest"
    assert mixed() == mixed(split=split) != mixed(split=other)
    assert hash(mixed()) == hash(mixed(split=split))
    for saved_with, loaded_with in ((split, None), (None, split)):
        sim, reporters, _ = run(mixed(split=saved_with), 1, 300, 3)
        for kind, reporter in enumerate(reporters):
            reporter.saveCheckpoint(sim, tmp_path / str(kind))
        for kind in (0, 1):
            sim, reporters, _ = run(mixed(split=loaded_with), 2, 130, 3)
            reporters[kind].loadCheckpoint(sim, tmp_path / str(kind))
            sim.reporters[:] = [reporters[kind]]
            assert np.array_equal(s.curve(reporters[kind].result()), s.curve(mws.load(tmp_path / str(kind)))) == bool(
                saved_with
            )
            sim.step(100)
            assert reporters[kind].result().parameters["noise"]["split"] == split

    fixed, open_, opposite = (
        run(mixed(split=each), value, 300, 3)[2] for value, each in enumerate((split, None, other), 1)
    )
    for kind in (0, 1):
        assert mws.merge([open_[kind], fixed[kind]]).parameters["noise"]["split"] == split
        with pytest.raises(ValueError, match="noise"):
            mws.merge([open_[kind], fixed[kind], opposite[kind]])


def test_the_sums_that_an_open_split_keeps_are_those_of_each_fixed_one(tmp_path):
    """Without perturbations all three have one program, and so one trajectory."""

    def sums(split):
        sim = s.simulation(s.wells(3), s.seeded(s.integrator(mixed(split=split)), 1))
        s.measure(sim, 300, mws.MobilityReporter(None, 10, 1)).save(tmp_path / "r")
        return dict(np.load(tmp_path / "r"))

    both = sums(None)
    assert np.array_equal(both["run0_sums"], sums("all")["run0_sums"])
    assert np.array_equal(both["run0_sums_roughest"], sums("roughest")["run0_sums"])


@pytest.mark.parametrize(("molecules", "warned"), [(1, True), (40, False)])
def test_a_molecule_whose_centre_is_held_gets_a_warning(molecules, warned):
    """The remover acts before each kick, so a little motion is left, and it has a clear slope."""
    system, bonds = s.particles(3 * molecules), openmm.HarmonicBondForce()
    for i in range(3 * molecules):
        if i % 3:
            bonds.addBond(i - 1, i, 0, 300)
    system.addForce(bonds)
    system.addForce(openmm.CMMotionRemover())
    sim = s.simulation(
        system, s.integrator(s.BASIC["white"], 0.02, True, friction=15), positions=np.eye(3 * molecules, 3)
    )
    result = s.measure(sim, 6000, mws.MobilityReporter(None, 10, 2), settle=200)
    assert result.mobility.value > 3 * result.mobility.error
    assert ("CMMotionRemover" in result.checks["plateau"].message) == warned
    assert result.checks["plateau"].passed != warned
