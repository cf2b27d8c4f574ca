"""The Council's other forms of advice: the fallback, currencies, and areas together."""
