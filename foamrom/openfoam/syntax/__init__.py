"""OpenFOAM's file syntax: from bytes to entries and lists, and back."""
