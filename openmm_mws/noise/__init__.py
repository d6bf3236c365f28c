"""The noises: their spectra, and the filters that sample them. Nothing here knows of a simulation."""

from .base import Noise, describe, reached_share, rebuild, sources_of, variants
from .linear import LinearNoise
from .mixed import MixedNoise
from .spectra import LorentzianNoise, OUNoise, PSD1Noise, PSD2Noise, WhiteNoise

__all__ = [
    "LinearNoise",
    "LorentzianNoise",
    "MixedNoise",
    "Noise",
    "OUNoise",
    "PSD1Noise",
    "PSD2Noise",
    "WhiteNoise",
    "describe",
    "reached_share",
    "rebuild",
    "sources_of",
    "variants",
]
