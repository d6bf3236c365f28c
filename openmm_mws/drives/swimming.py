"""A force along a direction that wanders, and that may sense its surroundings."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arguments import brief
from .._limits import STEERINGS
from .._types import Array, Json
from ..expressions import evaluate, parse
from ..expressions.given import AXES, checked, per_dof
from ..noise import Noise
from . import exponential
from . import steering as steerings
from .base import Drive
from .density import LocalDensity
from .program import XI, DriveProgram, Frame

#: A speed factor may be below zero by this much, which is rounding.
_ROUNDING = 1e-6


def unit_vector(vector: str) -> str:
    return f"{vector}/sqrt(dot({vector}, {vector}))"


class Swimmer(Drive):
    """What `ActiveBrownian` and `RunAndTumble` share: the arguments `speedFactor`, `sensing` and `steering`."""

    def __init__(self, numbers: Mapping[str, Array], speedFactor: Any, sensing: Any, steering: Any) -> None:
        if not isinstance(sensing, LocalDensity | None):
            raise TypeError(f"sensing must be a LocalDensity, not {brief(sensing)}")
        factor = None if speedFactor is None else _checked_factor(speedFactor, sensing)
        if factor is None and sensing is not None:
            raise ValueError("sensing does nothing without a speedFactor that uses density, such as 'exp(-density)'")
        steering = steerings.listed(steering)
        STEERINGS.check(len(steering), "The drive")
        self._senses = {"speedFactor": factor, "sensing": sensing, "steering": tuple(steering) or None}
        options = {
            "speedFactor": factor,
            "sensing": sensing and sensing._describe(),
            "steering": [each._describe() for each in steering],
        }
        own = {f"steering{k}": each._values for k, each in enumerate(steering) if each._values is not None}
        super().__init__({**numbers, **own}, options={name: value for name, value in options.items() if value})

    @classmethod
    def _rebuilt(cls, numbers: Mapping[str, Any], noise: Noise | None, options: Json) -> Drive:
        described = enumerate(options.get("steering", ()))
        senses: Json = {
            "speedFactor": options.get("speedFactor"),
            "sensing": LocalDensity(**options["sensing"]) if "sensing" in options else None,
            "steering": [steerings.rebuilt(each, numbers.get(f"steering{k}")) for k, each in described],
        }
        own = {name: values for name, values in numbers.items() if not name.startswith("steering")}
        return cls(**(own | {name: value for name, value in senses.items() if value}))

    def _arguments(self) -> Json:
        own = {name: value for name, value in super()._arguments().items() if name in self._numbers}
        # One that was pickled by release 0.4 has no senses.
        senses = {name: value for name, value in vars(self).get("_senses", {}).items() if value}
        return {name: value for name, value in own.items() if not name.startswith("steering")} | senses

    def __getattr__(self, name: str) -> Any:
        absent = name in ("speedFactor", "sensing", "steering") and name not in self._arguments()
        return None if absent else super().__getattr__(name)

    def _diffusion(self, rate: Array, omega: Array, dimensions: int, start: float, end: float) -> tuple[Array, Array]:
        """Return `freeDiffusion`. One that is steered may forget its direction even if its own `rate` is zero."""
        square = self.speed**2 / dimensions * (rate > 0 if self.steering else 1)
        return exponential.diffusion(np.asarray(square), rate, omega, dimensions, start, end)


def _checked_factor(given: Any, sensing: LocalDensity | None) -> str:
    text = checked(given, "speedFactor", (*AXES, "density"))
    names = parse(text).names()
    if ("density" in names) != (sensing is not None):
        cause = "does not use density, so sensing would do nothing" if sensing else "uses density"
        raise ValueError(
            f"speedFactor={brief(text)} {cause}. Give both sensing=LocalDensity(...) and density, or neither."
        )
    if not names and evaluate(parse(text), {}) < 0:
        raise ValueError(f"speedFactor={brief(text)} is negative")
    return text


@functools.lru_cache(maxsize=64)
def _largest(factor: str) -> float:
    """Return about how large a speed factor gets, and at least 1. It only sets what counts as a blow-up."""
    points = np.random.default_rng(0).uniform(-1, 1, (4, 4096)) * np.geomspace(0.1, 100, 4096)
    values = evaluate(parse(factor), dict(zip(AXES, points, strict=False)) | {"density": np.abs(points[3])})
    return float(np.clip(np.nan_to_num(values, posinf=0).max(), 1, 1e4))


class Swimming(DriveProgram):
    """``f = ξ speed n``, where n starts uniform, decorrelates at the rate `forgetting` and turns at `turning`.

    Those are columns, with one row or one for each particle. The drive says how `direction` advances. That step adds
    `steer` to the direction before it is normalised, and ends with the `definitions`.
    """

    direction: str

    def __init__(self, frame: Frame, drive: Swimmer, forgetting: Array, turning: Array) -> None:
        speed = drive._column("speed")
        super().__init__(frame, rate=np.hypot(forgetting, turning) * (speed > 0))
        self._speed, self.direction = speed[:, 0], frame.name("n")
        gain = self.array("gain", speed * exponential.hold(forgetting * frame.dt, turning * frame.dt))
        n, factor = self.direction, self._add_factor(drive) if drive.speedFactor else ""
        self.force = f"{XI}*{frame.number('speed')}*{factor}{n}"
        self.held = f"{XI}*{gain}*{factor}{n}"
        #: Defines ``mws_g``, a Gaussian vector along the moving axes.
        self.draw = f"; mws_g = {'mws_in_plane*' * (frame.dimensions == 2)}gaussian"
        # A direction that was given before the first step is kept.
        self.start = [(n, f"select(dot({n}, {n}), {n}, {unit_vector('mws_g')}){self.draw}")]

        self.steer, self.definitions = "", ""
        added = [each._add_to(self, f"steering{k}") for k, each in enumerate(drive.steering or ())]
        self.paces += [pace for _, pace in added]
        if added or frame.steered:
            # Steering comes out too weak by half of what the direction forgets in a step, so that must be less still.
            name, times = (
                ("tumbleRate", 1) if "tumbleRate" in drive._numbers else ("rotationalDiffusion", frame.dimensions - 1)
            )
            self.paces.append(f"{2.5 * times}*{frame.number(name)}*vector(1, 0, 0)")
            if turning.any():
                # The field is read half a turn of the step early. That mixes the response across it, which is larger
                # by the turning over the forgetting, into the one along it.
                mixing = turning**2 / (forgetting + 0.02 * np.abs(turning) + 1e-300) * ((speed > 0) | ~speed.any())
                self.paces.append(f"{float(mixing.max())!r}*vector(1, 0, 0)")
            field = f"mws_h - dot(mws_h, mws_n)*mws_n; mws_h = {' + '.join(h for h, _ in added)}" if added else "0"
            self.steer, self.definitions = " + dt*mws_turn", f"; mws_turn = {field}; mws_n = {n}"

    def _add_factor(self, drive: Swimmer) -> str:
        """Keep the speed factor in a variable. Once it has been negative or not finite, that stays at -1."""
        text, factor = drive.speedFactor, self.frame.name("boost")
        value = per_dof(text, {"density": drive.sensing._add_to(self)} if drive.sensing else {})
        sound = f"step({factor})*step(mws_value + {_ROUNDING!r}*step(m))*step(1e30*step(m) - mws_value)"
        kept = f"select({self.frame.number('speed')}, select({sound}, abs(mws_value), -step(m)), step(m) - 1)"
        self.sense.append((factor, f"{kept}; mws_value = {value}"))
        self.faults[factor] = (
            f"speedFactor={brief(text)} was negative or not finite. It must be zero or positive wherever a swimmer can "
            "be, as max(0, ...) would make it"
        )
        self.factors.append(factor)
        self.fields.append(text)
        self._speed = self._speed * _largest(text)
        return f"step({factor})*{factor}*"

    def impulse(self, xi: Array, time: float) -> Array:
        return xi * self._speed * time
