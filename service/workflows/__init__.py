"""The functions that `import nearcast` gives. The commands call them too."""
