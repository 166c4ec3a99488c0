"""One module for each stage. Its `run` takes typed inputs from the workspace, and returns a typed result."""
