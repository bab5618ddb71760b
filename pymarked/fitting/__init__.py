"""Finding the maximum of the likelihood, and its curvature there."""
