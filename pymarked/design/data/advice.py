"""Advice that errors about the data share."""

# Those whose sex or size was never learnt are often those seen least, and so the short-lived.
MISSING_COVARIATE = (
    "Fill it in, or leave it out of the model. Removing such animals, or giving them a level of "
    "their own, biases survival if the value was more often learnt for those seen again; it is "
    "harmless to survival only if the value went unrecorded by chance at first capture, and "
    "removal always makes abundance too low. For a class that is learnt at some sightings, such "
    "as sex, make it a state of uncertain_state_model and fix Psi to 0."
)
