"""The moves of the search. Each takes the best candidate so far, and yields structures that may be better.

A move only proposes. The search fits each proposal, and keeps it if its score is lower.
"""
