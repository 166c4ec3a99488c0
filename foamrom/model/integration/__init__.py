"""Time steps, and their derivatives."""
