"""Every weight term of every noise, as the reporters give it, against finite differences of the same chain.

There is no sampling error. The integrator runs its own program, but its normals are prescribed: each particle has a
single one that is not zero, and there is a particle for each normal, axis, step and sign. Over the particles, the
normals then have exactly the first three moments of independent Gaussians. The forces are linear, so an observable
times a weight is quadratic in the normals, and its mean over the particles is its exact expectation.

The terms with k < j need an F̂ that changes with time in a steady state. So the particles sit in a well in x and y and
drift along z through the corkscrew field F̂ = (cos z, sin z, 0), and Φ is their position in the frame that turns with
it. The step is as long as the times of the noise, which makes all terms alike in size.
"""

import contextlib
import itertools
import math
import sys
from unittest import mock

import numpy as np
import openmm
import pytest
import spectra
import support as s
from support import GAMMA, TAU, XI, K

import openmm_mws as mws
from openmm_mws.contexts.weights import WeightReader
from openmm_mws.statistics import estimate

pytestmark = pytest.mark.filterwarnings("ignore:The system is driven", "ignore:The averaged scheme smooths")

DT, SPEED = 0.2, 4.0
#: In steps. The first is below the report interval, the second is that interval, and the third adds up two pulses.
LAGS = np.array([2, 3, 6])
TIMING = {"reportInterval": 3, "maxLag": 6 * DT, "minLag": 2 * DT}
#: As a fraction of the response. The averaged scheme's memory of the start of the run is 0.82¹⁰⁰ = 2e-9 of F̂.
TOLERANCE = 1e-6

WHITE, OU, PSD2 = (s.BASIC[name] for name in ("white", "ou", "psd2"))
CHIRAL = mws.ActiveNoise(OU, speed=3, angularVelocity=4)
#: The order n of the response formula, and the integrator's arguments.
CARRIERS = {
    "white": (0, {"noise": WHITE}),
    "ou": (1, {"noise": OU}),
    "psd1": (1, {"noise": s.BASIC["psd1"]}),
    "psd2": (2, {"noise": PSD2}),
    "order3": (3, {"noise": s.GENERAL["order3"]}),
    "lorentzian": (1, {"noise": s.GENERAL["lorentzian"]}),
    "linear": (2, {"noise": s.GENERAL["blocks"]}),
    "rewritten": (2, {"noise": mws.LinearNoise(*spectra.SMOOTH)}),
    "mixed": (2, {"noise": mws.MixedNoise([(1, OU), (2, PSD2)])}),
    "white and ou": (1, {"noise": s.GENERAL["mixed"]}),
    "active": (2, {"noise": WHITE, "activity": mws.ActiveNoise(PSD2, speed=3)}),
    "chiral": (1, {"noise": WHITE, "activity": CHIRAL}),
}
SCHEMES = {
    "averaged": {},
    "euler": {"scheme": "euler"},
    "inertial averaged": {"inertial": True},
    "inertial euler": {"inertial": True, "scheme": "euler"},
}
CASES = {
    f"{name}, {scheme}": (order, carrier | options)
    for name, (order, carrier) in CARRIERS.items()
    for scheme, options in SCHEMES.items()
} | {
    "chiral with no bath": (1, {"noise": WHITE, "activity": CHIRAL, "temperature": 0}),
    "psd2 in stages": (2, {"noise": PSD2, "stages": 3}),
}


