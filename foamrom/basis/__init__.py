"""The mean and the POD modes, and what the snapshots look like from them."""
