"""The commands and functions that run no stage."""
