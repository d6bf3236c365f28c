"""NonbondedForce, torsions, compound bonds and a model of them all, compiled, against OpenMM's Reference platform."""

import coarse
import numpy as np
import openmm
import pytest
import support as s
from test_compiled_forces import assert_equals_openmm, random_box, wandering
from test_compiled_tables import typed_pairs

import openmm_mws as mws
from openmm_mws.compiled.neighbours import Order
from openmm_mws.compiled.printing import NotCompilable
from openmm_mws.compiled.team import Team
from openmm_mws.compiled.terms import compile_force
from openmm_mws.dynamics import variables


def spread(random, box):
    """Return configurations of 125 particles in which none is so near another as to hide the other forces."""
    sites = np.transpose(np.unravel_index(random.permutation(125), (5, 5, 5)))
    start = (sites / 5 + random.integers(-1, 2, 3)) @ box
    return start + np.cumsum(random.uniform(-0.03, 0.03, (4, 125, 3)), axis=0)


@pytest.mark.parametrize(
    ("method", "offsets", "switch"),
    [s.slow(0, None, True), s.slow(1, "g", False), s.slow(2, "g", True), (2, None, False)],
)
def test_a_nonbonded_force_with_its_exceptions_and_offsets(method, offsets, switch):
    random = np.random.default_rng(s.seed())
    for periodic_exceptions, correction in ((False, False), (True, False), (True, True)):
        force, box = coarse.charges(random, 125, 0.6, method=method, offsets=offsets), random_box(random, 2.4)
        force.setUseSwitchingFunction(switch)
        force.setReactionFieldDielectric(15)
        force.setExceptionsUsePeriodicBoundaryConditions(periodic_exceptions)
        force.setUseDispersionCorrection(correction)
        assert_equals_openmm(force, box, spread(random, box))


@pytest.mark.slow
def test_charges_exactly_at_the_cutoff_and_an_exception_exactly_half_a_box_long():
    force = openmm.NonbondedForce()
    for _ in range(3):
        force.addParticle(1, 0.5, 1)
    force.addException(0, 2, 1, 0.5, 1)
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setExceptionsUsePeriodicBoundaryConditions(True)
    assert_equals_openmm(force, 8 * np.eye(3), [np.array([[0, 0, 0], [1.0, 0, 0], [0, 4, 0]])])


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda force: force.setNonbondedMethod(force.Ewald), "Ewald"),
        (lambda force: force.setNonbondedMethod(force.PME), "PME"),
        (lambda force: force.setNonbondedMethod(force.LJPME), "PME"),
        (lambda force: force.setIncludeDirectSpace(False), "direct space"),
        (lambda force: force.addParticleParameterOffset(*force.getParticleParameterOffset(0)), "two offsets"),
        (lambda force: force.addExceptionParameterOffset(*force.getExceptionParameterOffset(0)), "two offsets"),
    ],
)
def test_nonbonded_forces_that_are_left_to_openmm(edit, reason):
    edit(force := coarse.charges(np.random.default_rng(0), 5, offsets="g"))
    with pytest.raises(NotCompilable, match=reason):
        compile_force(force, ["g"], 5, Team(1).board)


@s.needs_python_force
def test_a_nonbonded_force_whose_group_is_asked_of_the_context_counts_once():
    """Its other group, for a reciprocal space that it does not have, is not asked."""
    random, system = np.random.default_rng(s.seed()), s.particles(5)
    force = coarse.charges(random, 5, method=0)
    force.setReciprocalSpaceForceGroup(3)
    for each in (force, openmm.PythonForce(lambda _: (0.0, np.zeros((5, 3))))):
        system.addForce(each)
    x = np.arange(5)[:, None] * [0.7, 0.3, 0.1]
    plain, fast = (s.simulation(system, s.integrator(temperature=0), positions=x) for _ in range(2))
    with pytest.warns(RuntimeWarning, match="left to OpenMM"):
        mws.accelerate(fast)
    for sim in (plain, fast):
        sim.step(3)
    assert s.positions(fast) - x == pytest.approx(s.positions(plain) - x, rel=1e-9)


