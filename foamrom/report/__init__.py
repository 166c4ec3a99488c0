"""Plots and the report page, made from plain data."""
