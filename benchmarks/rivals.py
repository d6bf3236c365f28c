"""LAMMPS, which the "benchmark" extra installs, and the timing that the benchmarks share."""

import ctypes
import itertools
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

Runner = Callable[[int], object]

#: The pair style and its coefficients.
YUKAWA = ("yukawa 24 1.7", f"{475 * np.exp(24)}")
LENNARD_JONES = ("lj/cut/opt 2", "1 1")


def core_seconds(runners: Mapping[Any, Runner], steps: int = 1000, rounds: int = 7) -> dict[Any, float]:
    """Return the processor time of one step of each runner: the least of rounds in which they take turns."""
    times: dict[Any, float] = dict.fromkeys(runners, np.inf)
    for _, (name, run) in itertools.product(range(rounds), runners.items()):
        began = time.process_time()
        run(steps)
        times[name] = min(times[name], (time.process_time() - began) / steps)
    return times


class Lammps:
    """Brownian dynamics at kT = ξ = 1, with its fastest random numbers and the neighbour settings that suit it best."""

    def __init__(self, positions: np.ndarray, length: float, pair: tuple[str, str], dt: float) -> None:
        for library in Path(sys.prefix).glob("lib/libmpi.so.*"):  # Where the mpich wheel puts it.
            ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
        from lammps import lammps

        self.engine, self.count = lammps(cmdargs=["-log", "none", "-screen", "none"]), len(positions)
        self.engine.commands_string(
            f"units lj\natom_modify map yes\nregion box block 0 {length} 0 {length} 0 {length}\n"
            "create_box 1 box\nmass 1 1\nfix signs all property/atom d_px d_py d_pz"
        )
        numbers = list(range(1, self.count + 1))
        self.engine.create_atoms(self.count, numbers, [1] * self.count, (positions % length).ravel().tolist())
        self.engine.commands_string(
            f"pair_style {pair[0]}\npair_coeff 1 1 {pair[1]}\ntimestep {dt}\n"
            "fix move all brownian 1 12345 gamma_t 1 rng uniform\ncompute unwrapped all property/atom xu yu zu\nrun 0"
        )
        choices = itertools.product((0.2, 0.3, 0.4, 0.5, 0.65), (1, 5))
        times = core_seconds({choice: self._with(*choice) for choice in choices}, steps=400, rounds=2)
        self.skin, self.every = min(times, key=times.__getitem__)
        self._with(self.skin, self.every)(1)

    def _with(self, skin: float, every: int) -> Runner:
        return lambda steps: self.engine.commands_string(
            f"neighbor {skin} bin\nneigh_modify every {every} delay 0 check yes\nrun {steps} post no"
        )

    def step(self, steps: int) -> None:
        self.engine.command(f"run {steps} pre no post no")

    @property
    def order(self) -> np.ndarray:
        return self.engine.numpy.extract_atom("id")[: self.count] - 1
