"""How often each check fires on healthy runs of the advised length, and on runs with a bias of 10%.

python benchmarks/checks.py [RUNS [FOLDER]]

Each run has 24 particles and lasts 16 times maxLag. The results are kept in FOLDER, if there is one, and are read from
it if they are there already; so another version's checks can be tried on the very same runs.
"""

import collections
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import openmm
from openmm import app

import openmm_mws as mws

KT, MASS, GAMMA, COUNT, LAGS = 1.7, 2.0, 0.75, 24, 16
XI, LENGTH = MASS * GAMMA, 3.6
WHITE, OU, SLOW = mws.WhiteNoise(), mws.OUNoise(persistenceTime=0.1), mws.OUNoise(persistenceTime=16)


class Model(NamedTuple):
    """`potential` is an external energy, or None for a soft Yukawa fluid. `reporter` gets the interval and maxLag."""

    potential: str | None
    dt: float
    lag: float
    reporter: Callable[[int, float], Any] = lambda interval, lag: mws.MobilityReporter(None, interval, lag)
    noise: mws.Noise = WHITE
    drive: Any = None
    #: Whether every run begins with all particles at the origin, and not in the steady state.
    quenched: bool = False


def response(observable: Callable[[np.ndarray], Any]) -> Callable[[int, float], Any]:
    return lambda interval, lag: mws.ResponseReporter(None, interval, lag, observable, "x", perParticle=True)


HEALTHY = {
    "swimmers in cos x + cos y": Model("3*(cos(x) + cos(y))", 0.04, 16, drive=mws.ActiveBrownian(2.5, 1.5)),
    "free swimmers": Model("0", 0.05, 4.8, drive=mws.ActiveBrownian(2.5, 1.5)),
    "fluid, mobility": Model(None, 0.005, 2.4, noise=OU),
    "fluid, density": Model(None, 0.005, 4.8, lambda every, lag: mws.DensityReporter(None, every, lag, "q"), OU),
    "trap, response": Model("3*(x^2 + y^2)/2", 0.02, 4, response(lambda x: x[:, 0]), OU),
}
BIASED = {
    # ⟨x²⟩ relaxes over ξ/2k, a tenth of the run.
    "drift: ⟨x²⟩ low": Model("3*(x^2 + y^2)/2", 0.002, 0.16, response(lambda x: x[:, 0] ** 2), quenched=True),
    # The drive gives 65% of D, and these lags reach 84.5% of that.
    "plateau: D low": Model("0", 0.01, 1.76, drive=mws.ActiveBrownian(2.5, 1.5)),
    "plateau: response low": Model("3*(x^2 + y^2)/2", 0.01, 1.6, response(lambda x: x[:, 0]), OU),
    # The velocity v adds 0.75 maxLag v²/2 to D.
    "flow: D high": Model(f"-{XI * (0.1 * KT / XI / 0.375 / 4) ** 0.5}*x", 0.05, 4),
    # A force on all particles that varies over four times maxLag. A velocity v of that kind adds 0.68 maxLag v².
    "length: D high": Model(
        "0", 0.05, 4, drive=mws.SharedNoise(SLOW, np.full(COUNT, XI * (0.1 * KT / XI / 0.68 / 4) ** 0.5))
    ),
    # The mean of D is 10% below D_yy, as D_xx is that over I₀(0.68)².
    "isotropy: D_yy low": Model(f"{0.68 * KT}*cos(x)", 0.04, 16),
}


def runs(model: Model, count: int) -> Iterator[Any]:
    fluid = model.potential is None
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*(LENGTH * np.eye(3)))
    force = mws.YukawaForce(6, 3, 1, LENGTH / 2) if fluid else openmm.CustomExternalForce(model.potential)
    for i in range(COUNT):
        system.addParticle(MASS)
        force.addParticle(*[i] * (not fluid))
    system.addForce(force)
    options = {"perturbations": {"q": mws.WavePerturbation(system, [4 * np.pi / LENGTH, 0, 0])}} if fluid else {}
    integrator = mws.MalliavinIntegrator(
        mws.reducedTemperature(KT), GAMMA, model.dt, model.noise, dimensions=2 + fluid, activity=model.drive, **options
    )
    integrator.setRandomNumberSeed(1)
    simulation = app.Simulation(app.Topology(), system, integrator, openmm.Platform.getPlatformByName("Reference"))
    start = mws.YukawaFluid(COUNT, COUNT / LENGTH**3, seed=1).positions if fluid else np.zeros((COUNT, 3))
    simulation.context.setPositions(start)
    mws.accelerate(simulation)
    steps = round(model.lag / model.dt)
    for _ in range(count):
        simulation.reporters.clear()
        simulation.step(2 * steps)
        if model.quenched:
            simulation.context.setPositions(start)
        simulation.reporters.append(reporter := model.reporter(steps // 8, model.lag))
        simulation.step(LAGS * steps + 100)
        yield reporter.result()


def results(name: str, model: Model, count: int, folder: Path | None) -> Iterator[Any]:
    paths = [folder / f"{name} {i}.npz" for i in range(count)] if folder else []
    if paths and paths[-1].exists():
        yield from map(mws.load, paths)
        return
    for i, result in enumerate(runs(model, count)):
        if paths:
            result.save(paths[i])
        yield result


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count, folder = int(sys.argv[1]) if len(sys.argv) > 1 else 400, Path(sys.argv[2]) if len(sys.argv) > 2 else None
    for name, model in (HEALTHY | BIASED).items():
        fired: collections.Counter[str] = collections.Counter()
        for result in results(name, model, count, folder):
            failed = [key for key, check in result.checks.items() if not check.passed]
            fired.update(failed + ["any"] * bool(failed))
        print(f"{name:<28}", ", ".join(f"{key} {n / count:.1%}" for key, n in sorted(fired.items())), flush=True)
