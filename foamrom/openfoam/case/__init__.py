"""A case's folders, times, mesh and fields."""
