"""Tests of fit, and intervals that need the model to be fitted again."""
