"""From an equation and a basis to reduced operators. Read `assembly.py` first.

Numbers in brackets are the paper's equations, as in `equations/`.
"""
