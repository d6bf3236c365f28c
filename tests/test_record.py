"""The record of a Context is what the Context holds, whatever is done to the System."""

import copy
import functools
import pickle
import warnings

import numpy as np
import openmm
import pytest
import support as s

import openmm_mws as mws
from openmm_mws.contexts.binding import Binding
from openmm_mws.contexts.reading import Potential, agree
from openmm_mws.results.comparing import differences

X = np.random.default_rng(0).normal(0, 0.5, (6, 3))


def custom(kind, member, *arguments, rows):
    force = getattr(openmm, f"Custom{kind}Force")(*arguments)
    getattr(force, f"addPer{member}Parameter")("a")
    for row in rows:
        getattr(force, f"add{member}")(*row, [1.5])
    return force


def listed(kind, member, *rows):
    force = getattr(openmm, kind)()
    for row in rows:
        getattr(force, f"add{member}")(*row)
    return force


def tabulated():
    force = custom("Nonbonded", "Particle", "a1*a2*f(r)", rows=[()] * 6)
    force.addTabulatedFunction("f", openmm.Continuous1DFunction([3, 1, 0], 0, 4))
    return force


def retabulate(force):
    force.getTabulatedFunction(0).setFunctionParameters([1, 5, 0], 0, 4)


def centres():
    force = custom("CentroidBond", "Bond", 2, "a*distance(g1, g2)^2", rows=[([0, 1],)])
    force.addGroup([0, 1])
    force.addGroup([2, 5])
    return force


def pairs():
    return custom("Nonbonded", "Particle", "a1*a2*exp(-r)", rows=[()] * 6)


def bonds():
    return listed("HarmonicBondForce", "Bond", (0, 1, 1, 2), (2, 3, 1, 2))


def charges():
    return listed("NonbondedForce", "Particle", *[(0.1, 0.1, 0.2)] * 6)


#: A force, an edit that updateParametersInContext takes, and one that it does not.
EDITS = {
    "bonds": (bonds, ("setBondParameters", 0, 0, 1, 2, 3), ("setUsesPeriodicBoundaryConditions", True)),
    "angles": (
        lambda: listed("HarmonicAngleForce", "Angle", (0, 1, 2, 1, 2)),
        ("setAngleParameters", 0, 0, 1, 2, 2, 3),
        ("setForceGroup", 4),
    ),
    "torsions": (
        lambda: listed("PeriodicTorsionForce", "Torsion", (0, 1, 2, 3, 1, 0, 1)),
        ("setTorsionParameters", 0, 0, 1, 2, 3, 2, 1, 3),
        ("setName", "other"),
    ),
    "RB torsions": (
        lambda: listed("RBTorsionForce", "Torsion", (0, 1, 2, 3, *range(6))),
        ("setTorsionParameters", 0, 0, 1, 2, 3, *range(1, 7)),
        ("setName", "other"),
    ),
    "charges": (charges, ("setParticleParameters", 1, -0.3, 0.2, 0.5), ("setName", "other")),
    "solvent": (
        lambda: listed("GBSAOBCForce", "Particle", *[(0.5, 0.15, 1)] * 6),
        ("setParticleParameters", 1, -1, 0.2, 0.8),
        ("setSolventDielectric", 3),
    ),
    "pairs": (pairs, ("setParticleParameters", 2, [4]), ("addExclusion", 0, 1)),
    "pair expression": (pairs, ("setParticleParameters", 2, [4]), ("setEnergyFunction", "r")),
    "external": (
        lambda: custom("External", "Particle", "a*x^2", rows=[(1,)]),
        ("setParticleParameters", 0, 1, [4]),
        ("setEnergyFunction", "y"),
    ),
    "compound bonds": (
        lambda: custom("CompoundBond", "Bond", 2, "a*x1*y2", rows=[([0, 3],)]),
        ("setBondParameters", 0, [0, 3], [4]),
        ("setEnergyFunction", "z1"),
    ),
    "centres": (centres, ("setBondParameters", 0, [0, 1], [4]), ("setGroupParameters", 0, [0, 4], [])),
}


def start(force, platform="Reference", **options):
    system = s.particles(6, np.arange(1, 7))
    system.addForce(force)
    return s.simulation(system, s.integrator(**options), platform, X)


