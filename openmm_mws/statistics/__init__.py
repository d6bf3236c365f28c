"""Sums over time origins, their errors and their tests. Nothing here knows of OpenMM."""
