"""From a case to its results: the only layer that joins the others."""
