"""What users can set, on the command line, in foamromDict and in Python."""
