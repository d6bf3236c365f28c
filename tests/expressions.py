"""Expressions to try, and OpenMM's own value for them."""

import re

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
    """Each use of a variable gets a name of its own, or Lepton would hang on a constant NaN such as sqrt(x - x - 1)."""
    stepper, system = openmm.CustomIntegrator(1), openmm.System()
    for _ in points:
        system.addParticle(1)

    def fresh(axis):
        name = f"u{stepper.getNumPerDofVariables()}"
        values = np.asarray(points, dtype=float)[:, ["xyz".index(axis[0])] * 3]
        stepper.setPerDofVariable(stepper.addPerDofVariable(name, 0), np.ascontiguousarray(values))
        return name

    stepper.addComputePerDof("v", re.sub(r"\b[xyz]\b", fresh, text))
    context = openmm.Context(system, stepper, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(np.zeros((len(points), 3)))
    stepper.step(1)
    return context.getState(velocities=True).getVelocities(asNumpy=True)._value[:, 0]
