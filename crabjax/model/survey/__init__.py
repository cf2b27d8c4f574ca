"""What a model of survey indices is, for the smoother."""
