"""How counts arise around a path: exactly normal errors, or by the filter."""
