"""A draft of the SAFE chapter, from saved assessments and the author's prose."""
