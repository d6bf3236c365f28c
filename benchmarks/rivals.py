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


def engine() -> Any:
    for library in Path(sys.prefix).glob("lib/libmpi.so.*"):  # Where the mpich wheel puts it.
        ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
    from lammps import lammps

    return lammps(cmdargs=["-log", "none", "-screen", "none"])


class Lammps:
    """Brownian dynamics at kT = ξ = 1, with its fastest random numbers and the neighbour settings that suit it best."""

    def __init__(self, positions: np.ndarray, length: float, pair: tuple[str, str], dt: float) -> None:
        self.engine, self.count = engine(), len(positions)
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
        self.tune()

    def tune(self) -> None:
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

    def unwrapped(self) -> np.ndarray:
        positions = np.empty((self.count, 3))
        positions[self.order] = self.engine.numpy.extract_compute("unwrapped", 1, 2)[: self.count]
        return positions


class Swimmers(Lammps):
    """Active Brownian particles at ξ = 1: WCA discs in a square of that `length`, or else free, in 2D or 3D."""

    def __init__(
        self,
        positions: np.ndarray,
        length: float,
        speed: float,
        rotation: float,
        dt: float,
        *,
        free: int = 0,
        seed: int = 1,
        kT: float = 1,
    ) -> None:
        self.engine, self.count, axes = engine(), len(positions), free or 2
        depth = f"0 {length}" if axes == 3 else "-0.5 0.5"
        self.engine.commands_string(
            f"units lj\ndimension {axes}\natom_style hybrid dipole sphere\natom_modify map yes\n"
            f"region box block 0 {length} 0 {length} {depth}\ncreate_box 1 box"
        )
        numbers = list(range(1, self.count + 1))
        self.engine.create_atoms(self.count, numbers, [1] * self.count, (positions % length).ravel().tolist())
        pair = "zero 1\npair_coeff * *" if free else f"lj/cut/opt {2 ** (1 / 6)}\npair_coeff 1 1 1 1"
        self.engine.commands_string(
            f"mass 1 1\nset type 1 dipole/random {seed} 1\npair_style {pair}\ntimestep {dt}\n"
            f"fix move all brownian/sphere {max(kT, 1e-20)} {seed} gamma_t 1 gamma_r {1 / rotation} rng uniform "
            "rotation_temp 1\n"
            f"fix swim all propel/self dipole {speed}\ncompute unwrapped all property/atom xu yu zu\nrun 0"
        )
        if not free:
            self.tune()

    def mean_direction(self, steps: int) -> np.ndarray:
        """Take steps, and return each disc's mean direction over them, from every hundredth."""
        self.engine.commands_string(
            "reset_timestep 0\ncompute direction all property/atom mux muy\n"
            f"fix mean all ave/atom 100 {steps // 100} {steps} c_direction[1] c_direction[2]\nrun {steps}"
        )
        directions = np.empty((self.count, 2))
        directions[self.order] = self.engine.numpy.extract_fix("mean", 1, 2)[: self.count]
        self.engine.commands_string("unfix mean\nuncompute direction")
        return directions

    def pull(self, forces: np.ndarray) -> None:
        """Give each disc one of four constant forces, (±f, ±f). Groups are the cheapest way to do that."""
        for number, force in enumerate(np.unique(forces, axis=0)):
            if self.engine.has_id("group", f"pulled{number}"):
                self.engine.command(f"group pulled{number} clear")
            members = " ".join(map(str, 1 + np.flatnonzero((forces == force).all(axis=1))))
            self.engine.command(f"group pulled{number} id {members}")
            self.engine.command(f"fix pull{number} pulled{number} addforce {force[0]} {force[1]} 0")
        self.engine.command("run 0")
