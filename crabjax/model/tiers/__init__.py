"""What a Tier 4 or Tier 5 model is."""
