"""Files and data frames as typed columns. Nothing here knows of optimization."""
