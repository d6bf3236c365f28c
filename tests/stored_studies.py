"""The script behind tests/data/v2_studies, which release 0.3 wrote. It uses only that release's API."""

import pickle
from pathlib import Path

import numpy as np
import openmm
from openmm import app

import openmm_mws as mws
from openmm_mws.cli import main

#: The second point's folder has a name that is cut short before its float.
POINTS = [{"label": "", "mass": 0.1 + 0.2}, {"label": 60 * "x", "mass": 0.1 * 7}]
STUDY = 'noises = "ou"\npersistenceTimes = {tau}\nplatform = "Reference"\nstepSize = 0.01\nmaxLag = 0.1\n'
STUDY += 'equilibration = 0.1\ntime = {time}\natomSubset = "not element H"\n'
SWEEP = "sweep study.toml --system system.xml --structure state.xml --workers 1 --output sweep"
MOBILITY = "mobility --system system.xml --structure start.pdb --temperature 300 --dt 0.01 --max-lag 0.1 --seed 1"
MOBILITY += " --platform Reference --trajectory --resume --output mobility"


def particles(mass):
    system, topology = openmm.System(), app.Topology()
    for _ in range(2):
        system.addParticle(mass)
        topology.addAtom("C", app.element.carbon, topology.addResidue("UNK", topology.addChain()))
    return system, topology


def build(seed, label, mass):
    system, topology = particles(mass)
    integrator = mws.MalliavinIntegrator(300, 1, 0.01, mws.WhiteNoise())
    integrator.setRandomNumberSeed(seed)
    simulation = app.Simulation(topology, system, integrator, openmm.Platform.getPlatformByName("Reference"))
    simulation.context.setPositions(np.eye(2, 3))
    simulation.reporters += [
        mws.MobilityReporter(None, 10, 0.2),
        app.DCDReporter(f"{seed}.dcd", 10),
        app.StateDataReporter(f"{seed}.txt", 10, step=True),
    ]
    return simulation


if __name__ == "__main__":
    found = mws.scan(build, POINTS, "scan", steps=50, workers=1, progress=False)
    Path("scan.pickle").write_bytes(pickle.dumps((found, found[0].results)))
    system, topology = particles(12)
    topology.setUnitCellDimensions(openmm.Vec3(3, 3, 3))
    app.PDBFile.writeFile(topology, np.eye(2, 3), "start.pdb")
    context = openmm.Context(system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(np.eye(2, 3))
    for name, content in (("system.xml", system), ("state.xml", context.getState(positions=True))):
        Path(name).write_text(openmm.XmlSerializer.serialize(content))
    Path("study.toml").write_text(STUDY.format(tau=0.1 + 0.2, time=0.2))
    assert main(SWEEP.split()) == main([*MOBILITY.split(), "--time=0.2"]) == 0
    for figure in Path().rglob("*.png"):
        figure.unlink()
