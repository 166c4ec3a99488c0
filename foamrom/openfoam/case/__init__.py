"""A case's folders, times, mesh and fields."""

from foamrom.openfoam.case.directory import Case, open_case

__all__ = ["Case", "open_case"]
