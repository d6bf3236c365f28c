"""Recognise the built-in fluid in a file from release 0.1, which knew a System only by the digest of its XML."""

import numpy as np
import openmm

from .._types import Json
from ..contexts import identity
from ..contexts.record import Record, sha256
from ..systems.fluid import fluid_system

#: How that release's compiled force was written.
_COMPILED = """\t<Forces>
\t\t<Force forceGroup="0" function="8004953b000000000000008c196f70656e6d6d5f6d77732e73797374656d732e6b65726e656c948c0c\
59756b6177614b65726e656c949394473ffb333333333333859452942e" name="PythonForce" type="PythonForce" usesPeriodic="1" \
version="2">
\t\t\t<GlobalParameters>
\t\t\t\t<Parameter default="475" name="amplitude"/>
\t\t\t\t<Parameter default="24" name="kappa"/>
\t\t\t\t<Parameter default="1" name="sigma"/>
\t\t\t</GlobalParameters>
\t\t\t<Particles/>
\t\t</Force>
\t</Forces>
</System>
"""


def with_signature(parameters: Json) -> Json:
    """Return the parameters of the fluid with the signature of its forces, compiled or not. Leave any others alone."""
    is_candidate = parameters["box"] and set(parameters["contextParameters"]) == {"amplitude", "kappa", "sigma"}
    if "forceSignature" in parameters or not is_candidate:
        return parameters
    count, stored = parameters["numParticles"], parameters["systemDigest"]
    # The box was stored in single precision, and the digest has all its digits. The density was likely a round number.
    for density in {float(f"{count / parameters['box'][0][0] ** 3:.{digits}g}") for digits in (4, 5, 6)}:
        system = fluid_system(count, (count / density) ** (1 / 3))
        xml = openmm.XmlSerializer.serialize(system)
        forms = (xml, xml[: xml.index("\t<Forces>")] + _COMPILED)
        if stored["sha256"] in map(sha256, forms):
            context = openmm.Context(system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference"))
            context.setPositions(np.zeros((count, 3)))
            for name, value in parameters["contextParameters"].items():
                context.setParameter(name, value)
            signature = identity.signature(context, Record.of(system), -1)
            return parameters | {"systemDigest": stored | {"python": True}, "forceSignature": signature}
    return parameters
