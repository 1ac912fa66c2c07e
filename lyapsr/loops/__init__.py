"""Feedback around a model: the controller, the closed loop, and `feedback`, which joins the two."""