class Chain:
    """A Simulation whose normals are prescribed for the steps that follow step number `origin`.

    `size` multiplies the normals, and is the λ of the finite differences.
    """

    def __init__(self, options, origin, perturbations=lambda system: None, size=1.0, platform="Reference"):
        self.origin, self.size, averaged = origin, size, options.get("scheme") != "euler"
        #: The share of the last step's noise in a step, and the steps by which a response is late (docs/method.md).
        self.memory = 0.45 * averaged
        early = 1 / (GAMMA * DT) - 1 / math.expm1(GAMMA * DT)
        self.delay = self.memory - early * (averaged and options.get("inertial", False))
        self._blends = "activity" in options or isinstance(options["noise"], mws.MixedNoise)

        normals = len(self._integrator(options)[1])
        kicks = list(itertools.product(range(LAGS[-1]), range(normals), range(3), (1, -1)))
        step, normal, axis, sign = np.transpose(kicks)
        count = len(kicks)
        #: The particles whose z is not disturbed.
        self.steady = axis != 2
        system = s.particles(count)
        energy = f"{K}*(x^2 + y^2)/2 - {XI * SPEED}*z - push_x*x - push_y*y - push_z*z"
        system.addForce(s.external(count, energy, push_x=0, push_y=0, push_z=0))
        system.setDefaultPeriodicBoxVectors(*(2 * np.pi * np.eye(3)))  # For a wave along z.
        stepper, _ = self._integrator(options | {"perturbations": perturbations(system)})
        self.sim = s.simulation(system, stepper, platform, precision="double")
        self.sim.context.setVelocities(np.tile([0, 0, SPEED], (count, 1)))
        stepper.setPerDofVariableByName("given", size * math.sqrt(count / 2) * sign[:, None] * np.eye(3)[axis])
        stepper.setPerDofVariableByName("turn", np.outer(100 * (origin + step) + normal, np.ones(3)))

    @staticmethod
    def _integrator(options):
        """Normal number b of step n is `given` where `turn` is 100 n + b, and else zero. The noise starts from zero."""
        add, normals = openmm.CustomIntegrator.addComputePerDof, []

        def prescribed(stepper, variable, expression):
            targets = (stepper.getComputationStep(i)[1] for i in range(stepper.getNumComputations()))
            if "gaussian" in expression and "mws_started" in targets:
                expression = expression.replace("gaussian", f"(given*delta(turn - 100*taken - {len(normals)}))")
                normals.append(variable)
            return add(stepper, variable, expression.replace("gaussian", "0"))

        with mock.patch.object(openmm.CustomIntegrator, "addComputePerDof", prescribed):
            stepper = s.integrator(dt=DT, **options)
        stepper.addPerDofVariable("given", 0)
        stepper.addPerDofVariable("turn", 0)
        stepper.addGlobalVariable("taken", 0)
        stepper.addComputeGlobal("taken", "taken + 1")
        return stepper, normals

    def run(self, *reporters):
        """Return what the reporters give, for each of the two ways of sharing a perturbation that they may blend."""
        self.sim.reporters += reporters
        self.sim.step(self.origin)
        self._checkpoint = self.sim.context.createCheckpoint()
        self.sim.step(int(LAGS[-1]))
        self.sim.reporters.clear()
        results = []
        for share in (1.0, 0.0) if self._blends else (1.0,):
            with blending(share):
                results.append([reporter.result() for reporter in reporters])
        return results

    def pushed(self, forces, observable):
        """Return d⟨Φ⟩/dλ at the origin and after each step, for real `forces` (steps, 3) and the same normals."""
        context, paths = self.sim.context, []
        for sign in (1, -1):
            context.loadCheckpoint(self._checkpoint)
            path = [s.positions(context)]
            for force in sign * self.size * forces:
                for axis, value in zip("xyz", force, strict=True):
                    context.setParameter(f"push_{axis}", value)
                self.sim.integrator.step(1)
                path.append(s.positions(context))
            paths.append(np.array([observable(x[self.steady]).mean(axis=0) for x in path]))
        return (paths[0] - paths[1]) / (2 * self.size)

    def response(self, field, observable):
        """Return the response at the LAGS to `field`, a function of z that is switched on at the origin.

        The averaged scheme lets 0.55 δ through in the first step, where 0.55 δ plus 0.45 of the δ before is F̂.
        """
        forces = np.array([field(SPEED * DT * step) for step in range(self.origin + LAGS[-1])], float)
        past = np.arange(200)
        forces[self.origin] = np.dot(
            (-self.memory / (1 - self.memory)) ** past, [field(SPEED * DT * (self.origin - n)) for n in past]
        )
        curve = self.pushed(forces[self.origin :], observable)
        return curve[LAGS] + self.delay * (curve[LAGS] - curve[LAGS - 1])


@contextlib.contextmanager
def blending(share):
    """Give the first of two estimators this share, in place of the one that has the least variance."""
    real = estimate.blend_share
    with contextlib.ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name.startswith("openmm_mws") and vars(module).get("blend_share") is real:
                stack.enter_context(mock.patch.object(module, "blend_share", return_value=share))
        yield


