"""A pair force's tables, computed values and interaction groups, compiled, against OpenMM's Reference platform."""

import coarse
import numpy as np
import openmm
import pytest
import support as s
from test_compiled_forces import assert_equals_openmm, nonbonded, random_box, wandering

from openmm_mws.compiled.groups import Groups
from openmm_mws.compiled.kernels import caching
from openmm_mws.compiled.printing import NotCompilable
from openmm_mws.compiled.team import Team
from openmm_mws.compiled.terms import compile_force


def typed_pairs(random, count, text, **tables):
    """Its per-particle parameters are a type t, from below a table's range to beyond it, and a number a."""
    force = openmm.CustomNonbondedForce(text)
    for name in "ta":
        force.addPerParticleParameter(name)
    for _ in range(count):
        force.addParticle([random.integers(-2, 12) / 2, random.uniform(0.5, 1.5)])
    for i in range(0, count - 3, 3):
        force.addExclusion(i + 2, i)
    for name, table in tables.items():
        force.addTabulatedFunction(name, table)
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(1.2)
    return force


def test_tables_computed_values_and_groups_in_one_force(monkeypatch):
    """Lepton takes almost anything as the name of a table or a value, and none of it may reach Python."""
    sources, load = [], caching.load
    monkeypatch.setattr(caching, "load", lambda source: sources.append(source) or load(source))
    random = np.random.default_rng(s.seed())
    tables = {"__import__.a": coarse.table(random, "Discrete2D"), "f": coarse.table(random, "Continuous1D", 0.4, 1.1)}
    force = typed_pairs(random, 120, "__import__.a(t1, t2)*f(r)*__import__.b1 + r/__import__.b2", **tables)
    force.addComputedValue("__import__.b", "g + a^2")
    coarse.add_groups(random, force, [(90, 80), (40, 100)])
    box = random_box(random, 2.4)
    assert_equals_openmm(force, box, wandering(random, 120, box))
    assert "__import__" not in "".join(sources)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [[2], [40], [3, 8], [5, 3, 4]], ids=str)
def test_each_kind_of_table_inside_and_outside_its_range(shape):
    random = np.random.default_rng(s.seed())
    kinds = ["Discrete", "Continuous", "Periodic"][: 2 if shape == [2] else 3]  # A periodic spline needs three knots.
    tables = {kind: coarse.table(random, f"{kind}{len(shape)}D", shape=shape) for kind in kinds}
    arguments = ", ".join(["4*r*g - a1", "t1/2 + r", "t2/2 - a1*r"][: len(shape)])
    force = typed_pairs(random, 120, f"cos(r)*({' + '.join(f'{kind}({arguments})' for kind in kinds)})", **tables)
    box = random_box(random, 2.4)
    assert_equals_openmm(force, box, wandering(random, 120, box))


@pytest.mark.slow
def test_tables_at_their_knots_their_ends_and_halfway_between_entries():
    """The values go through steps, so a last bit would show. The third table has no argument that varies."""
    random = np.random.default_rng(s.seed())
    edges = [-1e9, -0.5, 0.49999999999999994, 0.5, 1.5, 2.5, 3.5, 1e9, *(0.1 + np.arange(-1, 10) * (0.9 - 0.1) / 8)]
    tables = {
        "d": openmm.Discrete1DFunction([1, 2, 4, 8]),
        "c": openmm.Continuous1DFunction(random.integers(1, 9, 9).tolist(), 0.1, 0.9),
        "line": openmm.Continuous1DFunction([1, 3], 0, 1),
    }
    force = typed_pairs(random, len(edges), "r*(d(a1) + floor(c(a1)) + ceil(c(a2)) + c(line(g)/4) + d(2))", **tables)
    for i, edge in enumerate(edges):
        force.setParticleParameters(i, [0, edge])
    assert_equals_openmm(force, 3 * np.eye(3), [random.uniform(0, 1, (len(edges), 3))])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "few"),
    [
        ([(1, 150)], True),
        ([(20, 30), (0, 9), (60, 70), (50, 50)], True),
        ([(150, 150)], False),
        ([(100, 120), (0, 9), (140, 30), (150, 150), (150, 150)], False),
    ],
    ids=str,
)
def test_a_pair_counts_once_for_each_group_and_the_first_set_gives_particle_1(sizes, few):
    random = np.random.default_rng(s.seed())
    for _ in range(6):
        force, box = nonbonded(random, 150, "a1*a2^2*cos(r)"), random_box(random, 2.4)
        coarse.add_groups(random, force, sizes)
        assert (Groups(force).few is not None) == few
        assert_equals_openmm(force, box, wandering(random, 150, box) * (0.4 if sizes[0][0] == 1 else 1))


@pytest.mark.slow
def test_a_small_group_needs_no_cutoff_in_a_large_system():
    random = np.random.default_rng(s.seed())
    force = nonbonded(random, 7000, "a1*a2^2*cos(r)")
    force.setNonbondedMethod(force.NoCutoff)
    with pytest.raises(NotCompilable, match="no cutoff, and over 6000"):
        compile_force(force, ["g"], 7000, Team(1).board)
    coarse.add_groups(random, force, [(3, 7000)])
    assert_equals_openmm(force, 9 * np.eye(3), [random.uniform(0, 9, (7000, 3))])


@pytest.mark.parametrize(
    ("name", "table", "reason"),
    [
        ("step", lambda: openmm.Discrete1DFunction([1, 2]), "named 'step'"),
        ("f", lambda: openmm.Continuous1DFunction([np.inf, 1, 0], 0, 1), "not finite"),
    ],
)
def test_tables_that_are_left_to_openmm(name, table, reason):
    force = typed_pairs(np.random.default_rng(0), 4, f"r*{name}(r)", **{name: table()})
    with pytest.raises(NotCompilable, match=reason):
        compile_force(force, [], 4, Team(1).board)
