"""From the training cases' files to the basis and the equation."""