def custom_torsions(random, rows):
    force = openmm.CustomTorsionForce("a*(theta - g)^2 + theta")
    force.addPerTorsionParameter("a")
    for row in rows:
        force.addTorsion(*map(int, row), [random.uniform(0.5, 2)])
    return force


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Periodic", "RB", "Custom"])
def test_torsions_in_any_box_and_in_a_plane(kind):
    """In a plane the angle is 0 or π, where its cosine says least about it."""
    random = np.random.default_rng(s.seed())
    for periodic in (False, True, True):
        rows, box = [random.choice(50, 4, False) for _ in range(200)], random_box(random, 2.4)
        force = custom_torsions(random, rows) if kind == "Custom" else coarse.torsions(random, kind, rows)
        force.setUsesPeriodicBoundaryConditions(periodic)
        x = wandering(random, 50, box)
        heights = [1e-3] if kind == "RB" else [0, 1e-7, 1e-3]  # Its force vanishes in a plane.
        assert_equals_openmm(force, box, [*(x[0] * [1, 1, height] for height in heights), *x])


@pytest.mark.slow
def test_a_torsion_with_three_particles_in_line_is_nan_as_in_openmm():
    random = np.random.default_rng(s.seed())
    force = coarse.torsions(random, "Periodic", [range(4)])
    (term,), system = compile_force(force, [], 4, Team(1).board), s.particles(4)
    system.addForce(force)
    x, found = np.array([[0, 0, 0, 0], [0.1, 0, 0, 0], [0.2, 0, 0, 0], [0.3, 0.2, 0.1, 0]]), np.zeros((4, 4))
    term.add(x, found, Order(np.arange(4)), np.zeros(0))
    state = s.simulation(system, openmm.VerletIntegrator(1), positions=x[:, :3].copy()).context.getState(forces=True)
    np.testing.assert_allclose(found[:, :3], state.getForces(True)._value, rtol=1e-10)
    assert np.isnan(found).any()


def compound(random, count, size, text):
    force = openmm.CustomCompoundBondForce(size, text)
    force.addPerBondParameter("a")
    for _ in range(2 * count):
        force.addBond(random.choice(count, size, False).tolist(), [random.uniform(0.5, 2)])
    return force


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "text"),
    [
        (4, "a*distance(p1, p4)*cos(angle(p3, p1, p2))*sin(dihedral(p1, p2, p3, p4) - g)"),
        (3, "pointdistance(x1, y1, z1, x2/2, a, 0) + pointangle(x1, y2, z3, 0, g, a, x3, y3, z1)^2 + x1*y2"),
        (5, "f(dihedral(p1, p2, p3, p4), pointdihedral(x2, y2, z2, x3, y3, z3, x4, y4, z4, x5, y5, a))"),
    ],
    ids=["of particles", "of points", "a map of two torsions"],
)
def test_compound_bonds(size, text):
    random = np.random.default_rng(s.seed())
    for periodic in (False, True, True):
        force, box = compound(random, 50, size, text), random_box(random, 2.4)
        force.addTabulatedFunction("f", coarse.table(random, "Periodic2D", -np.pi, np.pi, [7, 5]))
        force.setUsesPeriodicBoundaryConditions(periodic)
        assert_equals_openmm(force, box, wandering(random, 50, box))


@pytest.mark.slow
def test_compound_bonds_whose_particles_coincide_or_are_in_line():
    force = openmm.CustomCompoundBondForce(3, "(distance(p1, p2) - 1)^2 + (angle(p2, p3, p1) - 2)^2")
    for row in ([0, 1, 2], [0, 3, 2], [3, 2, 0], [4, 0, 2]):
        force.addBond(row)
    x = np.array([[0, 0, 0], [0, 0, 0], [1, 0, 0], [2.5, 0, 0], [2, 1e-8, 0]])
    assert_equals_openmm(force, 9 * np.eye(3), [x])


