"""The stages, their settings and their stored results: the only layer that joins the others."""
