"""Long-run behaviour of many orbits at once: regimes, Lyapunov exponents, and grids run in chunks."""
