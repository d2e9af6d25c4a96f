"""This kernel makes a design and its response orthonormal."""
