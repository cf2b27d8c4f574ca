"""Tables as Excel, R and people write them."""
