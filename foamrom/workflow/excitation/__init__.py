"""Making training runs from a user's case, and solving them."""
