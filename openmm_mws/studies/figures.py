"""The figures that the command writes. None goes through pyplot, so none needs a display."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._arguments import BOLTZMANN
from .._files import replacing
from ..noise import Noise
from ..results import Result
from ..results.drawing import COLORS, MARKERS, Mark, band, estimates_against, plain_logarithms
from .harmonic import Index
from .sweep import Point, point_of

#: Label, colour, line and marker, so that no reader depends on colour alone.
_STYLES: dict[str, tuple[str, str, Any, str]] = {
    "white": ("white", COLORS[6], "-.", "D"),
    "ou": ("OU", COLORS[2], "-", "o"),
    "psd1": ("PSD1", COLORS[0], "--", "s"),
    "psd2": ("PSD2", COLORS[1], ":", "^"),
}
_SYMBOLS = {"speed": "v", "rotationalDiffusion": "Dr", "tumbleRate": "α", "driveTime": "τ", "angularVelocity": "Ω"}
_LAG = r"lag $t$ ($\xi\sigma^2/kT$)"


def _figure(rows: int, columns: int, width: float = 4.4, height: float = 3.4) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def _save(figure: Figure, path: Path) -> None:
    with replacing(path) as stream:
        figure.savefig(stream, format="png", dpi=130)


def _flagged(label: str, point: Point) -> str:
    return f"{label} ({', '.join(point.flags)})" if point.flags else label


def activity_label(point: Point, without: Sequence[str] = ()) -> str:
    shown = {
        name: value
        for name, value in point.activity.items()
        if name not in without and (value or name != "angularVelocity")
    }
    return ", ".join(value if name == "drive" else f"{_SYMBOLS[name]} = {value:g}" for name, value in shown.items())


def _bath_label(point: Point) -> str:
    return f"{_STYLES[point.noise][0]} noise" + (f", τp = {point.persistenceTime:g}" if point.persistenceTime else "")


def _density_label(point: Point) -> str:
    return "" if point.density is None else f"density {point.density:g}"


def _is_reduced(points: Sequence[Point]) -> bool:
    """Tell a ready fluid from a System in OpenMM's units."""
    return all(point.result is not None and "q6End" in point.result.provenance[0]["notes"] for point in points)


def single(result: Result, path: Path) -> None:
    """Draw one result. A run of a ready fluid gets its reduced units and its numbers."""
    figure, (ax,) = _figure(1, 1, 6, 4)
    result.plot(ax)
    if result.kind == "mobility" and "q6End" in result.provenance[0]["notes"]:
        point = point_of(result)
        setting = ", ".join(filter(None, [_bath_label(point), activity_label(point)]))
        title = rf"{result.parameters['numParticles']} particles, {setting}"
        ratio = rf"$T_\mathrm{{eff}}/T$ = {point.temperatureRatio}"
        ax.set(xlabel=_LAG, ylabel=ax.get_ylabel().replace("nm²", "σ²"))
        ax.set_title(f"{title}\n{_flagged(ratio, point)}", fontsize="medium")
    elif failed := [name for name, check in result.checks.items() if not check.passed]:
        ax.set_title(f"failed checks: {', '.join(failed)}", fontsize="medium")
    _save(figure, path)


def spectra(noises: Mapping[str, Noise], path: Path) -> None:
    """Draw the paper's first figure."""
    figure, axes = _figure(2, 2)
    grids = np.linspace(-6, 6, 601), np.geomspace(0.05, 50, 300), np.linspace(0, 3, 300), np.geomspace(1, 10, 600)
    for name, noise in noises.items():
        label, color, line, _ = _STYLES[name]
        for i, (ax, x) in enumerate(zip(axes, grids, strict=True)):
            y = noise.spectrum(x) if i < 2 else noise.correlation(x)
            ax.plot(x, np.abs(y) if i == 3 else y, label=label, color=color, linestyle=line)
    for ax in axes[:2]:
        ax.set(xlabel=r"$\omega\tau_p$", ylabel=r"spectrum $\hat c(\omega)/2\xi kT$")
    axes[2].set(xlabel=r"$t/\tau_p$", ylabel=r"correlation $c(t)\,\tau_p/2\xi kT$")
    axes[3].set(xlabel=r"$t/\tau_p$", ylabel=r"$|c(t)|\,\tau_p/2\xi kT$")
    for ax in axes[1::2]:
        ax.set(xscale="log", yscale="log")
    axes[0].legend()
    _save(figure, path)


