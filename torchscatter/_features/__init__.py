"""One row of features for each sample, from any model, which is left as it was.

A ``Tap`` (``tap.py``) listens to the named submodules during a forward pass (``listening.py``),
takes one tensor of each output (``outputs.py``), and pools it by a ``Recipe`` (``recipe.py``). The
recipe is found on the first batches, by running the model again on altered copies of a batch
(``trials.py``) and checking these invariants:

1. There is one row for each sample, in order, and it does not depend on the sample's neighbours
   in the batch (``axes.py``).
2. The features are computed by the named module, at the named place (``places.py``). They are
   never an input that was handed back (``outputs.py``).
3. A mask is used only if it belongs to the output, and padding does not change the features
   (``padding.py``, for the masks that ``masks.py`` finds).
"""
