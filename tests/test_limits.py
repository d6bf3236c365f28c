"""Absurd sizes from a user or a file are refused at once, and large ones work."""

import functools
import io
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import openmm
import pytest
import support as s
from hypothesis import given, settings
from hypothesis import strategies as st

import openmm_mws as mws
from openmm_mws import _limits
from openmm_mws.dynamics.variables import per_dof

WHITE, DATA = mws.WhiteNoise(), Path(__file__).parent / "data"


def field(text):
    return mws.FieldPerturbation(text, "0", "0")


def nested(wrap, start, depth):
    return functools.reduce(lambda inner, _: wrap(inner), range(depth), start)


def many_fields(count, noise=WHITE):
    return mws.MalliavinIntegrator(1, 1, 1, noise, perturbations=dict.fromkeys(map(str, range(count)), field("x")))


ABSURD = {
    "parentheses": lambda: field("(" * 9000 + "x" + ")" * 9000),
    "calls": lambda: field("sin(" * 2000 + "x" + ")" * 2000),
    "signs": lambda: field("-" * 9000 + "x"),
    "tower": lambda: field("x^" * 9000 + "x"),
    "length": lambda: field("x+" * 10**7 + "x"),
    "powers of powers": lambda: field(nested("({})^63".format, "x", 20)),
    "order": lambda: mws.PSD2Noise(persistenceTime=1, order=10**9),
    "modes": lambda: mws.LorentzianNoise([(1, 1, 1)] * 10**5),
    "matrices": lambda: mws.LinearNoise(np.eye(1000), np.eye(1000), np.ones(1000)),
    "mixtures of mixtures": lambda: nested(lambda noise: mws.MixedNoise([(1, noise)]), WHITE, 2000),
    "doubling mixtures": lambda: nested(lambda noise: mws.MixedNoise([(1, noise), (0, noise)]), WHITE, 30),
    "perturbations": lambda: many_fields(10**4),
    "stages": lambda: mws.MalliavinIntegrator(1, 1, 1, WHITE, stages=10**6),
    "lists": lambda: mws.MalliavinIntegrator(nested(lambda x: [x], 1, 5000), 1, 1, WHITE),
    "temperatures": lambda: mws.MalliavinIntegrator(range(10**12), 1, 1, WHITE),
    "subset": lambda: mws.MobilityReporter(None, 10, 1, atomSubset=range(10**30)),
    "selection": lambda: mws.MobilityReporter(None, 10, 1, atomSubset="index 1 or " * 10**5),
    "targets": lambda: mws.FieldPerturbation("1", "0", "0", particles=range(10**12)),
    "interval": lambda: mws.MobilityReporter(None, 10**17, 1),
    "lag": lambda: s.measure(s.simulation(s.wells(1), s.integrator()), 1, mws.MobilityReporter(None, 2, 1e300)),
    "fluid": lambda: mws.YukawaFluid(10**12),
    "time": lambda: mws.Study(["white"], time=1e300),
    "grid": lambda: mws.Study(["ou"], range(1, 10**12)),
    "workers": lambda: mws.sweep(mws.Study(["white"]), "never", workers=10**6),
}


@pytest.mark.parametrize("name", ABSURD)
def test_absurd_arguments_are_refused_in_a_line(name):
    with pytest.raises(ValueError, match="the limit is") as caught:
        ABSURD[name]()
    assert len(str(caught.value)) < 500


def test_numbers_and_selections_beyond_what_the_libraries_hold():
    with pytest.raises(ValueError, match=r"below 2\*\*63"):
        mws.MobilityReporter(None, 10**5000, 1)
    with pytest.raises(ValueError, match="nested that deep"):
        s.measure(
            s.simulation(s.wells(1), s.integrator()),
            1,
            mws.MobilityReporter(None, 2, 1, atomSubset="(" * 500 + "all" + ")" * 500),
        )


