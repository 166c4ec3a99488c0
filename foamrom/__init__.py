"""Reduced order models from unsteady incompressible OpenFOAM cases."""
