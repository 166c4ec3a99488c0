"""The stages' results on disk: their keys, their files, and replacing them safely."""
