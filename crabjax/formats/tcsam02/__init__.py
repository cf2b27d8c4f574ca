"""Reads the input files of TCSAM02, the Tanner crab assessment program."""
