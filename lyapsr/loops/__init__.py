"""Feedback around a model.

`closing` is `feedback` itself. `controller` reads the controller and writes the loop's equations, and `loop`
is the kind of `Model` that results.
"""
