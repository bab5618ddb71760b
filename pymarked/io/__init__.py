"""Files, sighting tables and data sets to frames."""