def harmonic_index(indices: Mapping[str, Index], observable: str, path: Path) -> None:
    """Draw the paper's second or third figure: exact lines under simulated points."""
    figure, axes = _figure(1, len(indices), height=4.4)
    for ax, (name, index) in zip(axes, indices.items(), strict=True):
        curves = [("total", COLORS[6], "o", index.exact.response, index.simulated.response)]
        for i, ((j, k), exact) in enumerate(index.exact.terms.items()):
            if exact.any():
                factor = "2" if (j, k) == (2, 1) else ""
                derivative = (observable, rf"\dot{{{observable}}}", rf"\ddot{{{observable}}}")[k]
                label = rf"${factor}\langle {derivative}\,p_{{{j}{k}}}\rangle$"
                curves.append((label, COLORS[i], "s^vDP*"[i], exact, index.simulated.terms[j, k]))
        for label, color, marker, exact, simulated in curves:
            ax.plot(index.time, exact, color=color, linewidth=1)
            style: dict[str, Any] = {
                "color": color,
                "marker": marker,
                "markersize": 3.5,
                "linestyle": "",
                "elinewidth": 0.8,
            }
            ax.errorbar(index.simulated.time, simulated.value, simulated.error, label=label, **style)
        ax.set(title=_STYLES[name][0], xlabel=r"$t$ ($\xi/k$)", ylabel=rf"$d\langle {observable}(t)\rangle/d\lambda$")
        ax.legend(ncols=3, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.18), frameon=False)
    _save(figure, path)


def _panels(count: int, width: float, height: float) -> tuple[Figure, Any]:
    columns = min(count, 2 if count <= 4 else 4)
    figure, axes = _figure(-(-count // columns), columns, width, height)
    for ax in axes[count:]:
        ax.remove()
    return figure, axes[:count]


def curves(points: Sequence[Point], path: Path) -> None:
    """Draw the paper's fourth figure: χ and the MSD. A panel has one curve for each spectrum, or for each speed."""
    panels: dict[str, list[Point]] = {}
    reduced = _is_reduced(points)
    for point in sorted(points, key=lambda p: (p.density or 0, -p.persistenceTime, p.activity.get("speed", 0))):
        driven = f"{_bath_label(point)}\n{activity_label(point, ['speed'])}"
        bath = f"τp = {point.persistenceTime:g}" if point.persistenceTime else "white noise"
        title = ", ".join(filter(None, [_density_label(point), driven if point.activity else bath]))
        panels.setdefault(title, []).append(point)
    figure, axes = _panels(len(panels), 4.8, 3.8 + 0.15 * max(map(len, panels.values())))
    for ax, (title, members) in zip(axes, panels.items(), strict=True):
        for i, point in enumerate(members):
            assert point.result is not None
            time, parameters = point.result.time, point.result.parameters
            label, color, _, marker = _STYLES[point.noise]
            if point.activity:
                label, color, marker = f"v = {point.activity['speed']:g}", COLORS[i % 7], MARKERS[i % 7]
            style = {"color": color, "marker": marker, "markersize": 4, "markevery": 0.15, "linewidth": 1.2}
            kT = BOLTZMANN * parameters["meanTemperature"] or 1
            band(ax, time, point.result.chi, kT, label=_flagged(label, point), **style)
            band(ax, time, point.result.msd, 0.5 / parameters["dimensions"], linestyle="--", fillstyle="none", **style)
        ylabel = rf"$kT\chi$ (solid), MSD / $2d$ (dashed) ({'σ²' if reduced else 'nm²'})"
        ax.set(xscale="log", yscale="log", xlabel=_LAG if reduced else "lag $t$ (ps)", ylabel=ylabel)
        ax.set_title(title, fontsize="medium")
        plain_logarithms(ax)
        columns = 1 if any(point.flags for point in members) else 3
        ax.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.2), frameon=False, ncols=columns)
    _save(figure, path)


