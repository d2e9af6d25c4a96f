"""Compiled hot loops. They trust their input: the public calls validate it."""
