"""What a record does in time: its period, its regime, and the windows to learn from."""
