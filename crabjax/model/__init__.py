"""What a model is: immutable, validated settings and data tables."""
