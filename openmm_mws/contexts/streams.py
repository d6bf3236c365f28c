"""Where random numbers come from.

A seed does not say: one that is set after the Context was made does nothing, a checkpoint brings its own generator, and
on Reference and CPU all Contexts of a process share one generator, which each new Context may reseed.
"""

import functools
import hashlib
import os
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import openmm

from .._interrupts import surely
from ..dynamics import variables
from . import internals

T = TypeVar("T")


@dataclass(frozen=True)
class Stream:
    """One pass of a generator through the sequence that the number `source` labels. Two passes may overlap."""

    source: int
    visit: str = field(default_factory=lambda: secrets.token_hex(8))


def key_from(data: bytes) -> int:
    return int.from_bytes(hashlib.sha256(data).digest()[:6])


def seed_from(data: bytes) -> int:
    """Return a seed that OpenMM accepts, and does not take as a request to pick one."""
    return int.from_bytes(hashlib.sha256(data).digest()[:8]) % (2**31 - 1) + 1


class Generator:
    """Owns the random numbers of one Context, for all the integrators in it.

    Compiled steps draw a function of the `key` and of a tick that counts them. Both are kept in the integrators'
    variables, so that a checkpoint brings them back. If anything else takes the tick back, the key changes, and so no
    pair of them serves twice. On a GPU the key also labels the device's generator.

    `members` are our integrators, and `seeded` all those that have a seed.
    """

    def __init__(self, members: Sequence[openmm.CustomIntegrator], seeded: Sequence[openmm.Integrator]) -> None:
        self._members, self._seeded = members, seeded
        #: The last key that `hand_to_compiled` chose.
        self._handed: int | None = None
        self.start()

    def start(self) -> None:
        """Begin from the integrators' seeds, as OpenMM does when it makes a Context."""
        self._seeds = [integrator.getRandomNumberSeed() for integrator in self._seeded]
        seeds = [member.getRandomNumberSeed() for member in self._members]
        #: The seed that the Context was made with, and all distinct ones if it has several integrators.
        self.seed, self.seeds = seeds[0], list(dict.fromkeys([*seeds, *filter(None, self._seeds)]))
        #: Whether the script has set a seed since, even the same one.
        self.seed_was_set = False
        #: Whether the numbers are still the first of the seed's, and whether they go on from a checkpoint's.
        self.fresh, self.resumed = True, False
        shared = seeds[0] if len(self.seeds) == 1 else key_from(repr(self.seeds).encode())
        self._take(shared if all(seeds) else secrets.randbits(48), 0)

    @property
    def key(self) -> int:
        return self.stream.source % 2**48

    @property
    def has_new_seed(self) -> bool:
        return self.seed_was_set or self._seeds != [integrator.getRandomNumberSeed() for integrator in self._seeded]

    def _take(self, source: int, served: int) -> None:
        self.stream, self._served = Stream(source), served
        variables.store_key(self._members, self.key)

    def move_to(self, source: int) -> None:
        """Go on with another sequence."""
        self.fresh = False
        self._take(source, 0)

    def resume(self, key: int | None, checkpoint: bytes) -> None:
        """Go on from a checkpoint that has just been loaded, and that held `key`."""
        self.fresh, self.resumed = False, True
        self._take(key or key_from(checkpoint), variables.stored_tick(self._members))

    def next_tick(self) -> int:
        """Return the tick of the next compiled step. Call it after anything that may have written the variables."""
        tick = variables.stored_tick(self._members)
        if tick < self._served:
            self._take(key_from(self._place), 0)
        elif variables.stored_key(self._members) != self.key:
            variables.store_key(self._members, self.key)
        return tick

    def serve(self, member: openmm.CustomIntegrator, tick: int) -> None:
        """Note that compiled steps of `member` have used all ticks below this one."""
        self._served = tick
        variables.store_tick(member, tick)

    def hand_to_host(self) -> None:
        """Call before OpenMM takes any steps on Reference or CPU.

        Its generator stood still during any compiled steps, so all checkpoints of those would go on alike.
        """
        self._served = max(self._served, variables.stored_tick(self._members))
        if self._served > variables.stepped_by_openmm(self._members):
            host.reseed(seed_from(self._place))
            for member in self._members:
                variables.clear_tick(member)
            self._take(key_from(self._place), 0)

    def hand_to_compiled(self, context: openmm.Context) -> None:
        """Call before compiled steps. The tick stood still during OpenMM's, whose checkpoints would all go on alike."""
        tick = variables.stored_tick(self._members)
        if variables.stepped_by_openmm(self._members) or (
            not tick and self._handed != self.key and context.getStepCount()
        ):
            where = context.getState(positions=True).getPositions(asNumpy=True)._value
            self.next_tick()
            self._take(key_from(repr((self.key, context.getStepCount())).encode() + where.tobytes()), 0)
            self._handed = self.key
            for member in self._members:
                variables.store_tick(member, variables.stored_tick([member]))

    def with_seed(self, work: Callable[[], object], seed: int | None = None) -> None:
        """Make the Context again by `work`, with `seed` or else one that it has not had. Only that reseeds a GPU."""
        seed, given = seed or seed_from(self._place), [each.getRandomNumberSeed() for each in self._seeded]
        as_made = self.seed, self.seeds, self._seeds, self.seed_was_set

        def set_seeds(seeds: Sequence[int]) -> None:
            for integrator, value in zip(self._seeded, seeds, strict=True):
                integrator.setRandomNumberSeed(value)

        def remake() -> None:
            set_seeds([seed] * len(given))
            work()

        surely(remake, lambda: set_seeds(given))
        self.seed, self.seeds, self._seeds, self.seed_was_set = as_made
        self.move_to(seed)

    @property
    def _place(self) -> bytes:
        return repr((self.key, self._served)).encode()


class HostGenerator:
    """The generator of Reference and CPU, reached through the checkpoints of a Context that has nothing else in it."""

    def __init__(self) -> None:
        self._stream: Stream | None = None

    @functools.cached_property
    def _window(self) -> openmm.Context:
        return internals.small_context(openmm.VerletIntegrator(1))

    @property
    def stream(self) -> Stream:
        if self._stream is None:
            self._stream = Stream(internals.host_seed(self._window))
        return self._stream

    def forget(self) -> None:
        """Note that the generator has jumped."""
        self._stream = None

    def watching(self, work: Callable[[], T]) -> T:
        """Do something that may reseed the generator or restore it."""
        if self._stream is None:
            return work()
        before = internals.plain_save(self._window)
        return surely(work, lambda: None if internals.plain_save(self._window) == before else self.forget())

    def sparing(self, work: Callable[[], T]) -> T:
        """Do something that reseeds the generator or draws from it in vain, as an energy query does, and undo that."""
        before = internals.plain_save(self._window)
        return surely(work, lambda: internals.plain_load(self._window, before))

    def aside(self, work: Callable[[], T]) -> T:
        """Run other simulations. Those that were under way go on afterwards as if there had been none."""
        stream = self._stream
        return surely(lambda: self.sparing(work), lambda: setattr(self, "_stream", stream))

    def reseed(self, seed: int) -> None:
        integrator = openmm.BrownianIntegrator(1, 1, 1)
        integrator.setRandomNumberSeed(seed)
        internals.small_context(integrator)


host = HostGenerator()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=host.forget)
