"""The ``openmm-mws`` command, run as users run it."""

import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import mdtraj
import numpy as np
import pytest

import openmm_mws as mws
from openmm_mws.cli import main
from openmm_mws.results import archive

ROOT = Path(__file__).parent.parent
SMALL = ["mobility", "--noise=ou", "--tau-p=0.1", "--particles=30", "--max-lag=0.1", "--equilibration=0.1", "--seed=3"]


def command(*arguments, output):
    return main([*map(str, arguments), "--output", str(output)])


def test_mobility_writes_its_files_and_never_overwrites_unasked(tmp_path, capsys):
    assert command(*SMALL, "--time", 1, "--trajectory", output=tmp_path) == 0
    printed = capsys.readouterr().out
    for expected in ("T_eff/T =", "Q6", "drift test", "length test  WARNING", "platform compiled"):
        assert expected in printed
    assert (tmp_path / "mobility.png").read_bytes().startswith(b"\x89PNG")
    table = (tmp_path / "mobility.csv").read_text()
    assert table.startswith("time,chi,chi_error,msd,msd_error\n")
    path = mdtraj.load(tmp_path / "trajectory.dcd", top=tmp_path / "topology.pdb").xyz.astype(float)
    msd = [np.square(path[lag:] - path[:-lag]).sum(axis=2).mean() for lag in range(1, 21)]
    assert mws.load(tmp_path / "mobility.npz").msd.value == pytest.approx(msd, rel=1e-4)

    assert command(*SMALL, "--time", 0.5, output=tmp_path) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert command(*SMALL, "--resume", "--tau-p", 0.2, output=tmp_path) == 2
    assert "--tau-p (0.1 against 0.2)" in capsys.readouterr().err
    assert command("mobility", "--resume", output=tmp_path) == 0
    assert (tmp_path / "mobility.csv").read_text() == table
    assert command("mobility", "--resume", "--time", 1.5, output=tmp_path) == 0
    assert mws.load(tmp_path / "mobility.npz").duration == pytest.approx(1.5)
    assert command(*SMALL, "--time", 0.5, "--overwrite", output=tmp_path) == 0
    assert not (tmp_path / "trajectory.dcd").exists()
    assert command("plot", tmp_path, tmp_path / "mobility.npz", output=tmp_path / "plots") == 0
    assert len(list((tmp_path / "plots").glob("*.png"))) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--noise ou", "needs --tau-p"),
        ("--noise ou --tau-p nan", "must be finite"),
        ("--noise white --time -1", "time must be positive"),
        ("--noise white --particles 5", "at least 21"),
        ("--noise white --platform cpus", "nearest is 'CPU'"),
        ("--noise white --time 1 --max-lag 2", "at least --max-lag"),
        ("--resume", "no checkpoint"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(arguments, message, tmp_path, capsys):
    assert command("mobility", *arguments.split(), output=tmp_path / "out") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plot run/mobility.csv --output out", "mobility.csv is not a saved result"),
        ("plot nowhere --output out", "nowhere does not exist"),
        ("plot empty --output out", "empty holds no results"),
        ("plot waiting.npz --output out", "from before the first samples"),
        ("plot run --output run/mobility.csv", "must be a directory"),
        ("sweep run/mobility.npz --output out", "that is a result, a table or a figure; a study file is TOML"),
        ("sweep sweep/summary.csv --output out", "that is a result, a table or a figure"),
        ("sweep sweep --output out", "that is a directory"),
        ("sweep study.toml --output out", "error: study.toml: No such file"),
        ("mobility --resume --output sweep", "sweep holds a sweep"),
        ("mobility --resume --output script", "a script's own reporter"),
        ("mobility --resume --noise white --output finished", "There is no checkpoint to resume"),
        ("mobility --noise white --output finished", "There is no checkpoint to resume"),
        ("mobility --resume --dt 1e-4 --output run", "differs in --dt"),
        ("mobility --noise white --target-error 2 --output out", "such as 0.02 for 2%"),
        ("mobility --noise white --time 1e300 --output out", "the limit is"),
        ("harmonic --seed 2147483647 --output out", "--seed must be below"),
        ("paper --workers 0 --output out", "workers must be"),
    ],
)
def test_the_wrong_one_of_its_own_files_is_named(line, message, tmp_path, monkeypatch, capsys):
    data = ROOT / "tests" / "data"
    monkeypatch.chdir(tmp_path)
    shutil.copytree(data / "v1_sweep", "sweep")
    for name in ("run", "finished"):
        shutil.copytree(next(Path("sweep/runs").iterdir()), name)
    os.remove("finished/checkpoint.npz")
    for name in ("empty", "script"):
        os.mkdir(name)
    shutil.copy(data / "v1_mobility_checkpoint.npz", "script/checkpoint.npz")
    shutil.copy(data / "v1_waiting_checkpoint.npz", "waiting.npz")
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}
    assert main(line.split()) == 2
    assert message in capsys.readouterr().err
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")} == before


