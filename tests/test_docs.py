"""Run the examples, and every code block of the manual.

The blocks are sized for real results. Here their step counts, particle counts and grids are scaled down; nothing else
about them is changed.
"""

import contextlib
import os
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import openmm
import pytest
from openmm import app

import openmm_mws as mws
from openmm_mws import cli

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "README_plugins.md", *sorted((ROOT / "docs").glob("*.md"))]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
SHORT = "particles = 30\ntime = 0.1\nmaxLag = 0.05\nequilibration = 0\n"
#: A page's step counts are divided by 12, or by this. Each run must still outlast its maxLag, to have error bars.
SHARES = {"README": 1, "README_plugins": 20, "tutorial": 3}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def assert_finite(printed):
    lines = [line for line in printed.splitlines() if re.search(r"(?<![a-z])(nan|inf)j?(?![a-z])", line, re.IGNORECASE)]
    assert not lines, "\n".join(["A number that is not finite was printed:", *lines])


@pytest.mark.parametrize("printed", ["T_eff  3.1 ± inf K", "[0.5 nan]", "μ = -inf", "(nan+nanj)", "0  NaN"])
def test_a_number_that_is_not_finite_is_seen(printed):
    assert_finite("an infinite box of 2 nanometers, for your information: 0.5 ± 0.1")
    with pytest.raises(AssertionError, match="not finite"):
        assert_finite(printed)


def run_script(path, *arguments, cwd):
    environment = os.environ | {"OPENMM_DEFAULT_PLATFORM": "CPU", "PYTHONUTF8": "1"}
    run = subprocess.run([sys.executable, path, *arguments], cwd=cwd, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert_finite(run.stdout)
    return run.stdout


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_example_ends_in_a_figure(script, tmp_path):
    printed = run_script(script, "--quick", cwd=tmp_path)
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 10_000
    if script.stem == "tune_parameter":
        misses = [abs(float(mean) - 0.6) for mean in re.findall(r": ⟨r²⟩ = ([\d.]+)", printed)]
        assert misses[-1] < misses[0] / 3


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda path: path.stem)
def test_python_blocks(page, tmp_path):
    source = "\n".join(block for block in blocks(page, "python") if "SLURMCluster" not in block)
    share = SHARES.get(page.stem, 12)

    def fewer(steps):
        return str(min(int(steps[0]), max(int(steps[0]) // share, 450)))

    source = re.sub(r"(?:(?<=\.step\()|(?<=steps=))[\d_]+", fewer, source)
    (tmp_path / "page.py").write_text(source.replace("YukawaFluid()", "YukawaFluid(40)"), encoding="utf-8")
    assert "±" in run_script("page.py", cwd=tmp_path)


def write_water():
    forcefield, model = app.ForceField("tip3p.xml"), app.Modeller(app.Topology(), [])
    model.addSolvent(forcefield, boxSize=openmm.Vec3(1.3, 1.3, 1.3))
    system = forcefield.createSystem(model.topology, nonbondedMethod=app.PME, nonbondedCutoff=0.6)
    Path("system.xml").write_text(openmm.XmlSerializer.serialize(system))
    app.PDBFile.writeFile(model.topology, model.positions, "start.pdb")


@pytest.mark.slow
def test_shell_and_toml_blocks(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (text,) = (block for page in PAGES for block in blocks(page, "toml"))
    Path("study.toml").write_text(text)
    assert len(mws.Study.read("study.toml")._points()) == 12
    Path("study.toml").write_text('noises = "white"\n' + SHORT)
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    for program, *arguments in (shlex.split(line, comments=True) for line in lines):
        if program == "make":  # .ci/run runs the tests; here it is enough that the target exists.
            subprocess.run(["make", "--dry-run", "-C", ROOT, *arguments], check=True, capture_output=True)
        elif program == "pip":  # tests/test_command.py builds and runs the wheel.
            assert re.fullmatch(r"\.\[(\w+)\]", arguments[1])[1] in PROJECT["optional-dependencies"]
        elif "--system" in arguments:
            write_water()
            assert cli.main([*arguments, "--max-lag=0.02", "--time=0.1", "--platform=CPU"]) == 0
        elif arguments[0] == "mobility":
            assert cli.main([*arguments, "--particles=30", "--time=0.2", "--equilibration=0", "--platform=CPU"]) == 0
        elif arguments[0] in ("paper", "harmonic"):  # Their own tests run them in small form.
            assert cli._parser().parse_args(arguments).verb == arguments[0]
        else:
            assert (program, cli.main(arguments)) == ("openmm-mws", 0)
    printed = capsys.readouterr().out
    assert "±" in printed
    assert_finite(printed)


def test_no_block_is_in_a_language_that_is_not_run():
    fences = {
        fence for page in PAGES for fence in re.findall(r"^```(.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    }
    assert fences <= {"", "python", "sh", "toml"}


def test_the_slurm_block_asks_for_one_gpu_a_worker(tmp_path, monkeypatch):
    jobqueue = pytest.importorskip("dask_jobqueue")
    real, scripts = jobqueue.SLURMCluster, []

    @contextlib.contextmanager
    def without_slurm(**options):
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with real(**options, scheduler_options=loopback) as cluster:
            monkeypatch.setattr(cluster, "adapt", lambda **_: scripts.append(cluster.job_script()))
            yield cluster

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jobqueue, "SLURMCluster", without_slurm)
    monkeypatch.setattr(mws, "sweep", lambda study, output, scheduler: None)
    Path("study.toml").write_text('noises = "white"')
    Path("page.py").write_text(blocks(ROOT / "docs" / "sweeps.md", "python")[-1])
    runpy.run_path("page.py", run_name="__main__")
    assert "#SBATCH --gres=gpu:1" in scripts[0]
    assert "--nthreads 1" in scripts[0]
    assert "--lifetime 230m" in scripts[0]


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_api_page_lists_every_public_name_and_the_gallery_every_example():
    page, gallery = ((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("api.md", "gallery.md"))
    assert set(re.findall(r"^::: openmm_mws\.(\w+)", page, re.MULTILINE)) == set(mws.__all__) - {"__version__"}
    assert all(f"(figures/{path.stem}.png)" in gallery for path in ROOT.glob("examples/*.py"))
