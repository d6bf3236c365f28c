"""Count the kernel launches and transfers of a step and of a report, from PoCL's trace.

python benchmarks/opencl_traffic.py
"""

import collections
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import openmm
from sensing import SENSES, discs
from step_cost import brownian

import openmm_mws as mws
from openmm_mws.studies.run import make_simulation
from openmm_mws.studies.settings import Settings

MODELS = ("plain", *SENSES, "active WCA")


def run(case: str, steps: int) -> None:
    if case == "Brownian":
        simulation = brownian("OpenCL")
    elif case in MODELS:
        simulation = discs(case, 400, "OpenCL")
    else:
        simulation = make_simulation(Settings(case.split()[0], 0.1, platform="OpenCL", stages=1))
    if case.endswith("reporter"):
        simulation.reporters.append(mws.MobilityReporter(None, 100, 1))
    simulation.step(steps)
    assert isinstance(simulation.context.getState(positions=True), openmm.State)  # Waits for the device.


def commands(case: str, steps: int) -> collections.Counter:
    with tempfile.TemporaryDirectory() as scratch:
        trace = Path(scratch) / "trace"
        environment = os.environ | {"POCL_TRACING": "text", "POCL_TRACING_OPT": str(trace)}
        subprocess.run([sys.executable, __file__, case, str(steps)], env=environment, check=True, capture_output=True)
        return collections.Counter(re.findall(r"\| (\w+) \| complete", trace.read_text()))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        run(sys.argv[1], int(sys.argv[2]))
    else:
        for name in ("Brownian", "white", "ou", "psd2", "ou with reporter", *MODELS):
            counts = commands(name, 700) - commands(name, 200)
            print(
                f"{name:<18}", ", ".join(f"{count / 500:.3f} {kind}" for kind, count in counts.most_common()), "a step"
            )
