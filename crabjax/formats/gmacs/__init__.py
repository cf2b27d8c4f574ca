"""Reads the files of GMACS, from those of 2019 to version 2.20.41."""
