"""The old name of `condition_values`."""

from foamrom.openfoam.case.condition_values import with_values

__all__ = ["with_values"]
