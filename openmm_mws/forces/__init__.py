"""Forces that are not gradients, as ordinary OpenMM Forces whose energy is zero."""

from .active import ActiveBondForce, ActiveExternalForce, ActivePairForce, active_kind, definitions_of, kinds_in

__all__ = ["ActiveBondForce", "ActiveExternalForce", "ActivePairForce", "active_kind", "definitions_of", "kinds_in"]