def assert_recorded(sim, tolerance=1e-12):
    record = Binding.of(sim.context).record
    assert not record.unseen
    twin = s.simulation(record.system(), openmm.VerletIntegrator(1), positions=s.positions(sim))
    real, recorded = (Potential.of(each.context, -1) for each in (sim, twin))
    assert agree(real.forces, recorded.forces, tolerance)
    assert agree(real.energy, recorded.energy, tolerance)
    return real.energy


@pytest.mark.parametrize(
    ("name", "platform"),
    [(name, platform) for name in EDITS for platform in ("Reference", "CPU")]
    + [pytest.param(name, "OpenCL", marks=s.OPENCL.marks) for name in ("bonds", "pairs", "pair expression")],
)
def test_it_takes_of_an_update_what_openmm_takes(name, platform):
    make, *edits = EDITS[name]
    sim, tolerance = start(force := make(), platform), 1e-12 if platform == "Reference" else 1e-4
    before = assert_recorded(sim, tolerance)
    for setter, *arguments in edits:
        getattr(force, setter)(*arguments)
    assert assert_recorded(sim, tolerance) == pytest.approx(before, rel=1e-6)
    force.updateParametersInContext(sim.context)
    assert assert_recorded(sim, tolerance) != pytest.approx(before, rel=1e-3)


def test_it_takes_a_table_and_an_update_of_a_collective_variable():
    bias = openmm.CustomCVForce("b^2 + t")
    bias.addCollectiveVariable("t", tabulated())
    bias.addCollectiveVariable("b", bonds())
    sim = start(bias)
    energies = {assert_recorded(sim)}
    for index, edit in enumerate((retabulate, lambda force: force.setBondParameters(0, 0, 1, 2, 3))):
        inner = bias.getInnerContext(sim.context)
        edit(variable := inner.getSystem().getForce(index))
        variable.updateParametersInContext(inner)
        energies.add(assert_recorded(sim))
    assert len(energies) == 3


def half_an_update(force):
    force.setBondParameters(0, 0, 1, 2, 9)
    force.setBondParameters(1, 2, 4, 1, 2)


DOUBTS = {
    "failed": (bonds, half_an_update),
    "a table with an expression": (tabulated, lambda force: (retabulate(force), force.setEnergyFunction("r*f(r)"))),
}


@pytest.mark.parametrize("name", DOUBTS)
def test_what_is_in_doubt_is_asked_of_the_context_and_named_once(name):
    make, edit = DOUBTS[name]
    sims = [start(make(), temperature=0) for _ in range(2)]
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        mws.accelerate(sims[1])
        for sim in sims:
            edit(sim.system.getForce(0))
            try:
                sim.system.getForce(0).updateParametersInContext(sim.context)
            except openmm.OpenMMException:
                assert name == "failed"
            for _ in range(3):
                sim.context.setTime(0)
                sim.step(10)
    assert s.positions(sims[1]) == pytest.approx(s.positions(sims[0]), abs=1e-12)
    assert sum("left to OpenMM" in str(each.message) for each in heard) == 1


def test_each_force_that_is_left_to_openmm_is_named_with_its_reason():
    sim, table = start(bonds()), tabulated()
    table.setName("Types")
    table.addTabulatedFunction("step", openmm.Discrete1DFunction([0, 1]))
    for force in (table, centres()):
        sim.system.addForce(force)
    sim.context.reinitialize(preserveState=True)
    with pytest.warns(RuntimeWarning) as heard:
        mws.accelerate(sim)
    assert [str(each.message) for each in heard] == [
        "The CustomNonbondedForce 'Types' (force 1 of the System) is left to OpenMM, which is slower: it has a "
        "tabulated function named 'step'; give that another name.",
        "The CustomCentroidBondForce (force 2 of the System) is left to OpenMM, which is slower: a "
        "CustomCentroidBondForce has no compiled form.",
    ]
    sim.context.reinitialize(preserveState=True)
    with s.quiet():
        sim.step(3)


@pytest.mark.parametrize("platform", ["Reference", "compiled"])
def test_a_result_and_its_energy_are_of_the_context_and_not_of_the_edited_system(platform):
    results = []
    for edited in (False, True):
        system = s.wells(6)
        sim = s.simulation(system, s.seeded(s.integrator(), 4), platform, X)
        if edited:
            system.getForce(0).setEnergyFunction("k*x")
            system.addForce(openmm.MonteCarloBarostat(1, 300))
            system.setParticleMass(0, 7)
        results.append(s.measure(sim, 400, mws.ResponseReporter(None, 10, 0.2, mws.PotentialEnergy(), "x")))
    assert results[0].parameters == results[1].parameters
    assert results[0].mean.value == results[1].mean.value