def temperatures(points: Sequence[Point], path: Path) -> None:
    """Draw the paper's fifth figure: T_eff/T against τp. A point that failed a check is crossed."""
    densities = sorted({point.density for point in points}, key=lambda density: density or 0)
    figure, axes = _panels(len(densities), 6, 4.2)
    for ax, density in zip(axes, densities, strict=True):
        here, handles = sorted((p for p in points if p.density == density), key=lambda p: p.persistenceTime), []
        for name, (label, color, line, marker) in _STYLES.items():
            series = [point for point in here if point.noise == name]
            taus, ratios = [p.persistenceTime for p in series], [p.temperatureRatio for p in series]
            if series and name == "white":
                ratio = ratios[0]
                ax.axhspan(ratio.value - ratio.error, ratio.value + ratio.error, color=color, alpha=0.15, linewidth=0)
                handles.append(ax.axhline(ratio.value, color=color, linestyle=line, label=_flagged(label, series[0])))
            elif series:
                style = {"color": color, "linestyle": line, "marker": marker, "label": label, "capsize": 3}
                handles.append(ax.errorbar(taus, [r.value for r in ratios], [r.error for r in ratios], **style))
        if crossed := [(p.persistenceTime, p.temperatureRatio.value) for p in here if p.flags and p.persistenceTime]:
            handles += ax.plot(*zip(*crossed, strict=True), "x", color="black", markersize=13, label="failed a check")
        unit = r"$\xi\sigma^2/kT$" if _is_reduced(points) else "ps"
        ax.set(xscale="log", xlabel=rf"persistence time $\tau_p$ ({unit})", ylabel=r"$T_\mathrm{eff}/T$")
        ax.set(title=_density_label(here[0]), ylim=(0, None))
        plain_logarithms(ax)
        ax.legend(handles=handles)
    _save(figure, path)


def against_speed(points: Sequence[Point], path: Path) -> None:
    """Draw μ, D and T_eff against the speed of the drive. A point that failed a check is crossed."""
    parts = [(_density_label(p), _bath_label(p), activity_label(p, ["speed"])) for p in points]
    varied = [i for i in range(3) if len({part[i] for part in parts}) > 1]
    figure, axes = _figure(3, 1, 7.5, 2.6)
    reduced = _is_reduced(points)
    names = {"mobility": "μ (ps/dalton)", "diffusion": "D (nm²/ps)", "effectiveTemperature": r"$T_\mathrm{eff}$ (K)"}
    for ax, (name, label), plain in zip(axes, names.items(), ("μ ξ", "D ξ/kT", r"$T_\mathrm{eff}/T$"), strict=True):
        marks = [
            Mark(
                ", ".join(part[i] for i in varied),
                point.activity.get("speed", 0),
                point.temperatureRatio if reduced and name == "effectiveTemperature" else getattr(point.result, name),
                bool(point.flags),
            )
            for point, part in zip(points, parts, strict=True)
        ]
        estimates_against(ax, marks, legend=ax is axes[0])
        ax.set(ylabel=plain if reduced else label)
    axes[0].set_title(", ".join(parts[0][i] for i in range(3) if i not in varied and parts[0][i]), fontsize="medium")
    axes[-1].set(xlabel=r"speed ($kT/\xi\sigma$)" if reduced else "speed (nm/ps)")
    _save(figure, path)
