"""How far to trust a finished model: tests on another record, and a band around its response.

`check` is `Model.validate`. It simulates the record (`prediction`), filters it (`residuals`), and tests what
is left (`significance`). `confidence` has the models that the error bars allow, and `Model.band`.
"""
