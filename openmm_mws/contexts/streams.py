"""Where random numbers come from.

A seed does not say: one that is set after the Context was made does nothing, a checkpoint brings its own generator, and
on Reference and CPU all Contexts of a process share one generator, which each new Context may reseed.
"""

import functools
import os
import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import openmm

from .._interrupts import surely
from . import raw

T = TypeVar("T")


@dataclass(frozen=True)
class Stream:
    """One pass of a generator through the sequence that the number `source` labels. Two passes may overlap."""

    source: int
    visit: str = field(default_factory=lambda: secrets.token_hex(8))


def _small_context(integrator: openmm.Integrator) -> openmm.Context:
    system = openmm.System()
    system.addParticle(1)
    context = openmm.Context.__new__(openmm.Context)
    raw.make_context(context, system, integrator, openmm.Platform.getPlatformByName("Reference"))
    return context


class HostGenerator:
    """The generator of Reference and CPU, reached through the checkpoints of a Context that has nothing else in it."""

    def __init__(self) -> None:
        self._stream: Stream | None = None

    @functools.cached_property
    def _window(self) -> openmm.Context:
        return _small_context(openmm.VerletIntegrator(1))

    @property
    def stream(self) -> Stream:
        if self._stream is None:
            # The generator's seed follows the box vectors, even if OpenMM picked it.
            data, box = self._window.createCheckpoint(), (2.0 * np.eye(3)).tobytes()
            self._stream = Stream(int.from_bytes(data[data.index(box) + len(box) :][:4], "little", signed=True))
        return self._stream

    def forget(self) -> None:
        """Note that the generator has jumped."""
        self._stream = None

    def watching(self, work: Callable[[], T]) -> T:
        """Do something that may reseed the generator or restore it."""
        if self._stream is None:
            return work()
        before = self._window.createCheckpoint()
        return surely(work, lambda: None if self._window.createCheckpoint() == before else self.forget())

    def sparing(self, work: Callable[[], T]) -> T:
        """Do something that draws numbers without using them, as an energy query does, and put them back."""
        before = self._window.createCheckpoint()
        return surely(work, lambda: raw.load_checkpoint(self._window, before))

    def reseed(self, seed: int) -> None:
        integrator = openmm.BrownianIntegrator(1, 1, 1)
        integrator.setRandomNumberSeed(seed)
        self.watching(lambda: _small_context(integrator))


host = HostGenerator()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=host.forget)
