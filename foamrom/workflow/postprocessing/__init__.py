"""From a model to what users read: forces, probes, fields and warnings."""
