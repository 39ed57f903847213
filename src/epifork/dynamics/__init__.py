"""Solutions, spectra, continuation, normal forms, cycles, curves, attractors and sweeps."""
