"""Getting and setting the swimmers' directions, and GSD trajectories as gsd and freud read them."""

import shutil
import sys

import freud
import gsd.hoomd
import numpy as np
import openmm
import pytest
import support as s
from in_process import here  # noqa: F401
from test_sensing import BOX, in_box, unit

import openmm_mws as mws
from openmm_mws.cli import main

WHITE = s.BASIC["white"]


def cold(drive, **options):
    return s.integrator(WHITE, temperature=0, activity=drive, **options)


@pytest.mark.parametrize("platform", [*s.ALL_PLATFORMS, "compiled"])
@pytest.mark.parametrize("when", ["before the Context", "before the first step", "later", "drawn"])
def test_swimmers_go_the_way_that_is_set_or_read(platform, when):
    given, speed = np.random.default_rng(s.seed()).normal(size=(5, 3)), np.array([0, 1, 2, 3, 4.0])
    stepper = cold(mws.RunAndTumble(speed, 0))
    if when == "before the Context":
        stepper.setOrientations(given)
    sim = s.simulation(s.particles(5), stepper, platform)
    sim.step(3 * (when == "later"))
    if when in ("before the first step", "later"):
        stepper.setOrientations(1e200 * given)
    start, directions = s.positions(sim), stepper.getOrientations()
    assert when == "drawn" or directions == pytest.approx(unit(given))
    sim.step(10)
    assert s.positions(sim) - start == pytest.approx(0.1 * speed[:, None] * unit(directions), abs=1e-6)


def test_each_particle_has_the_direction_of_the_drive_that_moves_it():
    stepper = cold([mws.ActiveBrownian([1, 0, 0], 0), mws.RunAndTumble([0, 2, 0], 0)])
    sim = s.simulation(s.particles(3), stepper)
    sim.step(10)
    assert stepper.getOrientations()[:2] == pytest.approx(unit(s.positions(sim)[:2]))
    stepper.setActivity([mws.ActiveBrownian(1, 0), mws.RunAndTumble([0, 2, 0], 0)])
    with pytest.raises(ValueError, match="Particle 1 swims under two drives"):
        stepper.getOrientations()


def test_an_integrator_from_another_system_draws_its_directions_afresh():
    first = s.simulation(s.particles(3), cold(mws.ActiveBrownian(1, 0)))
    first.step(1)
    second = s.simulation(s.particles(400), openmm.XmlSerializer.clone(first.integrator))
    second.step(1)
    assert np.linalg.norm(second.integrator.getOrientations().mean(axis=0)) < 0.2


def test_drawn_directions_are_not_the_numbers_of_numpy_with_the_same_seed():
    x = np.random.default_rng(7).normal(size=(500, 3))
    sim = s.simulation(s.particles(500), s.seeded(cold(mws.ActiveBrownian(1, 1)), 7), positions=x)
    assert abs(np.vecdot(sim.integrator.getOrientations(), unit(x)).mean()) < s.SIGMAS / 1500**0.5


def test_bad_orientations_are_named():
    stepper = cold(mws.ActiveBrownian(1, 1), dimensions=2)
    with pytest.raises(ValueError, match="Only a Context tells"):
        stepper.getOrientations()
    stepper.setOrientations(np.ones((4, 2)))
    with pytest.raises(ValueError, match="4 orientations, but 3 particles"):
        s.simulation(s.particles(3), stepper)
    sim = s.simulation(s.particles(4), stepper)
    for given, message in (
        ([[1, 0], [0, 0], [1, 1], [1, 1]], "particle 1 is zero"),
        ([1, 0, 1], "has no z"),
        (np.ones((3, 2)), r"shape \(4, 3\)"),
        ([np.nan, 1], "must be finite"),
    ):
        with pytest.raises(ValueError, match=message):
            sim.integrator.setOrientations(given)
    assert sim.integrator.getOrientations() == pytest.approx(np.tile([0.5**0.5, 0.5**0.5, 0], (4, 1)))
    with pytest.raises(ValueError, match="no orientations"):
        s.integrator().getOrientations()


def rotated_x(quaternions):
    w, x, y, z = quaternions.T
    return np.column_stack([1 - 2 * (y * y + z * z), 2 * (x * y + w * z), 2 * (x * z - w * y)])


