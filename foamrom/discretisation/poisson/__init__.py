"""The Poisson equation across ranks, and the projection that rests on it."""
