"""How far to trust a finished model: tests on another record, and a band around its response.

`check` is `Model.validate`. It simulates the record (`prediction`), and tests whether the Kalman filter's
errors on it are noise (`residuals`). `confidence` has the models that the error bars allow, and `Model.band`.
"""
