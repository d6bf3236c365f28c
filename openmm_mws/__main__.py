"""``python -m openmm_mws`` is the ``openmm-mws`` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
