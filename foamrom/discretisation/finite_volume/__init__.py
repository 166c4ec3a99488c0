"""Finite volumes on the case's own mesh."""
