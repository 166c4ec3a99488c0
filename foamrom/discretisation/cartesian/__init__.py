"""The paper's uniform grid, and resampling onto it."""
