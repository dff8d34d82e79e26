"""The mathematics of the outlier detector. ``pipeline.py`` runs the stages in order."""
