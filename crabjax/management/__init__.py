"""The control rule, tiers, catch limits and status. Knows no population model."""
