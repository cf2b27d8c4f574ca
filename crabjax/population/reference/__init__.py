"""Reference points and the overfishing level, from the average year."""
