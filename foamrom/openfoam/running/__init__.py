"""Running OpenFOAM's programs."""
