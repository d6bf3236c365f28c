"""Expressions to try, and OpenMM's own value for them."""

import numpy as np
import openmm
from hypothesis import strategies as st

from openmm_mws.expressions.tree import FUNCTIONS

#: Every function, and each form that Lepton would simplify into something that a GPU platform cannot compile.
AWKWARD = [
    *(f"{name}({', '.join(['x/3', 'y', 'z'][:arity])})" for name, (arity, _) in FUNCTIONS.items()),
    *("1/(1+x^2)", "x^-2", "x^-1", "2^x", "x^4+x^6", "x^y", "x^100", "x^1.5", "y^-0.5", "(-2)^z", "0^y", "x^0/y"),
    *(
        "(x/x)/y",
        "(2-1)/y",
        "1/(1/y)",
        "x/(1/y)",
        "exp(log(x-x))",
        "-x^2",
        "2^-y^2",
        "x--y",
        "y/2/z*3",
        "1e-3*x",
        ".5*5.",
    ),
    *("select(0, x, y)/z", "0*x+1", "(0*x+1)/y", "1/(x+(-x)+y)", "1/(step(x)+1)", "y^(1+1)", "3"),
]


def expressions(names=("x", "y", "z"), functions=tuple(FUNCTIONS), signs="+-*/^"):
    def grow(inner):
        calls = (st.tuples(st.just(name), st.tuples(*[inner] * FUNCTIONS[name][0])) for name in functions)
        return st.one_of(
            st.tuples(inner, st.sampled_from(signs), inner).map("".join),
            st.tuples(inner, st.sampled_from(signs), inner).map(lambda parts: f"({' '.join(parts)})"),
            inner.map("-{}".format),
            st.one_of(*calls).map(lambda call: f"{call[0]}({', '.join(call[1])})"),
        )

    return st.recursive(st.sampled_from([*names, *names, "0", "1", "2", "3", "0.5", "1.7"]), grow, max_leaves=8)


def lepton(text, points):
    system, force = openmm.System(), openmm.CustomExternalForce(text)
    force.addParticle(system.addParticle(1))
    system.addForce(force)
    context = openmm.Context(system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference"))
    values = []
    for point in points:
        context.setPositions([np.array(point, dtype=float)])
        values.append(context.getState(energy=True).getPotentialEnergy()._value)
    return np.array(values)
