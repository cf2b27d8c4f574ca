"""The equations of the stock, as pure functions of arrays."""
