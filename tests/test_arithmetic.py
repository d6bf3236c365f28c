"""Compiled expressions and Systems give OpenMM's forces, at their edges and in any units."""

import math
import types

import coarse
import expressions
import numpy as np
import openmm
import pytest
import support as s
from hypothesis import reject
from hypothesis import strategies as st
from scipy import special

import openmm_mws as mws
from openmm_mws.compiled import lepton
from openmm_mws.compiled.derivatives import derivative
from openmm_mws.compiled.kernels import functions
from openmm_mws.compiled.printing import Printer, Term, literal
from openmm_mws.dynamics import variables
from openmm_mws.expressions import parse

#: Where jumps, kinks, poles and the ends of domains lie, and sizes from SI to colloids in nanometres.
EDGES = [0, 1, -1, 2, 3, 0.5, 49, 0.1, 0.3, 1.7, -2.5, 1e-9, 4e-21, 1e6, 700, 1e-160, 1e160]


def hangs(*trees):
    """Lepton never returns from an expression that simplifies to one with NaN in it."""
    return any(tree.map(lambda part, inner: any(inner) or part.value != part.value) for tree in trees)


def run_as_python(tree, point, nudge=1.0):
    """Run the generated code without compiling it, which lets thousands of expressions be tried.

    `nudge` multiplies what its shortcuts give, to find out how far their last bit can move the result.
    """
    printer = Printer(lambda name, _: Term(name, name != "g"), number=lambda v: Term(f"real{literal(v).code}", False))
    result = printer(tree).code
    shortcuts = {n: lambda a, n=n: np.float64(getattr(functions, n)(a)) for n in ("exp", "log", "tanh", "sin", "cos")}

    def from_c(name, other):
        def function(*arguments):
            try:
                return np.float64(getattr(math, name)(*arguments))
            except (ValueError, OverflowError):
                return other(*arguments)

        return function

    names = "sqrt exp log sin cos tan asin acos atan atan2 sinh cosh tanh pow erf erfc".split()  # noqa: SIM905
    library = {name: from_c(name, getattr(np, name, None) or getattr(special, name)) for name in names}
    scope = {name: np.float64(value) for name, value in zip("xyzg", point, strict=True)} | {
        "np": np,
        "real": np.float64,
    }
    scope |= {"math": types.SimpleNamespace(**library), "functions": types.SimpleNamespace(**shortcuts)}
    shared = {line.split(" = ")[0] for line in printer.before if " = 1.0 / " in line}
    with np.errstate(all="ignore"):
        for i, line in enumerate([*printer.before, *printer.inside]):
            name, code = line.split(" = ", 1)
            scope[name] = np.float64(eval(code, scope))
            if "functions." in code or name in shared:
                scope[name] *= nudge ** (1 + i % 3)
    return scope[result]


def assert_expression_agrees(text, points, g):
    energy = lepton.read(parse(text))
    trees = [energy, *(derivative(energy, axis) for axis in "xyz")]
    if hangs(*trees):
        reject()
    system = s.particles(1)
    system.addForce(s.external(1, text, g=g))
    context = s.simulation(system, openmm.VerletIntegrator(1)).context
    for point in points:
        context.setPositions([point])
        state = context.getState(energy=True, forces=True)
        expected = [state.getPotentialEnergy()._value, *-state.getForces(True)._value[0]]
        for tree, value in zip(trees, expected, strict=True):
            found, *near = (run_as_python(tree, (*point, g), nudge) for nudge in (1, 1 - 1e-15, 1 + 1e-15))
            if found != value and not (np.isnan(found) and np.isnan(value)):
                with np.errstate(all="ignore"):
                    spread = np.abs(np.array(near) - found).max()
                    close = abs(found - value) <= 4 * spread + 1e-14 * abs(value) + 1e-300
                assert close or has_huge_phase(tree, (*point, g)), (point, found, value)


def has_huge_phase(tree, point):
    """Beyond 1e15 radians a number has no digits left for the phase, and the compiled sine does not follow libm's."""
    waves = []
    tree.map(lambda part, _: waves.append(part.inner) if part.operation in ("sin", "cos") else None)
    return any(abs(run_as_python(phase, point)) > 1e15 for phase in waves)


numbers = st.sampled_from(EDGES) | st.floats(-4, 4, allow_subnormal=False).map(lambda value: round(value, 6))


@pytest.mark.parametrize(
    "text",
    [
        *(text for text in expressions.AWKWARD if text != "(-2)^z"),  # Lepton hangs on the derivative of that.
        *("floor(x/g)", "floor(x/49)", "ceil(3*x/7)", "0*log(x)", "x/x", "sqrt(x^2)", "sqrt(x)^2", "x - x + y", "0^x"),
        *("step(exp(log(x)) - x)", "min(sqrt(x), y)", "max(y, log(x))", "1/(-x)", "tanh(x*y)", "acos(cos(x))"),
        "sqrt(max(0, 1 - min(g, 50)))*x^2",
    ],
)
def test_forms_that_algebra_would_change(text):
    points = np.random.default_rng(s.seed()).choice(EDGES[:-2], (40, 3))
    assert_expression_agrees(text, [[49, 0, 1], *points.tolist()], 49)


