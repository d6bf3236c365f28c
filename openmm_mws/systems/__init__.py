"""The paper's model systems."""
