"""The mobility, the diffusion coefficient and their ratio."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arguments import BOLTZMANN
from .._types import Array, Value
from ..statistics import checks, mobility
from ..statistics.checks import Check
from ..statistics.estimate import Average, Estimate, blend, blend_share, ratio_of
from ..statistics.mobility import Sums
from ..statistics.travel import unlike_drifts
from .drawing import COLORS, band
from .frequency import Field, FrequencyResult
from .persistence import free_mobility, unreached_share
from .probed import Probed
from .steady import SteadyResult
from .stored import mobility_sums
from .summary import Row
from .tables import components

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A CMMotionRemover may take away this share of the mobility before the result is no longer that of the system.
_REMOVED_SHARE = 0.1
_TENSORS = ("chiTensor", "msdTensor", "mobilityTensor", "diffusionTensor", "probeMobilityTensor")
#: The long-time estimates, and their units.
_UNITS = {
    "mobility": "ps/dalton",
    "diffusion": "nm²/ps",
    "effectiveTemperature": "K",
    "driftVelocity": "nm/ps",
    "mobilityTensor": "ps/dalton",
    "diffusionTensor": "nm²/ps",
    "probeMobility": "ps/dalton",
    "probeMobilityTensor": "ps/dalton",
}


def no_weight(count: int, *, steady: bool = True) -> str:
    probe = "Add a Probe to the activity, which measures μ with a small real force. Or give" if steady else "Give"
    return (
        f"There is no weight for {count} of the measured particles, which have no Gaussian noise of their own. So χ, μ "
        f"and T_eff are NaN, and only the MSD and D are measured. {probe} them a temperature above zero or an "
        "ActiveNoise, or leave them out with atomSubset."
    )


def _mean_of_diagonal(tensor: Average) -> Average:
    return tensor.map(lambda t: np.einsum("...aa->...", t) / t.shape[-1])


class MobilityResult(SteadyResult):
    """What a `MobilityReporter` measured. Each field below is an `Estimate` in OpenMM's units.

    Attributes
    ----------
    chi
        χ(t): the mean displacement along a constant force on one particle, per unit of force.
    msd
        The mean square displacement, summed over axes. With `removeDrift` it is about the mean displacement, or about
        each particle's own if those clearly differ.
    mobility
        μ, the slope of χ over the second half of the lags.
    diffusion
        D, the slope of MSD/(2 × dimensions) over the same lags.
    effectiveTemperature
        D/μ, in kelvin. Only in equilibrium is it the bath's temperature. If μ cannot be told from zero, its error is
        infinite.
    driftVelocity
        The mean velocity along each axis. It is NaN in a file from before it was measured.
    chiTensor, msdTensor
        With `tensor`: (lags, d, d), for the motion along a under a force along b, and for ⟨Δx_a Δx_b⟩.
    mobilityTensor, diffusionTensor
        With `tensor`: the slopes of the first, and of half the second. The scalars are the means of their diagonals.
    probeMobility, probeMobilityTensor
        With a `Probe`: μ from that real force, and with `tensor` its matrix. The Probe's own share is then taken out of
        the MSD and D. If the particles have no weight, `mobility` and `mobilityTensor` are these, and χ is NaN.
    """

    kind = "mobility"
    fields = tuple(_UNITS)
    chi: Estimate
    msd: Estimate
    mobility: Estimate
    diffusion: Estimate
    effectiveTemperature: Estimate
    driftVelocity: Estimate
    chiTensor: Estimate
    msdTensor: Estimate
    mobilityTensor: Estimate
    diffusionTensor: Estimate
    probeMobility: Estimate
    probeMobilityTensor: Estimate

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            hint = ": give the MobilityReporter tensor=True" * (name in _TENSORS)
            if name.startswith("probe") and "probe" not in vars(self).get("parameters", ()):
                hint = ": give the integrator a Probe that acts on the measured particles"
            raise AttributeError(f"This MobilityResult has no {name!r}{hint}")

    def _analyse(self, variants: Sequence[Average]) -> tuple[list[Average], dict[str, Check]]:
        parameters, sums, short = self.parameters, mobility_sums(self.parameters), self._short
        about_mean = parameters.get("removeDrift", False)
        with np.errstate(divide="ignore", invalid="ignore"):
            mean, covariance = mobility.displacements(sums, variants[0])
        self.driftVelocity = mean.map(lambda m: m[:, short] / self.time[short]).estimate()
        square, outer = sums.of(variants[0], "square"), sums.of(variants[0], "outer")
        probed, weightless = Probed.of(parameters, sums, variants[0], self.time), parameters.get("weightless")
        if probed:
            square -= _mean_of_diagonal(probed.share)
            covariance, outer = covariance - probed.share, outer - probed.share
        if about_mean:
            unlike = self._unlike_drifts(self._slope([covariance]).value / 2, probed)
            outer = covariance = covariance + -np.square(self.time)[:, None, None] * unlike
            square = _mean_of_diagonal(covariance)
        self._tensors = [self._chi(sums, means, variant) for variant, means in enumerate(variants)]
        self._chis = [_mean_of_diagonal(tensor) for tensor in self._tensors]
        self._spread = square.map(lambda s: s / 2)

        curves = {"the slope of χ": self._chis, "the slope of the MSD": [self._spread]}
        mu, diffusion = self._slope(self._chis), self._slope([self._spread])
        if sums.tensor:
            self.chiTensor, self.msdTensor = self._blended_tensor(self._tensors), outer.estimate()
            self.mobilityTensor = self._blended_tensor([self._slope([tensor]) for tensor in self._tensors])
            self.diffusionTensor = self._slope([outer]).estimate() / 2
            curves |= {"the slope of an entry of χ": self._tensors, "the slope of an entry of the MSD": [outer]}
        halves = {
            name: (self._slope(each, 0.5, 0.75), self._slope(each, 0.75, 1))
            for name, each in curves.items()
            if not (weightless and "χ" in name)
        }
        if probed:
            real = self._add_probe(probed, halves)
            mu = real if weightless else mu
        self.chi, self.msd = blend(self._chis).estimate(), square.map(lambda s: sums.axes * s).estimate()
        self.mobility, self.diffusion = mu.estimate(), diffusion.estimate()
        self.effectiveTemperature = ratio_of(diffusion, mu) / BOLTZMANN

        plateau = self._plateau(halves)
        if plateau.passed and (coasting := self._coasting()):
            plateau = self._settled = coasting
        isotropy = checks.isotropy(covariance.map(lambda c: c[:, -1]))
        self._unlike_axes = isotropy is not None
        if not about_mean:
            about = diffusion.value - 0.75 * self.time[-1] * np.mean(self.driftVelocity.value**2)
            unlike = self._unlike_drifts(np.full((1, 1), about), probed)
        self._own_drifts = bool(unlike.any())
        pulled = any(run.monitor_sums.shape[1] == len(checks.MONITORS) for run in self._runs)
        unmeasured = weightless and not probed
        further = {
            "weights": Check(False, weightless, no_weight(weightless)) if weightless and unmeasured else None,
            "isotropy": None if sums.tensor else isotropy,
            "flow": None
            if about_mean
            else checks.flow(self.driftVelocity, unlike.item(), self.diffusion, self.time[-1], pulled=pulled),
        }
        if probed:
            tensors = (self.diffusionTensor, self.probeMobilityTensor) if sums.tensor else ()
            own = [np.diag(each.value) for each in tensors] or [diffusion.value, self.probeMobility.value]
            further |= {"probe": probed.check(*own), "hold": probed.check_hold(self.probeMobility)}
        found = {name: check for name, check in further.items() if check is not None}
        if unmeasured:
            return [diffusion], {"plateau": plateau, **found}
        return [mu, diffusion], {"plateau": self._meaningful(plateau), **found}

    def _add_probe(self, probed: Probed, halves: dict[str, tuple[Average, Average]]) -> Average:
        """Set the Probe's fields, add them to the `halves` that must be on a plateau, and return its scalar."""
        whole, early, late = probed.mobility(0.5, 1), probed.mobility(0.5, 0.75), probed.mobility(0.75, 1)
        self.probeMobility = _mean_of_diagonal(whole).estimate()
        halves["the Probe's mobility"] = _mean_of_diagonal(early), _mean_of_diagonal(late)
        if self.parameters.get("tensor"):
            self.probeMobilityTensor = whole.estimate()
            halves["an entry of the Probe's mobility"] = early, late
            if self.parameters["weightless"]:
                self.mobilityTensor = self.probeMobilityTensor
        return _mean_of_diagonal(whole)

    def _coasting(self) -> Check | None:
        """Fail if the particles move much as free ones would, and those would not have lost their momentum."""
        reached, limit = free_mobility(self.parameters, self.time[-1] / 2, self.time[-1])
        return checks.coasting(1 - reached / limit) if self.mobility.value > reached / 2 else None

    def _unlike_drifts(self, diffusion: Array, probed: Probed | None) -> Array:
        """Return the covariance of the bodies' own drift velocities, or zeros. It has the shape of their D."""
        travels = [run.provenance["travel"] for run in self._runs if "travel" in run.provenance]
        # Particles that have yet to turn cannot be told from ones that drift.
        if checks.persistence(unreached_share(self.parameters, self.time[-1] / 2, self.time[-1])):
            travels = []
        if probed and travels:  # How far the bodies went over a whole run includes what the Probe did.
            added = probed.diffusion_over(np.mean([each["time"] for each in travels]))
            diffusion = diffusion + (added if diffusion.size > 1 else np.diag(added).mean())
        return unlike_drifts(travels, diffusion, self.time[-1])

    def _slope(self, curves: Sequence[Average], start: float = 0.5, end: float = 1) -> Average:
        return blend([mobility.slope(curve, self.time, start, end) for curve in curves])

    @staticmethod
    def _blended_tensor(variants: Sequence[Average]) -> Estimate:
        """All entries get the blend of the scalar, which thus stays the mean of the diagonal."""
        share = blend_share([_mean_of_diagonal(tensor) for tensor in variants])
        return blend(variants, np.asarray(share)[..., None, None]).estimate()

    def _chi(self, sums: Sums, means: Average, variant: int) -> Average:
        parameters = self.parameters
        free = parameters["freeMobilities"][variant] if "drives" in parameters else parameters["freeMobility"]
        known = np.broadcast_to(free, (sums.paths, sums.axes)) if parameters["controlVariate"] else None
        chi = mobility.chi(sums, means, self.time, self._short, known)
        return chi.map(lambda c: c * np.nan) if parameters.get("weightless") else chi

    def _meaningful(self, plateau: Check) -> Check:
        """Fail a plateau whose slope is not a mobility."""
        removed = self.parameters.get("removedMobility") or 0
        if removed and removed > _REMOVED_SHARE * self.mobility.value:
            return Check(
                False,
                plateau.statistic,
                f"A CMMotionRemover holds the centre of mass, whose own mobility ({removed:.3g}) is not small beside "
                f"the {self.mobility} that is left. For a single molecule that rest is an artefact of the step, and μ, "
                "D and T_eff mean nothing. Leave the remover out, as with createSystem(removeCMMotion=False).",
            )
        if plateau.passed and np.isnan(self.mobility.error):
            return Check(False, plateau.statistic, "No plateau shows yet: the run is too short to give μ an error.")
        if plateau.passed and not self.mobility.value > 3 * self.mobility.error:
            return Check(
                False,
                plateau.statistic,
                f"No plateau shows: the mobility, {self.mobility}, cannot be told from zero, so D/μ means nothing. "
                "Either the particles are confined or the run is too short.",
            )
        return plateau

    def atFrequency(self, omega: Value) -> FrequencyResult:
        """Return the complex mobility, the velocity spectrum and T_eff at angular frequencies `omega`, in 1/ps.

        They must lie between 2π/maxLag and half the reciprocal of the shortest lag.
        """
        frequencies = self._frequencies(omega)
        real, imaginary = frequencies.rate(self._chis)
        diffusion = frequencies.rate([self._spread])[0]
        fields = {
            "mobility": Field.of(real, imaginary),
            "velocitySpectrum": Field.of(diffusion, factor=2),
            "effectiveTemperature": Field.temperature(diffusion, real),
        }
        if self.parameters.get("tensor"):
            fields["mobilityTensor"] = Field.of(*frequencies.rate(self._tensors))
        return self._by_frequency(frequencies, fields)

    def _remarks(self) -> list[str]:
        if not self.parameters.get("driven") or self.parameters["weightless"]:
            return []
        return [
            f"The system is driven, so T_eff = D/μ is not the bath's temperature of "
            f"{self.parameters['meanTemperature']:.4g} K. It includes what the drives add to D."
        ]

    def _summary(self) -> tuple[str, list[Row]]:
        parameters, groups = self.parameters, self.parameters.get("groups")
        hidden = () if parameters.get("tensor") or parameters.get("removeDrift") else ("driftVelocity",)
        rows = [Row(n, vars(self)[n], unit, True) for n, unit in _UNITS.items() if n in vars(self) and n not in hidden]
        real = "μ and T_eff" if parameters.get("weightless") else "probeMobility"
        subject = [
            f"Mobility of {len(groups)} groups" if groups else f"Mobility{self._of_whom()}",
            *["a mean over unlike particles"] * (not groups and self._has_unlike_particles()),
            *["a mean over unlike axes"] * self._unlike_axes,
            *["about each one's own drift" if self._own_drifts else "about the mean drift"]
            * bool(parameters.get("removeDrift")),
            *[f"with {real} from a Probe's real force"] * ("probe" in parameters),
        ]
        return ", ".join(subject), rows

    def _has_unlike_particles(self) -> bool:
        parameters, count = self.parameters, self.parameters["numParticles"]
        chosen = parameters["atomSubset"] or np.flatnonzero(np.broadcast_to(parameters["masses"], count))
        settings = [parameters[key] for key in ("masses", "frictionCoeff", "temperature")]
        settings += [values for drive in parameters.get("activity", ()) for values in drive.values()]
        return any(isinstance(values, list) and np.ptp(np.take(values, chosen)) > 0 for values in settings)

    def _curves(self) -> dict[str, Estimate]:
        curves = {"chi": self.chi, "msd": self.msd}
        if self.parameters.get("tensor"):
            curves |= components("chi", self.chiTensor, 1, axes=True) | components("msd", self.msdTensor, 1, axes=True)
        return curves

    def _draw(self, ax: "Axes") -> None:
        # A driven system's bath may be cold, and χ would then lie flat beside the MSD.
        driven, axes = self.parameters.get("driven"), self.parameters["dimensions"]
        kT = BOLTZMANN * (self.effectiveTemperature.value if driven else self.parameters["meanTemperature"])
        name, pairs = r"$kT_\mathrm{eff}$ χ" if driven else "kT χ", {"": (self.chi, self.msd / axes)}
        if self.parameters.get("tensor"):
            axes, entries = 1, [(a, a) for a in range(axes)] + [(0, 1), (1, 0)]
            pairs = {
                f"$_{{{'xyz'[a]}{'xyz'[b]}}}$": (self.chiTensor[:, a, b], self.msdTensor[:, a, b]) for a, b in entries
            }
        for i, (entry, (chi, square)) in enumerate(pairs.items()):
            if not self.parameters.get("weightless"):
                band(ax, self.time, chi, kT, color=COLORS[i], label=f"{name}{entry}(t)")
            label = f"MSD{entry}(t) / {2 * axes}"
            band(ax, self.time, square, 0.5, color=COLORS[i if entry else 1], linestyle="--", label=label)
        ax.set(xlabel="lag t (ps)", ylabel=f"{name} and MSD / {2 * axes} (nm²)")
        if self._short and len(pairs) == 1:
            ax.set(xscale="log", yscale="log")
        ax.legend(ncols=1 + (len(pairs) > 1))
