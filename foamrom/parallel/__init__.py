"""Ranks, threads and halo exchange."""
