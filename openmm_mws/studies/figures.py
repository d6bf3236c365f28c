"""The figures that the command writes. None goes through pyplot, so none needs a display."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._arguments import BOLTZMANN
from .._files import replacing
from ..noise import Noise
from ..results import Result
from ..results.drawing import COLORS, band
from .harmonic import Index
from .sweep import Point, point_of

#: Label, colour, line and marker, so that no reader depends on colour alone.
_STYLES: dict[str, tuple[str, str, Any, str]] = {
    "white": ("white", COLORS[6], "-.", "D"),
    "ou": ("OU", COLORS[2], "-", "o"),
    "psd1": ("PSD1", COLORS[0], "--", "s"),
    "psd2": ("PSD2", COLORS[1], ":", "^"),
}
_LAG = r"lag $t$ ($\xi\sigma^2/kT$)"


def _figure(rows: int, columns: int, width: float = 4.4, height: float = 3.4) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def _save(figure: Figure, path: Path) -> None:
    with replacing(path) as stream:
        figure.savefig(stream, format="png", dpi=130)


def _unsteady(point: Point) -> list[str]:
    return [flag for flag in point.flags if flag in ("crystallised", "drifts")]


def single(result: Result, path: Path) -> None:
    """Draw one result. A run of the fluid gets its reduced units and its numbers."""
    figure, (ax,) = _figure(1, 1, 6, 4)
    result.plot(ax)
    if result.kind == "mobility" and "q6End" in result.provenance[0]["notes"]:
        point = point_of(result)
        noise = (
            _STYLES[point.noise][0]
            + " noise"
            + (rf", $\tau_p$ = {point.persistenceTime:g}" if point.persistenceTime else "")
        )
        flags = f" ({', '.join(point.flags)})" if point.flags else ""
        title = (
            rf"{result.parameters['numParticles']} particles, {noise}: $T_\mathrm{{eff}}/T$ = {point.temperatureRatio}"
        )
        ax.set(xlabel=_LAG, ylabel=r"$kT\chi$ and MSD / 6 ($\sigma^2$)")
        ax.set_title(title + flags, fontsize="medium", wrap=True)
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


def curves(points: Sequence[Point], path: Path) -> None:
    """Draw the paper's fourth figure: χ and the MSD, with a panel for each persistence time and density."""
    panels = sorted({(point.density, -point.persistenceTime) for point in points})
    columns = min(len(panels), 2 if len(panels) <= 4 else 4)
    figure, axes = _figure(-(-len(panels) // columns), columns, 4.8, 3.8)
    for ax in axes[len(panels) :]:
        ax.remove()
    for ax, (density, tau) in zip(axes, panels, strict=False):
        for point in points:
            if (result := point.result) is not None and (point.density, -point.persistenceTime) == (density, tau):
                label, color, _, marker = _STYLES[point.noise]
                label += f" ({', '.join(_unsteady(point))})" if _unsteady(point) else ""
                style = {"color": color, "marker": marker, "markersize": 4, "markevery": 0.15, "linewidth": 1.2}
                band(
                    ax, result.time, result.chi, BOLTZMANN * result.parameters["meanTemperature"], label=label, **style
                )
                band(
                    ax,
                    result.time,
                    result.msd,
                    0.5 / result.parameters["dimensions"],
                    linestyle="--",
                    fillstyle="none",
                    **style,
                )
        ax.set(xscale="log", yscale="log", xlabel=_LAG, ylabel=r"$kT\chi$ (solid), MSD / $2d$ (dashed) ($\sigma^2$)")
        ax.set_title(rf"$\tau_p$ = {abs(tau):g}, density {density:g}", fontsize="medium")
        ax.legend(fontsize="small")
    _save(figure, path)


def temperatures(points: Sequence[Point], path: Path) -> None:
    """Draw the paper's fifth figure: T_eff/T against τp. An unsteady point is crossed and left off its line."""
    densities = sorted({point.density for point in points})
    figure, axes = _figure(1, len(densities), 6, 4.2)
    for ax, density in zip(axes, densities, strict=True):
        here = sorted((p for p in points if p.density == density and p.result), key=lambda p: p.persistenceTime)
        handles = []
        for name, (label, color, line, marker) in _STYLES.items():
            series = [point for point in here if point.noise == name]
            if not series:
                continue
            if name == "white":
                ratio = series[0].temperatureRatio
                ax.axhspan(ratio.value - ratio.error, ratio.value + ratio.error, color=color, alpha=0.15, linewidth=0)
                label += f" ({', '.join(_unsteady(series[0]))})" if _unsteady(series[0]) else ""
                handles.append(ax.axhline(ratio.value, color=color, linestyle=line, label=label))
                continue
            steady = [point for point in series if not _unsteady(point)]
            ax.plot(
                [p.persistenceTime for p in steady],
                [p.temperatureRatio.value for p in steady],
                color=color,
                linestyle=line,
            )
            for point in series:
                tau, ratio = point.persistenceTime, point.temperatureRatio
                ax.errorbar(tau, ratio.value, ratio.error, color=color, marker=marker, capsize=3)
                if _unsteady(point):
                    ax.plot(tau, ratio.value, color="black", marker="x", markersize=13)
            handles.append(Line2D([], [], color=color, linestyle=line, marker=marker, label=label))
        if any(_unsteady(point) for point in here):
            handles.append(
                Line2D([], [], color="black", marker="x", markersize=10, linestyle="", label="drifts or crystallises")
            )
        ax.set(xscale="log", xlabel=r"persistence time $\tau_p$ ($\xi\sigma^2/kT$)", ylabel=r"$T_\mathrm{eff}/T$")
        ax.set(title=f"density {density:g}", ylim=(0, None))
        ax.legend(handles=handles)
    _save(figure, path)