# Whole Systems, compiled. The force is read as the F̂ of a perturbation, from an integrator at 0 K.


class WholeForce(mws.Perturbation):
    def addComputation(self, integrator, target):
        integrator.addComputePerDof(target, "f")

    def describe(self):
        return {}


def forces_of(system, positions, fast):
    stepper = s.integrator(s.BASIC["white"], 1e-30, temperature=0, friction=1e30, perturbations={"f": WholeForce()})
    sim = s.simulation(system, stepper, positions=positions)
    if fast:
        with s.quiet():
            mws.accelerate(sim)
    sim.step(1)
    return variables.per_dof(stepper, "mws_p0_force")


#: Finite and well conditioned, in a reduced coordinate u and a parameter q, but with jumps and kinks.
shapes = st.recursive(
    st.sampled_from(["u", "u", "q", "g", "0.7", "2", "(1/u)", "u^-6"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from("+*"), inner).map(lambda parts: f"({''.join(parts)})"),
        st.tuples(
            st.sampled_from(
                [
                    *("exp(-abs({0}))", "sqrt(1 + {0}^2)", "log(2 + {0}^2)", "{0}/(1 + {1}^2)", "sin(atan({0}))"),
                    *("tanh({0}/(1 + abs({0})))", "min({0}, {1})", "max(0, 1.3 - {0})^2.5", "floor(q*49/g)*{0}"),
                    *("step(1 - u)*{0}", "select(floor(u), {0}, {1})", "-{0}"),
                ]
            ),
            inner,
            inner,
        ).map(lambda parts: f"({parts[0].format(*parts[1:])})"),
    ),
    max_leaves=4,
)
ACTIVE = ["active pairs", "active bonds", "active external"]
BENT = ["angles", "torsions", "Periodic", "RB", "compound", "tabulated compound"]
COARSE = ["tabulated pairs", "grouped pairs", "computed pairs", "nonbonded", *BENT[1:]]
KINDS = ["pairs", "bonds", "angles", "external", "harmonic", *ACTIVE, *COARSE]
VARIABLES = {
    "angles": "0.2 + theta",
    "torsions": "1.8 + theta/2",
    "compound": "distance(p1, p3)/L + angle(p2, p1, p4)/3 + (2 + sin(dihedral(p4, p1, p2, p3) + z2/L))/4",
    "external": "0.2 + periodicdistance(x, y, z, 0, 0, 0)/L",
}


def add_force(system, kind, shape, random, length, energy):
    count, feature, kind = system.getNumParticles(), kind.split()[0], kind.split()[-1]
    active, table = feature == "active", str(random.choice(coarse.TABLES))
    if feature == "tabulated":  # No site of the lattice is at the end of a range, where OpenMM may raise.
        shape = f"{shape}*f({', '.join(['1.1*u', 'q', 'u + q/3'][: int(table[-2])])})"
    variable = VARIABLES.get(kind, "r/L")
    text = f"E*w*({shape} + u); u = {variable}" + "; q = q1*q2; w = min(w1, w2)" * (kind == "pairs")
    if feature in ("grouped", "computed"):  # Only with groups is it defined which particle is the first.
        text = text.replace("q1*q2", "q1*q2*q2" if feature == "grouped" else "c1*c2")
    member = {"bonds": "Bond", "angles": "Angle", "torsions": "Torsion", "compound": "Bond"}.get(kind, "Particle")
    if kind == "nonbonded":
        return system.addForce(coarse.charges(random, count, length, energy, offsets=random.choice(["lambda", None])))
    rows = (np.arange(count)[:, None] + np.arange(4)) % count
    if kind in ("Periodic", "RB"):
        return system.addForce(coarse.torsions(random, kind, rows, energy))
    if kind == "harmonic":
        force = openmm.HarmonicBondForce()
        for i in range(count - 1):
            force.addBond(i, i + 1, length, energy / length**2)
        return system.addForce(force)
    name = {"pairs": "Nonbonded", "compound": "CompoundBond"}.get(kind) or kind.rstrip("s").title()
    force = getattr(openmm, f"Custom{name}Force")(*[4] * (kind == "compound"), text)
    if active:  # Two or three unlike forces, which tell the first particle from the second.
        text = text.replace("E*", "E/L*").replace("q1*q2", "q1*q2*q2")
        makers = {"pairs": mws.ActivePairForce, "bonds": mws.ActiveBondForce, "external": mws.ActiveExternalForce}
        force = makers[kind](text, text.replace("+ u)", "- 2*u)"), *["E*w/L"] * (kind == "external"))
    for name, value in (("E", energy), ("L", length), ("g", 49)):
        force.addGlobalParameter(name, value)
    for name in "qw":
        getattr(force, f"addPer{member}Parameter")(name)
    # Some particles feel forces that are many orders of magnitude below the others'.
    weights = 10.0 ** (-random.integers(0, 3, count) * random.choice([0, 4, 15]))
    for i in range(count):
        particles = rows[i, : {"pairs": 0, "external": 1, "bonds": 2, "angles": 3}.get(kind, 4)].tolist()
        particles = [particles] if kind == "compound" else particles
        getattr(force, f"add{member}")(*particles, [int(random.integers(1, 3)), weights[i]])
    if feature == "tabulated":
        force.addTabulatedFunction("f", coarse.table(random, table))
    elif feature == "grouped":
        coarse.add_groups(random, force, random.integers(2, 2 * count, (random.integers(1, 5), 2)))
    elif feature == "computed":
        force.addComputedValue("c", "1 + floor(q*49/g)/2")
    if kind == "pairs":
        force.setNonbondedMethod(int(random.integers(3)))
        force.setCutoffDistance(2 * length)
        if not active:
            force.setUseSwitchingFunction(force.getNonbondedMethod() > 0 and random.random() < 0.3)
            force.setSwitchingDistance(1.5 * length)
        force.addExclusion(0, 2)
    elif kind != "external":
        force.setUsesPeriodicBoundaryConditions(bool(random.integers(2)))
    return system.addForce(force)