def miss(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


def corkscrew(z):
    return [math.cos(z), math.sin(z), 0]


def turning(x):
    """Return the position along the corkscrew field and across it."""
    turned = (x[:, 0] + 1j * x[:, 1]) * np.exp(-1j * x[:, 2])
    return np.column_stack([turned.real, turned.imag])


def height(x):
    return x[:, 1]


def settled(options):
    """Return a step by which a reporter has begun. It waits for earlier values of F̂, and for their averaging."""
    return 9 if options.get("scheme") == "euler" else 108


def in_the_corkscrew(options, platform="Reference"):
    """Return the chain, and for each share its responses to the corkscrew and to a constant force along y."""
    origin, field = settled(options), mws.FieldPerturbation("cos(z)", "sin(z)", "0")
    chain = Chain(options, origin, lambda system: {"corkscrew": field}, platform=platform)
    shared = TIMING | {"perParticle": True, "startStep": origin}
    return chain, chain.run(
        mws.ResponseReporter(None, observable=turning, perturbation="corkscrew", **shared),
        mws.ResponseReporter(None, observable=height, perturbation="y", **shared),
    )


@pytest.mark.parametrize(
    ("case", "platform"),
    [
        *((case, "Reference") for case in CASES),
        s.slow("mixed, inertial averaged", "OpenCL"),
        s.slow("chiral, averaged", "OpenCL"),
        s.slow("order3, averaged", "compiled"),
    ],
)
def test_the_terms_of_a_response_add_up_to_the_derivative_of_the_chain(case, platform):
    order, options = CASES[case]
    chain, results = in_the_corkscrew(options, platform)
    turned, lifted = chain.response(corkscrew, turning), chain.response(lambda z: [0, 1, 0], height)
    for field, constant in results:
        assert field.time == pytest.approx(LAGS * DT)
        assert miss(field.response.value, turned) < TOLERANCE
        assert miss(constant.response.value, lifted) < TOLERANCE
        assert miss(sum(term.value for term in field.terms.values()), turned) < TOLERANCE
    # The power of the test: an error of 1% in any one term would fail it.
    terms = results[0][0].terms
    assert list(terms) == [(j, k) for j in range(order + 1) for k in range(j + 1)]
    for key, term in terms.items():
        assert miss(turned + 0.01 * term.value, turned) > 2 * TOLERANCE, key


@pytest.mark.parametrize(
    "case", [s.slow(case) if case.endswith((", euler", "inertial averaged")) else case for case in CASES]
)
def test_chi_is_the_derivative_of_the_chain(case):
    """An integrator without perturbations has a program of its own, which keeps no normals."""
    chain = Chain(CASES[case][1], origin=6)
    shared = TIMING | {"startStep": chain.origin}
    results = chain.run(
        mws.MobilityReporter(None, controlVariate=False, **shared),
        mws.MobilityReporter(None, **shared),
        mws.MobilityReporter(None, tensor=True, **shared),
    )
    expected = np.stack([chain.response(lambda z, push=push: push, np.copy) for push in np.eye(3)], axis=2)
    for plain, controlled, tensor in results:
        assert miss(tensor.chiTensor.value, expected) < TOLERANCE
        for result in (plain, controlled):
            assert miss(result.chi.value, np.einsum("taa->t", expected) / 3) < TOLERANCE


@pytest.mark.parametrize("case", ["order3, euler", "mixed, inertial euler", "chiral, averaged"])
def test_the_response_of_a_density_wave_is_the_derivative_of_the_chain(case):
    """A wave is not linear in z, so the normals are made small. The reported response is then size² times the true."""
    options, size = CASES[case][1], 1e-4
    origin = settled(options)
    chain = Chain(options, origin, lambda system: {"wave": mws.WavePerturbation(system, [0, 0, 1])}, size)
    results = chain.run(mws.DensityReporter(None, perturbation="wave", startStep=origin, **TIMING))
    expected = chain.response(lambda z: [0, 0, -math.sin(z)], lambda x: np.cos(x[:, 2]))
    expected += chain.response(lambda z: [0, 0, math.cos(z)], lambda x: np.sin(x[:, 2]))
    for (result,) in results:
        assert miss(result.chi.value / size**2, expected) < TOLERANCE


@pytest.mark.parametrize("order", [1, 2, 3])
def test_each_term_of_psd2_is_the_response_to_a_force_of_its_own(order):
    """The noise obeys (1 + τD)ʳ f = ẇ, where D is a backward difference over dt and τ = dt/(exp(ℓ dt) - 1).

    Term (j, k) is C(j,k) times Dᵏ of the response to a shift of ẇ by C(r,j) τʲ Dʲ⁻ᵏF̂, with F̂ from k steps earlier.
    """
    chain, [(result, _)] = in_the_corkscrew(
        {"noise": mws.PSD2Noise(persistenceTime=TAU, order=order), "scheme": "euler"}
    )
    tau, steps = DT / math.expm1(math.sqrt(order) / TAU * DT), chain.origin + np.arange(LAGS[-1])
    difference = np.eye(len(steps)) - np.eye(len(steps), k=-1)
    smoothing = np.linalg.matrix_power(np.eye(len(steps)) + tau / DT * difference, -order)
    assert len(result.terms) == (order + 1) * (order + 2) // 2
    for (j, k), term in result.terms.items():
        # For F̂ = exp(iz) in the plane x + iy, D is a factor.
        shift = ((1 - np.exp(-1j * SPEED * DT)) / DT) ** (j - k) * np.exp(1j * SPEED * DT * (steps - k))
        force = math.comb(order, j) * tau**j * smoothing @ shift
        curve = chain.pushed(np.column_stack([force.real, force.imag, 0 * steps]), turning)[1:]
        expected = math.comb(j, k) * np.linalg.matrix_power(difference / DT, k) @ curve
        assert miss(term.value, expected[LAGS - 1]) < TOLERANCE, (j, k)


@pytest.mark.parametrize("factor", [0, -1], ids=["dropped", "negated"])
@pytest.mark.parametrize("term", [(j, k) for j in range(4) for k in range(j + 1)], ids=str)
def test_a_wrong_weight_is_noticed(term, factor, monkeypatch):
    real = WeightReader.weights

    def wrong(reader, *arguments, **options):
        weights = real(reader, *arguments, **options)
        weights[reader.terms.index(term)] *= factor
        return weights

    monkeypatch.setattr(WeightReader, "weights", wrong)
    chain, [(result, _)] = in_the_corkscrew(CASES["order3, euler"][1])
    assert miss(result.response.value, chain.response(corkscrew, turning)) > 1000 * TOLERANCE
