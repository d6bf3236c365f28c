"""The paper's fluid, at the steps and stages that the command chooses, against benchmarks/reference.csv.

Those values are from a separate C program, which has a step-size bias of under 1%.
"""

from pathlib import Path

import numpy as np
import pytest
import support as s
from scipy import interpolate

import openmm_mws as mws
from openmm_mws.studies.run import MobilityRun
from openmm_mws.studies.settings import Settings

TABLE = np.genfromtxt(
    Path(__file__).parent.parent / "benchmarks" / "reference.csv", delimiter=",", names=True, dtype=None
)
#: How long to measure, for each persistence time. Zero stands for white noise.
TIMES = {0: 20, 0.001: 15, 0.01: 20, 0.1: 30, 1: 100}


def test_every_noise_of_the_table_is_run():
    assert set(TABLE["tau_p"]) == set(TIMES)


@pytest.mark.slow
@pytest.mark.parametrize("tau", TIMES)
def test_the_fluid_has_the_reference_values(tau, tmp_path):
    """The lags up to 1 cover the collisions, the cages and the start of diffusion."""
    options = {"time": TIMES[tau], "maxLag": 1, "equilibration": 2 + 8 * tau, "seed": s.seed(), "platform": "compiled"}
    settings = Settings("ou" if tau else "white", tau, **options)
    assert (settings.stages > 1) == (tau >= 0.01)
    result = MobilityRun(settings, tmp_path).complete()
    rows = TABLE[(TABLE["tau_p"] == tau) & (TABLE["time"] <= 1)]
    assert list(rows["time"]) == [0.1, 0.5, 1]
    for name in ("chi", "msd"):
        curve = getattr(result, name)
        for row in rows:
            value = interpolate.CubicSpline(result.time, curve.value)(row["time"])
            found = mws.Estimate(value, np.interp(row["time"], result.time, curve.error))
            s.assert_agrees(found, mws.Estimate(row[name], row[f"{name}_error"]), within=0.025, bias=0.01)
