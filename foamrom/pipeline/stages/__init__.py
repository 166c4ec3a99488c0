"""One module for each stage: what it depends on, and what it computes."""
