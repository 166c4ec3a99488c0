"""What a case's dictionaries set up: physics, schemes and function objects."""