@pytest.mark.parametrize("size", [1e-20, 1, 1e20])
def test_a_change_of_a_force_is_caught_in_any_units_and_however_far_from_the_particles(size):
    wall = custom("External", "Particle", "a*max(0, x - 1e6)^2", rows=[(1,)])
    sim = start(wall)
    s.measure(sim, 40, mws.MobilityReporter(None, 10, 0.2))
    wall.setParticleParameters(0, 1, [1.5 + size if size >= 1 else size])
    wall.updateParametersInContext(sim.context)
    with pytest.raises(mws.ConditionsChangedError, match="forces changed"):
        sim.step(1)


@s.needs_python_force
@pytest.mark.parametrize("size", [1e-20, 1])
def test_a_python_force_is_compared_in_any_units(size):
    def run(stiffness):
        def spring(state):
            x = state.getPositions(asNumpy=True)._value
            return stiffness[0] * np.sum(x**2) / 2, -stiffness[0] * x

        sim = start(openmm.PythonForce(spring))
        return sim, s.measure(sim, 40, mws.MobilityReporter(None, 10, 0.2)).parameters

    (sim, first), (_, same), (_, other) = run(live := [size]), run([size]), run([1.1 * size])
    assert differences(first, same) == []
    assert differences(first, other) == ["the System (its forces, their parameters, or its constraints)"]
    live[0] *= 1.1
    with pytest.raises(mws.ConditionsChangedError, match="forces changed"):
        sim.step(1)
    for parameters in (first, same):
        parameters["forceSignature"] |= {"rows": [None] * 3, "far": []}
    assert differences(first, other)
    with pytest.warns(mws.ReliabilityWarning, match="not certain"):
        differences(first, same)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_nan_and_infinity_agree_with_nothing(bad):
    assert not any(agree([1, a], [1, b], 0.1) for a, b in ((bad, bad), (bad, 1), (1, bad)))
    assert agree([1e-30, 0], [1.05e-30, 0], 0.1)
    assert not agree([1e-30, 0], [2e-30, 0], 0.1)


@pytest.mark.parametrize("way", [copy.deepcopy, lambda fluid: pickle.loads(pickle.dumps(fluid))])
def test_a_compiled_fluid_stays_compiled(way):
    for compiled in (False, True):
        fluid = way(mws.YukawaFluid(24, seed=1, compiled=compiled))
        sim = s.simulation(fluid.system, s.integrator(), positions=fluid.positions)
        assert (Binding.of(sim.context).executor is not None) == compiled


def test_a_table_that_is_set_to_the_same_values_lets_an_edit_through_and_that_is_noticed():
    sim = start(force := tabulated())
    s.measure(sim, 30, mws.MobilityReporter(None, 10, 0.2))
    force.setEnergyFunction("5*a1*a2*f(r)")
    force.getTabulatedFunction(0).setFunctionParameters([3, 1, 0], 0, 4)
    force.updateParametersInContext(sim.context)
    energy = sim.context.getState(energy=True).getPotentialEnergy()._value
    assert mws.PotentialEnergy(sim)(s.positions(sim)) == pytest.approx(energy)
    with pytest.raises(mws.ConditionsChangedError):
        sim.step(1)


def wall(radius, state):
    x = state.getPositions(asNumpy=True)._value
    beyond = np.maximum(np.abs(x) - radius, 0)
    return np.sum(beyond**2), -2 * beyond * np.sign(x)


def walled(radius, python=False, doubted=False):
    """Return the parameters of a measurement inside a wall that the fixed configurations do not reach."""
    system, restraint = s.particles(6), openmm.RMSDForce(X)
    system.addForce(restraint)
    far = f"max(abs(x) - {radius}, 0)^2"
    system.addForce(openmm.PythonForce(functools.partial(wall, radius)) if python else s.external(6, far))
    sim = s.simulation(system, s.integrator(), positions=X[::-1])
    if doubted:
        restraint.setReferencePositions(2 * X)
        restraint.updateParametersInContext(sim.context)
    return s.measure(sim, 30, mws.MobilityReporter(None, 10, 0.2)).parameters


