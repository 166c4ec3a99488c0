"""Fitting to the data: the memory length, and the fields that have no equation."""
