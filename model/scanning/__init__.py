"""The space-time scan, which looks for clusters. The fit and the products both use it."""
