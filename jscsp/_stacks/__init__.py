"""Features for pixel classifiers."""