@pytest.mark.parametrize(
    "platform", ["compiled", "CPU", pytest.param("OpenCL", marks=[pytest.mark.slow, pytest.mark.opencl])]
)
def test_a_blow_up_stops_the_run_with_a_step_to_try(platform, tmp_path, capsys):
    arguments = f"mobility --noise white --particles 60 --dt 0.002 --time 1000 --seed 1 --platform {platform}"
    assert command(*arguments.split(), output=tmp_path) == 1
    assert "Try a step size of 0.001" in capsys.readouterr().err


def launch(output, duration):
    options = ["--time", str(duration), "--trajectory", "--checkpoint-seconds", "0", "--resume", "--output", output]
    return subprocess.Popen([sys.executable, "-m", "openmm_mws", *SMALL, *options], stderr=subprocess.PIPE, text=True)


def saved_step(output):
    path = output / "checkpoint.npz"
    return archive.read(path)[0]["checkpoint"]["step"] if path.exists() else -1


def wait_for_progress(process, output, beyond):
    deadline = time.monotonic() + 120
    while saved_step(output) <= beyond and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.005)


@pytest.mark.slow
@pytest.mark.parametrize(("kills", "duration"), [(3, 4), pytest.param(20, 14, marks=pytest.mark.long)])
def test_signals_and_kills_lose_nothing_and_count_nothing_twice(kills, duration, tmp_path):
    moments, broken = random.Random(1), tmp_path / "broken"
    for number in [signal.SIGKILL] * kills + [signal.SIGINT, signal.SIGTERM]:
        process = launch(broken, duration)
        wait_for_progress(
            process, broken, saved_step(broken) if number == signal.SIGKILL else max(300, saved_step(broken))
        )
        time.sleep(moments.uniform(0, 0.08))
        process.send_signal(number)
        errors = process.communicate()[1]
        if number == signal.SIGKILL:
            assert process.returncode == -number
        else:
            assert process.returncode == 128 + number
            assert "--resume" in errors
            assert 0 < mws.load(broken / "mobility.npz").duration < duration
    for output in (broken, tmp_path / "whole"):
        assert command(*SMALL, "--time", duration, "--trajectory", "--resume", output=output) == 0
    assert (broken / "mobility.csv").read_text() == (tmp_path / "whole" / "mobility.csv").read_text()
    paths = (mdtraj.load(d / "trajectory.dcd", top=d / "topology.pdb").xyz for d in (broken, tmp_path / "whole"))
    assert np.array_equal(*paths)


@pytest.mark.slow
def test_a_real_write_failure_keeps_the_checkpoint(tmp_path):
    """A limit on the size of files fails a write halfway, as a full disk does."""
    assert command(*SMALL, "--time", 0.5, output=tmp_path) == 0
    good = (tmp_path / "checkpoint.npz").read_bytes()
    script = (
        "import resource, sys; from openmm_mws.cli import main; resource.setrlimit(resource.RLIMIT_FSIZE, (9999,) * 2)"
    )
    arguments = ["mobility", "--resume", "--time", "1", "--platform", "compiled", "--output", tmp_path]
    run = subprocess.run(
        [sys.executable, "-c", f"{script}; sys.exit(main())", *arguments], capture_output=True, text=True
    )
    assert run.returncode == 2
    assert "Cannot write" in run.stderr
    assert (tmp_path / "checkpoint.npz").read_bytes() == good


@pytest.mark.slow
def test_harmonic_draws_three_figures(tmp_path):
    assert command("harmonic", "--time", 12, output=tmp_path) == 0
    assert len(list(tmp_path.glob("figure*.png"))) == 3
    assert (2, 1) in mws.load(tmp_path / "harmonic_psd2_index2.npz").terms
    assert command("harmonic", output=tmp_path) == 2


@pytest.mark.slow
def test_the_built_wheel_runs_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    shutil.unpack_archive(wheel, tmp_path / "site", "zip")
    script = "import sys, openmm_mws.cli as c; assert sys.path[1] in c.__file__; sys.exit(c.main())"
    run = [sys.executable, "-c", script, *SMALL, "--time", "0.3", "--platform", "Reference", "--output", "out"]
    subprocess.run(run, check=True, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")})
    assert (tmp_path / "out" / "mobility.csv").exists()
