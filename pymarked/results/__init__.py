"""What a fit can tell: estimates, their uncertainty, predictions and plots."""
