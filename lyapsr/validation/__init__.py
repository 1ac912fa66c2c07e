"""How far to trust a finished model: tests on another record, and a band around its response."""
