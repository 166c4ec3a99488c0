"""The part of a case's mesh that one rank owns, and fields on it."""
