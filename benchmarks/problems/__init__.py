"""The problems and data that the sections measure on."""
