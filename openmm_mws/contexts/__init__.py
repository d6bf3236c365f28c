"""What a Context that runs one of our integrators really does, and what has happened to it."""
