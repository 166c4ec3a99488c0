"""From a model to what users read: outputs, fields and warnings."""
