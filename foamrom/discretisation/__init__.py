"""The space that fields live in: volumes and derivatives, free of physics."""
