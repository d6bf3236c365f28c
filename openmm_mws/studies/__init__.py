"""Resumable runs: a scan of a user's Simulation, the command's mobility run and sweep, and the paper's figures."""
