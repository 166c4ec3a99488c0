"""From snapshots to operators: POD, assembly, the memory fit, error measures and flop counts."""
