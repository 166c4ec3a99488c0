"""The foamrom command: options, progress and messages."""
