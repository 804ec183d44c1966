"""The shape-constrained fit that ``SpikingRegressor`` and ``experiment=table`` share.

``problem`` prepares the rows, and ``search`` cross-validates each ``candidate`` against a ``line``. The result is
``planes``, which ``network`` turns into spiking layers. Only ``estimator`` needs scikit-learn.
"""
