"""The definition of the dynamics: an integrator's recipe, the program made from it, and that program's variables."""