def assert_system_agrees(forces, length, energy, seed):
    random = np.random.default_rng(seed)
    bent = any(kind in BENT for kind, _ in forces)
    count = int(random.integers(3 + bent, 90))
    system, side = s.particles(count), int(random.integers(5, 9))
    system.setDefaultPeriodicBoxVectors(*(side * length * np.eye(3)))
    for kind, shape in forces:
        add_force(system, kind, shape, random, length, energy)
    # On a lattice, many pairs lie on the cutoff or on a jump. Angles there are straight, and have no direction.
    sites = np.transpose(np.unravel_index(random.choice(125, count, replace=False), (5, 5, 5)))
    shaken = random.random() < 0.5 or bent or any("active" in kind for kind, _ in forces)
    positions = length * (sites + shaken * (random.uniform(-0.3, 0.3, sites.shape) + side * random.integers(-2, 3, 3)))
    expected, found = (forces_of(system, positions, fast) for fast in (False, True))
    assert np.isfinite(expected).all()
    # Each particle is held to its own force, and to rounding beside the forces that cancel on it.
    bound = 1e-11 * np.abs(expected).max() if shaken else 1e-9 * max(np.abs(expected).max(), energy / length)
    own = 1e-4 * np.linalg.norm(expected, axis=1, keepdims=True)
    assert (np.abs(found - expected) <= 10 * bound).all()
    assert not shaken or (np.abs(found - expected) <= own + 1e-300).mean() > 0.95


expression_cases = st.tuples(
    expressions.expressions(("x", "y", "z", "g")), st.lists(st.tuples(*[numbers] * 3), min_size=4, max_size=8), numbers
)
system_cases = st.tuples(
    st.lists(st.tuples(st.sampled_from(KINDS), shapes), min_size=1, max_size=2),
    st.sampled_from([1, 1e-6, 0.35, 1000]),
    st.sampled_from([1, 4e-21, 2.5, 1e12]),
    st.integers(0, 10**6),
)


@pytest.mark.slow
@pytest.mark.search
def test_generated_expressions_and_systems_give_openmms_forces():
    s.search(lambda case: assert_expression_agrees(*case), expression_cases, examples=200, share=0.4)
    s.search(lambda case: assert_system_agrees(*case), system_cases, examples=5, share=0.6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ACTIVE)
def test_active_forces_are_openmms_at_any_scale(kind):
    for length, energy in ((1, 1), (1e-6, 4e-21), (0.35, 1e12), (1000, 2.5)):
        assert_system_agrees([(kind, "step(1 - u)*q + u^-6")], length, energy, s.seed())


@pytest.mark.slow
@pytest.mark.parametrize("kind", COARSE)
def test_the_forces_of_coarse_grained_models_are_openmms_at_any_scale(kind):
    for length, energy in ((1e-6, 4e-21), (0.35, 2.5)):
        assert_system_agrees([(kind, "step(1 - u)*q + u^-6")], length, energy, s.seed())


@pytest.mark.parametrize("energy", [1e-21, 1, 1e15])
def test_a_resumed_run_is_exact_at_every_scale_of_force(energy):
    """Masses scale with the energy, so the motion is the same."""

    def start():
        fluid = mws.YukawaFluid(60, seed=1)
        for i in range(60):
            fluid.system.setParticleMass(i, energy)
        stepper = s.integrator(dt=3e-4, temperature=mws.reducedTemperature(energy), friction=1)
        sim = s.simulation(fluid.system, s.seeded(stepper, 5), "compiled", fluid.positions)
        sim.context.setParameter("amplitude", 475 * energy)
        return sim

    whole, second = start(), start()
    whole.step(333)
    second.context.loadCheckpoint(whole.context.createCheckpoint())
    for sim in (whole, second):
        sim.step(600)
    assert np.array_equal(s.positions(whole), s.positions(second))
    assert 2 < np.abs(whole.context.getState(forces=True).getForces(True)._value).max() / energy < 500
