"""The mathematics of the outlier detector. ``fitting.py`` runs the stages in order."""
