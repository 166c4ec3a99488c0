"""A model beside a running flow: its state from sensors, and its inputs from its state."""
