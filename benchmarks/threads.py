"""What threads gain on 13,720 particles of the paper's fluid, against separate processes, and the share that is serial.

    python benchmarks/threads.py [threads]

The three ways take turns, and each figure is the median over the rounds. The serial share is the part of the time in
which no job is under way, as another thread sees it while this one does all parts of each job itself.
"""

import multiprocessing
import sys
import threading
import time
from typing import Any
from unittest import mock

import numba
import numpy as np
import openmm
from openmm import app

import openmm_mws as mws
from openmm_mws.compiled.kernels import team
from openmm_mws.compiled.team import Team
from openmm_mws.contexts.validity import binding_of

PARTICLES, STEPS, ROUNDS = 13_720, 1000, 15


def fluid(threads: int, *, reported: bool) -> app.Simulation:
    model = mws.YukawaFluid(PARTICLES, seed=1)
    integrator = mws.MalliavinIntegrator(mws.reducedTemperature(1), 1, 1e-4, mws.WhiteNoise())
    simulation = app.Simulation(model.topology, model.system, integrator, openmm.Platform.getPlatformByName("CPU"))
    simulation.context.setPositions(model.positions)
    mws.accelerate(simulation, threads=threads)
    simulation.reporters += [mws.MobilityReporter(None, 250, 1)] * reported
    simulation.step(5 * STEPS)
    return simulation


def seconds(simulation: app.Simulation) -> float:
    began = time.perf_counter()
    simulation.step(STEPS)
    return time.perf_counter() - began


def serve(connection: Any, reported: bool) -> None:
    simulation = fluid(1, reported=reported)
    connection.send(0)
    while connection.recv():
        connection.send(seconds(simulation))


def gains(threads: int, reported: bool) -> None:
    spawn = multiprocessing.get_context("spawn")
    pipes = [spawn.Pipe() for _ in range(threads - 1)]
    for _, theirs in pipes:
        spawn.Process(target=serve, args=(theirs, reported), daemon=True).start()
        theirs.close()
    one, several, rounds = fluid(1, reported=reported), fluid(threads, reported=reported), []
    for ours, _ in pipes:
        ours.recv()
    for _ in range(ROUNDS):
        shared = seconds(several)
        time.sleep(0.05)  # For the workers to fall asleep.
        alone = seconds(one)
        for ours, _ in pipes:
            ours.send(True)
        apart = [seconds(one), *(ours.recv() for ours, _ in pipes)]
        rounds.append((alone, alone / shared, sum(alone / each for each in apart)))
    for ours, _ in pipes:
        ours.send(False)
    alone, by_threads, by_processes = np.median(rounds, axis=0)
    print(
        f"{'With the reporter' if reported else 'Bare'}: {1e3 * alone / STEPS:.3f} ms a step; {threads} threads gain "
        f"{by_threads:.2f} and processes {by_processes:.2f}, a ratio of {np.median([t / p for _, t, p in rounds]):.0%}"
    )


@numba.njit(nogil=True)
def watch(board: team.Board, tally: np.ndarray) -> None:
    """Count the looks at which a job's last part is not done, and all looks. A look's time does not depend on that."""
    idle = 1.0
    while not team._read(board, 0, team.CLOSED):
        tally[0] += team._read(board, len(board) - 1, team._DONE) != team._read(board, 0, team._JOB)
        tally[1] += 1
        for _ in range(3000):
            idle = np.sqrt(idle + 1)
        tally[2] = idle


def serial_share(parts: int, reported: bool) -> None:
    with mock.patch.object(Team, "wake"):
        simulation = fluid(parts, reported=reported)
        board, tally = binding_of(simulation.context).executor.team.board, np.zeros(3)
        watch.compile((numba.typeof(board), numba.typeof(tally)))
        (watcher := threading.Thread(target=watch, args=(board, tally))).start()
        each = np.median([seconds(simulation) for _ in range(4)]) / STEPS
        board[0, team.CLOSED] = 1
        watcher.join()
    serial = 1 - tally[0] / tally[1]
    print(f"  In {parts} parts on one thread a step takes {1e3 * each:.3f} ms, of which {serial:.1%} is serial")


if __name__ == "__main__":
    for reported in (False, True):
        gains(int(sys.argv[1]) if sys.argv[1:] else 2, reported)
        serial_share(16, reported)
