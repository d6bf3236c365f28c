"""Threads change no bit of a compiled run."""

import gc
import multiprocessing
import threading

import coarse
import models
import numpy as np
import openmm
import pytest
import support as s

import openmm_mws as mws
from openmm_mws import cli
from openmm_mws.compiled.kernels import team
from openmm_mws.compiled.kernels.caching import jit, job
from openmm_mws.compiled.team import Team


def fluid(threads, count=300):
    model = mws.YukawaFluid(count, seed=3)
    sim = s.simulation(model.system, s.seeded(s.integrator(dt=3e-4), 5), "CPU", model.positions)
    mws.accelerate(sim, threads=threads)
    return sim


def workers():
    return sum(thread.name == "openmm_mws" for thread in threading.enumerate())


def test_any_number_of_threads_gives_the_same_run_and_the_same_result():
    def run(*numbers):
        sim = fluid(numbers[0])
        sim.reporters.append(reporter := mws.MobilityReporter(None, 50, 0.03))
        for threads in numbers:
            assert mws.accelerate(sim, threads=threads).threads == mws.accelerate(sim).threads == threads
            sim.step(600 // len(numbers))
        return s.positions(sim), reporter.result().chi.value, reporter.result().checks["drift"].statistic

    expected = run(1)
    for numbers in ((2,), (16,), (3, 1, 7)):
        for found, wanted in zip(run(*numbers), expected, strict=True):
            np.testing.assert_array_equal(found, wanted)


def everything(threads):
    """Chains in a tilted box with every family of compiled force, of which some differ by many decades."""
    count, random = 400, np.random.default_rng(2)
    system, box = s.particles(count, random.choice([1.0, 3.0], count)), np.array([[20.0, 0, 0], [3, 20, 0], [0, 0, 6]])
    system.setDefaultPeriodicBoxVectors(*box)
    steep, bonds = openmm.CustomNonbondedForce("size1*size2*exp(-15*r^2)"), openmm.HarmonicBondForce()
    active = mws.ActivePairForce("push1*exp(-8*r^2)", "0.3*(2 - r)")
    steep.addPerParticleParameter("size")
    active.addPerParticleParameter("push")
    for force in (steep, active):
        force.setNonbondedMethod(force.CutoffPeriodic)
        force.setCutoffDistance(2)
        for _ in range(count):
            force.addParticle([random.uniform(1, 3)])
    coarse.add_groups(random, steep, [(300, 300), (200, 250)])
    for i in random.permutation(count - 1).tolist():
        bonds.addBond(i, i + 1, 1, random.uniform(0.1, 0.2))
    torsions = coarse.torsions(random, "Periodic", [range(i, i + 4) for i in range(0, count - 3, 2)], 1e-3)
    for force in (steep, active, bonds, torsions, s.external(count, "cos(0.6283185307179586*y)")):
        system.addForce(force)
    drives = [
        mws.ActiveBrownian(2, 1, speedFactor="1/(1 + density)", sensing=mws.LocalDensity(2, kernel), steering=steering)
        for kernel, steering in (("2 - r", mws.NeighborAlignment(1, 1.5)), ("0.3", None))
    ]
    stepper = s.integrator(s.BASIC["white"], 0.002, inertial=True, dimensions=2, activity=drives)
    sim = s.simulation(system, s.seeded(stepper, 5), "Reference", random.random((count, 3)) * [1, 1, 0] @ box)
    assert not mws.accelerate(sim, threads=threads).left
    sim.step(4300)  # The particles are sorted again on the way.
    return s.positions(sim)


@pytest.mark.slow
def test_every_family_of_force_gives_the_same_bits():
    expected = everything(1)
    assert np.isfinite(expected).all()
    for threads in (2, 5, 16):
        np.testing.assert_array_equal(everything(threads), expected)


@pytest.mark.slow
def test_the_workers_take_their_parts_and_an_error_in_one_is_raised():
    @job
    def mark(part, parts, marks, failing):
        marks[part] += 1
        # Part 0 waits for another thread to do part 1, for some seconds at most.
        for _ in range(10**9 if part == 0 else 0):
            if team._read(marks.reshape(1, -1), 0, 1):
                marks[2] = 1
                break
        if part == failing:
            raise ValueError

    def shared(board, marks, failing):
        team.each(board, mark, (marks, failing))

    shared, pair, marks = jit(shared, nogil=True), Team(2), np.zeros(3, np.int64)
    shared.compile("(int64[:, ::1], int64[::1], int64)")
    pair.wake()
    shared(pair.board, marks, -1)
    assert marks.tolist() == [1, 1, 1]
    with pytest.raises(MemoryError):
        shared(pair.board, marks, 1)
    shared(pair.board, marks, -1)
    assert marks.tolist() == [3, 3, 1]


def test_the_threads_end_with_their_context():
    gc.collect()
    before, sim = workers(), fluid(4)
    sim.step(10)
    assert workers() == before + 3
    del sim
    gc.collect()
    assert workers() == before


@pytest.mark.slow
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="processes cannot fork here")
def test_a_forked_process_goes_on_with_threads_of_its_own():
    sim, fork = fluid(3), multiprocessing.get_context("fork")
    sim.step(100)
    ours, theirs = fork.Pipe()
    child = fork.Process(target=lambda: (sim.step(100), theirs.send((s.positions(sim), workers()))))
    child.start()
    sim.step(100)
    assert ours.poll(120)
    positions, count = ours.recv()
    child.join()
    np.testing.assert_array_equal(positions, s.positions(sim))
    assert count == 2


@pytest.mark.parametrize(
    ("threads", "error", "message"),
    [(0, ValueError, "threads must be"), ("2", TypeError, "threads must be"), (10**4, ValueError, "the limit is 256")],
)
def test_a_bad_number_is_refused(threads, error, message):
    with pytest.raises(error, match=message):
        mws.accelerate(s.simulation(s.particles(1), s.integrator()), threads=threads)


@pytest.mark.slow
def test_a_scan_keeps_to_one_thread_a_run(tmp_path):
    (point,) = mws.scan(models.threaded, [{}], tmp_path, steps=30, progress=False)
    assert point.result.provenance[0]["notes"]["threads"] == 1


@pytest.mark.slow
def test_the_command_gives_the_same_files_with_threads(tmp_path, monkeypatch, capsys):
    asked, made = [], Team.__init__
    monkeypatch.setattr(Team, "__init__", lambda self, threads: (asked.append(threads), made(self, threads))[1])
    run = ["mobility", "--noise=ou", "--tau-p=0.1", "--particles=60", "--time=2", "--equilibration=0", "--seed=4"]
    for name, more in (("one", []), ("three", ["--threads=3"])):
        assert cli.main([*run, "--platform=compiled", f"--output={tmp_path / name}", *more]) == 0
    assert asked[-1] == 3
    assert (tmp_path / "one" / "mobility.csv").read_text() == (tmp_path / "three" / "mobility.csv").read_text()
    assert cli.main([*run, "--platform=Reference", "--threads=2", f"--output={tmp_path / 'no'}"]) != 0
    assert "--threads is for the platforms compiled and CPU" in capsys.readouterr().err
