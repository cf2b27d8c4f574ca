"""Reads the control file of GMACS, a section to a module."""
