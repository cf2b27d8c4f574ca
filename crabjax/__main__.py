"""Runs the command as `python -m crabjax`."""

from crabjax.cli import main

main()
