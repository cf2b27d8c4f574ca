"""Reads the input files of GMACS, versions 2.20.32 to 2.20.34."""
