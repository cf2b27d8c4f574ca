"""Readers of the raw tables that `preparation` starts from."""
