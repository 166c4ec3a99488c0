"""What a discretisation offers: the Cartesian grid with its resampling, and finite volumes."""
