"""The sections of an assessment's report."""