@pytest.mark.parametrize("platform", ["Reference", "compiled", s.OPENCL])
@pytest.mark.parametrize("dimensions", [2, 3])
def test_gsd_and_freud_read_back_what_the_context_had(platform, dimensions, tmp_path):
    box = BOX + (dimensions == 3) * np.array([[0, 0, 0], [0, 0, 0], [-1, 2, 0]])
    sensing = mws.LocalDensity(1.5, periodic=True)
    drive = mws.ActiveBrownian(20, 1, speedFactor="1/(1 + density)", sensing=sensing)
    x = np.random.default_rng(s.seed()).random((40, 3)) * (np.arange(3) < dimensions) @ box
    stepper = s.integrator(WHITE, dimensions=dimensions, activity=drive)
    # getActiveForces asks the platform, and before OpenMM 8.6 the CPU platform misses pairs in a tilted box.
    sim = s.simulation(in_box(40, box), stepper, platform.replace("compiled", "Reference"), x)
    if platform == "compiled":
        mws.accelerate(sim)
    sim.reporters.append(mws.GSDReporter(tmp_path / "run.gsd", 50, types=["Cα", "=small"] * 20))
    seen = []
    with gsd.hoomd.open(tmp_path / "run.gsd") as trajectory:
        assert not len(trajectory)
    for _ in range(3):
        sim.step(50)
        seen.append((s.positions(sim), sim.integrator.getOrientations(), sim.integrator.getActiveForces()._value))
    with gsd.hoomd.open(tmp_path / "run.gsd") as trajectory:
        frames = list(trajectory)
    assert [(f.configuration.step, f.log["time"][0]) for f in frames] == [
        (n, pytest.approx(n / 100)) for n in (50, 100, 150)
    ]
    for frame, (positions, directions, forces) in zip(frames, seen, strict=True):
        particles, cell = frame.particles, freud.Box.from_box(frame.configuration.box)
        assert (cell.dimensions, frame.configuration.dimensions) == (dimensions, dimensions)
        assert (particles.types, particles.typeid[:3].tolist()) == (["Cα", "=small"], [0, 1, 0])
        assert cell.contains(particles.position).all()
        np.testing.assert_allclose(cell.unwrap(particles.position, particles.image), positions, atol=1e-4)
        np.testing.assert_allclose(rotated_x(particles.orientation), directions, atol=1e-6)
        # freud finds the density that the swimmers sensed.
        near = freud.AABBQuery.from_system(frame).query(particles.position, {"r_max": 1.5, "exclude_ii": True})
        density = near.toNeighborList().neighbor_counts / (np.pi * 1.5**2 * (dimensions - 1))
        np.testing.assert_allclose(np.linalg.norm(forces, axis=1), 20 * s.XI / (1 + density), rtol=1e-4)
    assert np.abs(frames[-1].particles.image).max() > 0


def test_any_integrator_a_system_without_a_box_and_appending(tmp_path, monkeypatch):
    sim, path = s.simulation(s.particles(2), s.langevin(), positions=[[0, 0, 0], [-40, 7, 3]]), tmp_path / "run.gsd"
    for append, count in ((False, 2), (True, 4), (False, 2)):
        sim.reporters[:] = [mws.GSDReporter(path, 5, append=append)]
        sim.step(10)
        with gsd.hoomd.open(path) as trajectory:
            assert len(trajectory) == count
            np.testing.assert_allclose(trajectory[-1].particles.position, s.positions(sim), atol=1e-4)
    path.write_text("my notes")
    with pytest.raises(ValueError, match="not a GSD trajectory"):
        mws.GSDReporter(path, 5, append=True)
    monkeypatch.setitem(sys.modules, "gsd", None)
    with pytest.raises(ImportError, match="'gsd' extra"):
        mws.GSDReporter(path, 5)
    assert path.read_text() == "my notes"


def steps_in(path):
    with gsd.hoomd.open(path) as trajectory:
        return [int(frame.configuration.step) for frame in trajectory]


def filmed(seed, *, run):
    sim = s.simulation(s.wells(3), s.seeded(cold(mws.ActiveBrownian(1, 1)), seed))
    sim.reporters += [mws.ResponseReporter(None, 10, 0.2, np.sum), mws.GSDReporter(run.folder / "film.gsd", 20)]
    return sim


@pytest.mark.usefixtures("here")
def test_a_scan_carries_a_trajectory_on_from_its_checkpoint(tmp_path):
    mws.scan(filmed, [{}], tmp_path / "scan", steps=100, progress=False)
    (folder,) = (tmp_path / "scan" / "runs").iterdir()
    shutil.copy(folder / "checkpoint.npz", tmp_path)
    mws.scan(filmed, [{}], tmp_path / "scan", steps=160, progress=False)
    shutil.copy(tmp_path / "checkpoint.npz", folder)  # As if it had been killed after writing three more frames.
    mws.scan(filmed, [{}], tmp_path / "scan", steps=200, progress=False)
    assert steps_in(folder / "film.gsd") == list(range(20, 201, 20))


def test_the_command_writes_one_and_resumes_it(tmp_path):
    swimmers = (
        "--model=discs --drive=tumbling --speed=5 --tumble-rate=30 --particles=30 --max-lag=0.04 --equilibration=0"
    )
    assert main(["mobility", *swimmers.split(), "--time=0.1", "--trajectory", "gsd", "--output", str(tmp_path)]) == 0
    first = steps_in(tmp_path / "trajectory.gsd")
    assert main(["mobility", "--resume", "--time=0.2", "--output", str(tmp_path)]) == 0
    assert steps_in(tmp_path / "trajectory.gsd") == list(range(first[0], 2 * first[-1], first[0]))
    assert not (tmp_path / "trajectory.dcd").exists()
