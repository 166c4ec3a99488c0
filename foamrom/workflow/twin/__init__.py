"""A model beside a real flow: sensors, estimates and feedback."""
