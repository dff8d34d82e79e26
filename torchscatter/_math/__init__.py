"""Products, matrix roots and quantiles.

From here down to ``_fit`` every tensor has one leading axis, of separate fits. Shapes use ``b``
for fits, ``n`` for rows and ``p`` for features. A number that belongs to a whole fit has shape
``(b, 1)``, so that it broadcasts against one number a row.
"""
