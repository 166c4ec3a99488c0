"""The same jobs done with other packages, one module each, so that none pays for the imports of another."""