def test_a_distant_wall_tells_two_systems_apart_beside_a_force_in_doubt_and_in_a_released_file():
    assert not differences(walled(5, doubted=True), walled(5, doubted=True))
    assert differences(walled(5, doubted=True), walled(10, doubted=True))
    del (released := walled(5))["systemDigest"]["forces"]
    assert not differences(released, walled(5))
    assert differences(released, walled(10))


@s.needs_python_force
def test_python_forces_with_distant_walls_are_told_apart_or_pass_only_with_a_warning():
    first, same, other = (walled(radius, python=True) for radius in (5, 5, 10))
    with s.quiet():
        assert not differences(first, same)
    assert differences(first, other)
    del first["forceSignature"]["far"], first["systemDigest"]["forces"]  # As release 0.3 wrote it.
    with pytest.warns(mws.ReliabilityWarning, match="Python functions differ"):
        differences(first, other)


def test_a_system_that_was_saved_after_harmless_edits_is_the_same_and_one_after_a_real_edit_is_not():
    def parameters(system, edit=lambda system: None):
        sim = s.simulation(system, s.integrator(), positions=X)
        sim.context.setParameter("k", 5)
        edit(system)
        result = s.measure(sim, 30, mws.MobilityReporter(None, 10, 0.2))
        return result.parameters, result.provenance[0]

    def harmless(system):
        system.getForce(0).setGlobalParameterDefaultValue(0, 5)
        system.getForce(0).setName("trap")
        system.getForce(2).setFrequency(0)

    system, tether = s.wells(6), bonds()
    tether.setUsesPeriodicBoundaryConditions(True)
    system.addForce(tether), system.addForce(openmm.MonteCarloBarostat(1, 300))
    first, run = parameters(system, harmless)
    assert "editedDigest" in run
    saved, run = parameters(copy.deepcopy(system), lambda system: system.getForce(0).setEnergyFunction("k*x^2"))
    assert not differences(first, saved)
    assert "editedDigest" not in run


def test_a_replaced_virtual_site_is_noticed():
    def site(share):
        return openmm.TwoParticleAverageSite(0, 1, share, 1 - share)

    def new(share, then=None):
        system = s.particles(3, [s.MASS, s.MASS, 0])
        system.setVirtualSite(2, site(share))
        system.addForce(s.external(3, "x^2 + y^2"))
        sim = s.simulation(system, s.integrator(), positions=X[:3])
        if then:
            system.setVirtualSite(2, site(then))
        return sim, s.measure(sim, 30, mws.MobilityReporter(None, 10, 0.2)).parameters

    (sim, first), (_, edited), (_, made_so) = new(0.5), new(0.5, then=0.9), new(0.9)
    assert differences(first, edited)
    assert not differences(made_so, edited)
    sim.system.setVirtualSite(2, site(0.9))
    with pytest.raises(mws.ConditionsChangedError):
        sim.step(10)


def test_an_edit_of_the_constraints_is_no_harmless_one():
    sim = s.simulation(system := s.wells(6), s.integrator(), positions=X)
    system.addConstraint(0, 1, 1)
    assert "editedDigest" not in s.measure(sim, 30, mws.MobilityReporter(None, 10, 0.2)).provenance[0]


@s.needs_python_force
def test_two_systems_differ_whichever_comes_first():
    python, plain = walled(1e6, python=True), walled(1e6)
    assert differences(python, plain)
    assert differences(plain, python)


def test_a_later_update_does_not_erase_the_doubt_about_an_earlier_one():
    system, pairs = s.particles(2), openmm.CustomNonbondedForce("c1*c2*U(r)")
    pairs.addPerParticleParameter("t")
    pairs.addComputedValue("c", "1 + t")
    pairs.addTabulatedFunction("U", openmm.Continuous1DFunction([3, 1, 0.5, 0], 0, 3))
    for i in range(2):
        pairs.addParticle([i])
    system.addForce(pairs)
    sim = s.simulation(system, s.integrator())
    for value in ("3 + t", "1 + t"):
        pairs.setComputedValueParameters(0, "c", value)
        pairs.updateParametersInContext(sim.context)
        assert "only some platforms" in mws.contexts.validity.binding_of(sim.context).record.forces[0].unseen
