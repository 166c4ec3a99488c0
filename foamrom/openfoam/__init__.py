"""Reading, writing and running OpenFOAM cases. Nothing here knows of models."""
