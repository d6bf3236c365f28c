"""The steps by which drives sense, before they advance."""

import openmm

from ..drives.sensors import FIRST_GROUP, HEADING, encoded
from .forcing import Forcing
from .steps import add_steps

#: A sensor's switch at this value is left alone by the steps. Switching costs a GPU an upload, so a caller whose
#: integrator leaves the sensors' force groups out may hold them on for many steps.
HELD = 2
#: Keeps the positions while z is lent to a direction.
_KEPT = "mws_lender"


def add_sensing(integrator: openmm.CustomIntegrator, forcing: Forcing) -> None:
    for place, sensor in enumerate(forcing.sensors):
        if sensor.lent:
            lend = (
                f"vector(_x(x), _y(x), {encoded('mws_lent')}); mws_lent = {sensor.lent}; {HEADING} = {forcing.heading}"
            )
            add_steps(integrator, [(_KEPT, "x"), ("x", lend)])
        _switch(integrator, sensor.switch(place), 1)
        add_steps(integrator, [(sensor.target, f"f{FIRST_GROUP - place}")])
        _switch(integrator, sensor.switch(place), 0)
        if sensor.lent:
            add_steps(integrator, [("x", _KEPT)])
    add_steps(integrator, [step for drive in forcing.drives for step in drive.sense])


def _switch(integrator: openmm.CustomIntegrator, switch: str, value: int) -> None:
    integrator.beginIfBlock(f"{switch} < {HELD}")
    integrator.addComputeGlobal(switch, str(value))
    integrator.endBlock()
