"""How good a model is: errors, limit cycles, verdicts and sweeps."""
