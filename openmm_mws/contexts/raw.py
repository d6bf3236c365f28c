"""OpenMM's own methods, as they are without the wrappers of `hooks`."""

import inspect

import openmm

make_context = inspect.unwrap(openmm.Context.__init__)
reinitialize = inspect.unwrap(openmm.Context.reinitialize)
set_state = inspect.unwrap(openmm.Context.setState)
load_checkpoint = inspect.unwrap(openmm.Context.loadCheckpoint)
