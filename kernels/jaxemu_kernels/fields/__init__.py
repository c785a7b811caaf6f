"""The arithmetic of random fields: expansions on a line, and kernel PCA with its pre-images."""
