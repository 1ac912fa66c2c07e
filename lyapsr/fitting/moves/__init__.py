"""The moves of the search. Each takes the best candidate so far, and yields structures that may be better.

A move only proposes. The search fits each proposal, and keeps it if its score is lower. The moves change the
`terms`, the `order`, the timing of the `inputs`, or the `noise` and what else the record holds. One adds a
`cascade` of hidden states.
"""