def test_a_long_fourier_series_and_the_deepest_nesting_are_right():
    series = "+".join(f"sin({n}*x)/{n}" for n in range(1, 501))
    deep = nested("cos({})".format, "x", _limits.NESTING.most)
    stepper = s.integrator(perturbations={"p": mws.FieldPerturbation(series, deep, "0")})
    sim = s.simulation(s.particles(1), stepper, positions=[[1, 0, 0]])
    sim.step(1)
    n = np.arange(1, 501)
    assert per_dof(stepper, "mws_p0_force")[0, :2] == pytest.approx([np.sum(np.sin(n) / n), nested(np.cos, 1, 32)])


@pytest.mark.parametrize(
    "text", ["#" * 2_000_000, "noises = " + "[" * 10**5, "a." * 10**5 + "a = 1", "[" + "a." * 10**5 + "a]"], ids=len
)
def test_absurd_study_files(text, tmp_path):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(ValueError, match="the limit is"):
        mws.Study.read(tmp_path / "study.toml")


def rewritten(name, path, header=None, compression=zipfile.ZIP_STORED, **entries):
    with zipfile.ZipFile(DATA / name) as source, zipfile.ZipFile(path, "w", compression) as target:
        if header is not None:
            np.save(stream := io.BytesIO(), np.frombuffer(header.encode(), dtype=np.uint8))
            entries["header"] = stream.getvalue()
        for entry in source.namelist():
            target.writestr(entry, entries.get(entry.removesuffix(".npy")) or source.read(entry))
    return path


def header_of(name):
    return json.loads(np.load(DATA / name)["header"].tobytes())


def test_files_that_ask_for_terabytes(tmp_path):
    name, path, claim = "v1_mobility_result.npz", tmp_path / "file", io.BytesIO()
    np.lib.format.write_array_header_1_0(claim, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    lags = header_of(name)
    lags["parameters"]["maxLagReports"] = 10**400
    for options, message in (
        ({"run0_sums": claim.getvalue()}, "that it claims"),
        ({"run0_sums": bytes(400_000_000), "compression": zipfile.ZIP_DEFLATED}, "would unpack to"),
        ({"header": "[" * 10**6}, "damaged"),
        ({"header": json.dumps(lags)}, "the limit is"),
    ):
        with pytest.raises(ValueError, match=message):
            mws.load(rewritten(name, path, **options))
    assert mws.load(rewritten(name, path, compression=zipfile.ZIP_DEFLATED)).duration == mws.load(DATA / name).duration


def places(node):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(value, dict | list):
            yield from places(value)


@settings(max_examples=200)
@given(
    name=st.sampled_from(["v1_mobility_result.npz", "v1_response_result.npz"]),
    place=st.integers(0, 1000),
    value=st.sampled_from([..., None, -1, 0, 10**13, 1e300, "text", [], [10**9] * 3, {}]),
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_any_damage_to_a_header_is_a_value_error_or_harmless(name, place, value, tmp_path_factory):
    header = header_of(name)
    node, key = (found := list(places(header)))[place % len(found)]
    node.pop(key) if value is ... else node.__setitem__(key, value)
    path = rewritten(name, tmp_path_factory.getbasetemp() / "damaged", json.dumps(header))
    try:
        outcome = len(mws.load(path).time)
    except ValueError as error:
        outcome = str(path) in str(error)
    assert outcome in (3, True)


def test_an_integrator_whose_record_asks_too_much():
    record = {
        "inertial": False,
        "noise": {"type": "PSD2Noise", "persistenceTime": 1, "order": 10**9},
        "perturbations": {},
    }
    stepper = openmm.CustomIntegrator(1)
    stepper.addGlobalVariable("mws_record_" + json.dumps(record).encode().hex(), 0)
    with pytest.raises(ValueError, match="the limit is 24"):
        mws.restore(stepper)


def test_the_manual_states_every_limit():
    page = (Path(__file__).parent.parent / "docs" / "limits.md").read_text(encoding="utf-8")
    stated = re.findall(r"\| ([\d,]+) \|$", page, re.MULTILINE)
    limits = [f"{limit.most:,}" for limit in vars(_limits).values() if isinstance(limit, _limits.Limit)]
    assert sorted(stated) == sorted(limits)
