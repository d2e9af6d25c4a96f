"""This kernel finds the start of the robust screen's clean fit."""
