"""Compiled forces against OpenMM's Reference platform, on seeded random expressions and boxes."""

import numpy as np
import openmm
import pytest
import support as s
from hypothesis import given
from hypothesis import strategies as st

from openmm_mws.compiled.kernels import caching
from openmm_mws.compiled.neighbours import Neighbours, Order
from openmm_mws.compiled.team import Team
from openmm_mws.compiled.terms import compile_force
from openmm_mws.observables.pairs import count_every_pair

#: Every function and operator, in a form that is real and finite for any arguments.
FORMS = [
    *(
        f"{name}({{}})"
        for name in ("sin", "cos", "tanh", "erf", "erfc", "atan", "abs", "square", "step", "delta", "floor", "ceil")
    ),
    *(f"{name}(0.9*sin({{}}))" for name in ("asin", "acos", "tan", "sinh", "cosh", "sec", "exp", "cube")),
    *(f"{name}(1.5 + sin({{}}))" for name in ("sqrt", "log", "recip", "csc", "cot")),
    *(
        "({} + {})",
        "({} - {})",
        "{}*{}",
        "(-{})",
        "{}/(2 + cos({}))",
        "min({}, {})",
        "max({}, {})",
        "atan2({}, 3 + sin({}))",
    ),
    *(
        "(2 + sin({}))^-3",
        "max(0, sin({}))^2.5",
        "(2 + cos({}))^sin({})",
        "1.7^cos({})",
        "select(step({} - 1), {}, {})",
    ),
]


def expression(random, names, depth=3):
    if depth == 0:
        return str(random.choice([*names, names[0], f"{random.uniform(0.2, 2):.3f}"]))
    form = str(random.choice(FORMS))
    return form.format(*(expression(random, names, depth - 1) for _ in range(form.count("{}"))))


def random_box(random, shortest):
    """Rectangular or tilted, with sides from barely twice the cutoff to many times."""
    a, b, c = shortest * random.choice([1.01, 1.3, 2, 3.5], 3)
    tilt = random.uniform(-0.5, 0.5, 3) * random.integers(2)
    return np.array([[a, 0, 0], [tilt[0] * a, b, 0], [tilt[1] * a, tilt[2] * b, c]])


def nonbonded(random, count, text=None):
    text = text or f"{expression(random, ['r', 'g', 'q', 'w'])} + q*cos(r)"
    force = openmm.CustomNonbondedForce(f"{text}; q = a1*a2; w = a1 + a2 + b1*b2")
    for name in "ab":
        force.addPerParticleParameter(name)
    for _ in range(count):
        force.addParticle([random.uniform(0.5, 1.5), 0.7])
    for i in range(0, count - 3, 3):
        force.addExclusion(i + 2, i)
    force.setNonbondedMethod(int(random.choice([0, 1, 2, 2, 2])))
    force.setCutoffDistance(1.2)
    force.setUseSwitchingFunction(bool(random.integers(2)) and force.getNonbondedMethod() > 0)
    force.setSwitchingDistance(0.8)
    return force


def bonded(kind, size, variable):
    def make(random, count):
        if variable is None:
            force = getattr(openmm, f"Harmonic{kind}Force")()
        else:
            force = getattr(openmm, f"Custom{kind}Force")(f"{expression(random, [variable, 'g', 'a'])} + b*{variable}")
            for name in "ab":
                getattr(force, f"addPer{kind}Parameter")(name)
        for _ in range(300):
            values = random.uniform(0.5, 2, 2).tolist()
            getattr(force, f"add{kind}")(
                *random.choice(count, size, False).tolist(), *([values] if variable else values)
            )
        force.setUsesPeriodicBoundaryConditions(bool(random.integers(2)))
        return force

    return make


def external(random, count):
    force = openmm.CustomExternalForce(
        f"{expression(random, ['x', 'y', 'z', 'g', 'a'])} + periodicdistance(x, y, z, a, 0, 1)"
    )
    force.addPerParticleParameter("a")
    for i in random.choice(count, count):
        force.addParticle(int(i), [random.uniform()])
    return force


KINDS = {
    "nonbonded": nonbonded,
    "harmonic bonds": bonded("Bond", 2, None),
    "custom bonds": bonded("Bond", 2, "r"),
    "harmonic angles": bonded("Angle", 3, None),
    "custom angles": bonded("Angle", 3, "theta"),
    "external": external,
}


def assert_equals_openmm(force, box, configurations):
    count = len(configurations[0])
    system = s.particles(count)
    system.setDefaultPeriodicBoxVectors(*box)
    if hasattr(force, "addGlobalParameter") and not force.getNumGlobalParameters():
        force.addGlobalParameter("g", 0.6)
    terms = compile_force(force, ["g"], count, Team(1).board)
    for term in terms:
        term.set_box(box)
    if isinstance(force, openmm.CustomNonbondedForce) and not force.getNumInteractionGroups():
        # Reference's neighbour list can miss pairs in a tilted box. With a group it goes through them all.
        force.addInteractionGroup(range(count), range(count))
    system.addForce(force)
    count_every_pair(system, box)
    context = s.simulation(system, openmm.VerletIntegrator(1)).context
    order = Order(np.random.default_rng(0).permutation(count))
    for x in configurations:
        context.setPositions(x)
        state, found = context.getState(forces=True, energy=True), np.zeros((count, 4))
        points = np.pad(x[order.particles], ((0, 0), (0, 1)))
        _, energy = (sum(term.add(points, into, order, np.array([0.6])) for term in terms) for into in (found, None))
        expected = state.getForces(asNumpy=True)._value
        np.testing.assert_allclose(found[order.slots, :3], expected, rtol=1e-8, atol=1e-11 * np.abs(expected).max())
        if all(term.whole_energy for term in terms):
            assert energy == pytest.approx(state.getPotentialEnergy()._value, rel=1e-9, abs=1e-6)
    assert np.abs(expected).max() > 0.01


