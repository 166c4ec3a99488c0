"""A model for use without foamrom."""
