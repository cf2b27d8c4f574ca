"""A survey index from hauls, with Gaussian fields in space and time, as in sdmTMB."""
