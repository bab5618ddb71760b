"""Capture-recapture analysis with hidden Markov models."""

from pymarked.errors import *