def wandering(random, count, box):
    """Far from the first box, and moving by steps that a neighbour list sometimes outlasts and sometimes not."""
    start = (random.random((count, 3)) + random.integers(-1, 2, 3)) @ box
    return start + np.cumsum(random.normal(0, 0.02, (8, count, 3)), axis=0)


@pytest.mark.parametrize("trial", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 5))])
@pytest.mark.parametrize("kind", KINDS)
def test_random_expressions_in_random_boxes(kind, trial):
    random = np.random.default_rng(s.seed())
    box = random_box(random, 2.4)
    assert_equals_openmm(KINDS[kind](random, 120), box, wandering(random, 120, box))


def test_every_function_has_leptons_derivative():
    random = np.random.default_rng(s.seed())
    text = " + ".join(form.format(*(f"({random.uniform(0.5, 2):.2f}*{v})" for v in "xyz")) for form in FORMS)
    assert_equals_openmm(s.external(50, text), 5 * np.eye(3), [random.normal(0, 2, (50, 3))])


def test_pairs_in_many_boxes():
    random = np.random.default_rng(s.seed())
    for count in random.integers(4, 400, 25).tolist():
        box = random_box(random, 2.4)
        force = nonbonded(random, count, "q*exp(-(r - 1)/0.001*g^20) + w*r")
        force.setUseSwitchingFunction(False)
        assert_equals_openmm(force, box, wandering(random, count, box) * (0.3 if count < 50 else 1))


def test_points_at_which_openmm_gives_no_force_and_no_nan():
    bonds, angles = openmm.HarmonicBondForce(), openmm.HarmonicAngleForce()
    for first in (0, 3):
        bonds.addBond(first, first + 1, 1, 2)
        angles.addAngle(first + 1, first + 2, first + 3, 2, 3)
    x = np.array([[0, 0, 0], [0, 0, 0], [1, 0, 0], [2, 0, 0], [2, 3, 0], [1, 1, 1], [0, 3, 2.0]])
    for force in (bonds, angles, s.external(7, "periodicdistance(x, y, z, 0, 0, 0)^2")):
        assert_equals_openmm(force, 9 * np.eye(3), [x])


@given(st.integers(0, 10**6), st.integers(2, 300), st.booleans(), st.booleans(), st.integers(1, 20))
def test_the_list_holds_every_pair_within_the_cutoff_once(seed, count, periodic, flat, parts):
    random = np.random.default_rng(seed)
    box = random_box(random, 2) * (1 if flat else random.choice([1, 3]))
    neighbours = Neighbours(Team(parts).board, 1, box if periodic else None, np.empty((0, 2), int), count)
    order = Order(np.arange(count))
    for x in wandering(random, count, box) * [1, 1, not flat]:
        listed = np.sort(neighbours.pairs(np.pad(x, ((0, 0), (0, 1))), order), axis=1).tolist()
        apart = x[:, None] - x
        for axis in (2, 1, 0) if periodic else ():
            apart -= np.rint(apart[..., axis, None] / box[axis, axis]) * box[axis]
        near = np.argwhere(np.triu(np.linalg.norm(apart, axis=-1) < 1, 1)).tolist()
        assert len(set(map(tuple, listed))) == len(listed)
        assert set(map(tuple, near)) <= set(map(tuple, listed))


def test_a_users_text_never_reaches_python(monkeypatch):
    """Lepton takes almost anything as a name."""
    sources, load = [], caching.load
    monkeypatch.setattr(caching, "load", lambda source: sources.append(source) or load(source))
    name = "__import__['os'].lambda"
    force = openmm.CustomBondForce(f"{name}*r^7*E*I; E = 2; I = r")
    force.addPerBondParameter(name)
    for i in (1, 2):
        force.addBond(0, i, [i])
    assert_equals_openmm(force, 9 * np.eye(3), [np.eye(3)])
    assert len(sources) == 2
    assert "__import__" not in "".join(sources)


@pytest.mark.parametrize("tilt", [0, 2.5])
@pytest.mark.parametrize("height", [0, 3, 12])
def test_a_layer_that_is_flat_but_for_rounding_keeps_its_pairs_on_a_face_of_the_box(height, tilt):
    random, box = np.random.default_rng(s.seed()), np.array([[12.0, 0, 0], [0, 12, 0], [tilt, -tilt, 12]])
    points = np.column_stack([12 * random.random((200, 2)), height + 1e-12 * random.normal(size=200), np.zeros(200)])
    pairs = Neighbours(Team(1).board, 1.2, box, np.zeros((0, 2), int), 200).pairs(points, Order(np.arange(200)))
    apart = (points[:, None, :2] - points[:, :2] + 6) % 12 - 6
    near = np.argwhere(np.triu(np.linalg.norm(apart, axis=2) < 1.2, 1))
    assert set(map(tuple, near)) <= set(map(tuple, np.sort(pairs)))


@pytest.mark.parametrize(("unit", "far"), [(1e-9, 0), (1, 4e16)])
def test_no_pair_is_lost_in_tiny_units_or_beside_a_particle_that_has_been_thrown_far(unit, far):
    points = unit * np.random.default_rng(s.seed()).uniform(0, 8, (300, 4)) * [1, 1, 1, 0]
    points[0, :3] -= far
    found = Neighbours(Team(1).board, 1.2 * unit, None, np.zeros((0, 2), int), 300).pairs(points, Order(np.arange(300)))
    near = np.argwhere(np.triu(np.linalg.norm(points[:, None] - points, axis=2) < 1.2 * unit, 1))
    assert set(map(tuple, near)) <= set(map(tuple, np.sort(found)))
