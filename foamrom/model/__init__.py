"""The reduced model. It knows no grid and no case, so it loads without them."""