def melt(random):
    """Return a System with every part, and its positions. Its parameter g acts on all that can follow one."""
    system, box = s.particles(125), 3.5 * np.eye(3)
    system.setDefaultPeriodicBoxVectors(*box)
    tables = {"d": coarse.table(random, "Discrete2D"), "f": openmm.Continuous1DFunction([9, 3, 1, 0, 0], 0, 1.2)}
    pairs = typed_pairs(random, 125, "d(t1, t2)*f(r)*b1*b2", **tables)
    pairs.addGlobalParameter("g", 0.6)
    pairs.addComputedValue("b", "g + a")
    coarse.add_groups(random, pairs, [(100, 110), (125, 125), (125, 125)])
    charges = coarse.charges(random, 125, 0.6, method=2, offsets="g")
    charges.addGlobalParameter("epsilon", 0.3)
    charges.addParticleParameterOffset("epsilon", charges.getParticleParameterOffset(0)[1], 0.1, 0.01, 0.2)
    bonds = compound(random, 125, 3, "a*g*f(angle(p1, p2, p3))")
    bonds.addGlobalParameter("g", 0.6)
    bonds.addTabulatedFunction("f", openmm.Continuous1DFunction([2, 0, 1, 3], 0, 3.2))
    torsions = coarse.torsions(random, "Periodic", [random.choice(125, 4, False) for _ in range(20)], 0.1)
    for force in (pairs, charges, bonds, torsions):
        system.addForce(force)
    sites = np.transpose(np.unravel_index(range(125), (5, 5, 5)))
    return system, 0.7 * (sites + random.uniform(-0.2, 0.2, sites.shape))


def change_the_melt(sim):
    """Yield after each of the changes that a script can make."""
    pairs, charges, bonds, torsions = sim.system.getForces()
    yield sim.context.setParameter("g", 0.9)
    pairs.getTabulatedFunction(1).setFunctionParameters([7, 5, 1, 0.5, 0, 0], 0, 1.1)
    yield
    pairs.setParticleParameters(3, [1, 2.5])
    yield pairs.updateParametersInContext(sim.context)
    offset = charges.getExceptionParameterOffset(0)[1]
    charges.setExceptionParameters(offset, offset + 2, offset, 0.05, 0.4, 1)
    charges.setParticleParameters(7, 0.2, 0.4, 1)
    yield charges.updateParametersInContext(sim.context)
    yield sim.context.setParameter("epsilon", 2)
    bonds.getTabulatedFunction(0).setFunctionParameters([0, 4, 1, 0], 0, 3.2)
    yield bonds.updateParametersInContext(sim.context)
    torsions.setTorsionParameters(0, *torsions.getTorsionParameters(0)[:4], 5, 1, 2)
    yield torsions.updateParametersInContext(sim.context)


@pytest.mark.slow
def test_a_model_follows_its_parameters_and_updates_as_on_reference():
    value, paths = s.seed(), []
    for compiled in (False, True):
        system, x = melt(np.random.default_rng(value))
        sim = s.simulation(system, s.integrator(dt=1e-4, temperature=0), positions=x)
        with s.quiet():
            if compiled:
                mws.accelerate(sim)
            sim.step(5)
            paths.append([(sim.step(5), s.positions(sim) - x)[1] for _ in change_the_melt(sim)])
    np.testing.assert_allclose(*paths, rtol=0, atol=1e-10)
    assert np.abs(paths[0]).max() > 1e-2


@pytest.mark.slow
def test_perturbations_by_an_offset_and_by_a_hidden_nonbonded_force():
    value, found = s.seed(), []
    for compiled in (False, True):
        random = np.random.default_rng(value)
        system, x = melt(random)
        hidden = mws.ForcePerturbation(system, coarse.charges(random, 125, 0.6, method=2))
        perturbations = {"hidden": hidden, "offset": mws.ParameterPerturbation(system, "epsilon", delta=0.1)}
        sim = s.simulation(system, s.integrator(dt=1e-4, temperature=0, perturbations=perturbations), positions=x)
        assert not (compiled and mws.accelerate(sim).left)
        sim.step(3)
        found.append([s.positions(sim) - x, *(variables.per_dof(sim.integrator, f"mws_p{i}_force") for i in (0, 1))])
    for expected, ours in zip(*found, strict=True):
        np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-7 * np.abs(expected).max())
        assert expected.any()


@pytest.mark.slow
def test_a_resumed_run_of_a_model_is_exact():
    system, x = melt(np.random.default_rng(s.seed()))
    with s.quiet():
        whole, second = (s.simulation(system, s.integrator(dt=2e-4), positions=x) for _ in range(2))
        for sim in (whole, second):
            mws.accelerate(sim)
    whole.step(333)
    second.context.loadCheckpoint(whole.context.createCheckpoint())
    for sim in (whole, second):
        sim.step(1500)
    assert np.array_equal(s.positions(whole), s.positions(second))
