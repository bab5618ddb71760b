"""Arrays in, arrays out. Nothing here knows a model, a formula or a data frame."""
