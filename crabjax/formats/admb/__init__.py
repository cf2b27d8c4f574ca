"""What the readers of the two ADMB programs share."""
