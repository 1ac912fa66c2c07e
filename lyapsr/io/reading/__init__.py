"""Measured records from files, as instruments and people save them."""
