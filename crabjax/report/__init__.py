"""Standard tables, figures and the HTML report, from an assessment's summary and tables."""
